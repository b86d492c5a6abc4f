import re

import pytest

from overlane.errors import InputError
from overlane.solvers import generate, solve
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


def test_the_random_network_is_the_papers():
    problem = generate("design", 4, homes=2)
    assert problem == generate("design", 4, homes=2) != generate("design", 5, homes=2)
    cost = {(link["from"], link["to"]): link["cost"] for link in problem["links"]}
    assert len(cost) == 30 * 29
    assert all(cost[b, a] == c < 1.5 * 1415 / 200 for (a, b), c in cost.items())
    assert all(len(user["access"]) >= 2 and 5 <= user["price"] <= 15 for user in problem["users"])
    assert all(destination["egress"] for destination in problem["destinations"])


@pytest.mark.parametrize("sites", [1, 2, 50, 200])
def test_a_transit_stub_network_is_sparse_and_connected(sites):
    problem = generate("design", topology="transit-stub", sites=sites)
    reached = {"s0"}
    for _ in range(sites):
        reached |= {link["to"] for link in problem["links"] if link["from"] in reached}
    assert len(reached) == sites
    assert len(problem["links"]) <= 4 * sites


def test_more_homes_than_any_place_offers():
    with pytest.raises(InputError, match="No place is near 3 sites"):
        generate("design", sites=2, homes=3)
