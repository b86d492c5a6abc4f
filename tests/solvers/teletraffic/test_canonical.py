from random import Random

import pytest

from overlane.solvers import generate, solve
from overlane.solvers.runner import load
from overlane.solvers.teletraffic.canonical import canonical_order
from overlane.solvers.teletraffic.network import Network
from tests.solvers.rewriting import in_units, renamed, shuffled
from tests.solvers.teletraffic.cases import all_alike, five_links, triangle


def structure(content):
    problem = load(content)[1]
    network = Network(*canonical_order(problem.links, problem.streams))
    return network.routes, network.cost.tolist(), network.rate.tolist()


@pytest.mark.parametrize(
    "content",
    [
        triangle((3, 3, 3)),
        five_links((3, 3, 3)),
        generate("dimensioning", nodes=9),
        all_alike(generate("dimensioning", nodes=9)),
        all_alike(generate("dimensioning", nodes=7, degree=6, routes=1)),
    ],
)
def test_order_and_names_leave_no_trace(content):
    for draw in map(Random, range(4)):
        assert structure(renamed(shuffled(content, draw), draw)) == structure(content)


@pytest.mark.parametrize(
    ("content", "method"),
    [
        (generate("dimensioning", nodes=12, degree=11, goal="min-cost", charge=0), "auto"),
        (generate("adaptation", nodes=6, max_blocking=0.01), "mdpd"),
    ],
)
def test_a_network_full_of_ties_has_one_answer(content, method):
    content = all_alike(content)
    first = solve(content, method, 600)
    other = solve(in_units(shuffled(content, Random(0)), money=3.7e-5, time=0.7), method, 600)
    assert other.objective == pytest.approx(first.objective * 3.7e-5 / 0.7, rel=1e-9)
    assert list(first.capacity) == [link["name"] for link in content["links"]]
