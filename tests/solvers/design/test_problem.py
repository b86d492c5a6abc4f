import re

import pytest

from overlane.errors import InputError
from overlane.solvers import solve
from tests.solvers.design.cases import fork

LINK = {"from": "in", "to": "out"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"links": [{"from": "in", "to": "outt"}]}, "unknown site 'outt'; did you mean 'out'?"),
        ({"links": [LINK, LINK]}, "the link from 'in' to 'out' is defined twice"),
        ({"links": [{"from": "in", "to": "in"}]}, "is a loop"),
        ({"links": [LINK | {"cost": -1}]}, "links[0].cost"),
        ({"links": [LINK | {"capacity": 1}]}, "did you mean 'capacity_mbps'?"),
        ({"users": [{"name": "u", "access": {"vía": 1}}]}, "user 'u' names an unknown site"),
        ({"users": [{"name": "u", "demand_mbps": {"sinc": 1}}]}, "did you mean 'sink'?"),
        ({"users": [{"name": "u", "demand_mbps": {"sink": -1}}]}, "users[u].demand_mbps.sink"),
        ({"users": [{"name": "u"}] * 2}, "user 'u' is defined 2 times"),
        ({"sites": [{"name": "in"}] * 2}, "site 'in' is defined 2 times"),
        ({"destinations": [{"name": "sink"}] * 2}, "destination 'sink' is defined 2 times"),
        ({"destinations": [{"name": "sink", "egress": {"ou": {}}}]}, "did you mean 'out'?"),
        ({"homes": 0}, "homes"),
        ({"goal": "profit"}, "'max-profit'"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        solve(fork(**changes))
