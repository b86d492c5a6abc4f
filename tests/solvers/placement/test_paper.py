"""A method with the paper's name gives what the paper's own statement of it gives."""

import pytest

from overlane.solvers import generate, solve
from overlane.solvers.placement.ordering import sorted_by_content
from overlane.solvers.runner import load
from tests.solvers.placement import paper
from tests.solvers.placement.cases import paths_of


def labelled(seed, **options):
    """A generated problem in which a third of the services can run on only half of the servers."""
    content = generate("placement", seed, priorities=3, **options) | {"nearest": 2 + seed % 4}
    for server in content["servers"][::2]:
        server["labels"] = {"gpu": "true"}
    for service in content["services"][::3]:
        service["requires"] = {"gpu": "true"}
    return sorted_by_content(load(content)[1])


@pytest.mark.parametrize("method", ["gsp", "osp"])
def test_the_heuristics_choose_the_hosts_of_algorithms_1_and_2(method):
    for seed in range(10):
        problem = labelled(seed, routing=False)
        assert paths_of(solve(problem, method)) == getattr(paper, method)(problem)


@pytest.mark.parametrize("method", ["gsp", "osp"])
def test_the_heuristics_take_the_paths_of_algorithm_3(method):
    relayed = 0
    for seed in range(15):
        problem = labelled(seed, servers=4, relays=1, requests=20, max_rtt_ms=(150, 200, 300))
        paths = paths_of(solve(problem, method))
        assert paths == getattr(paper, method)(problem)
        relayed += sum(len(path) > 1 for path in paths.values())
    assert relayed >= 10


def test_ilp_has_the_optimum_of_equations_2_to_23():
    relayed = 0
    for seed in range(8):
        problem = labelled(seed, servers=2, relays=2, requests=8, max_rtt_ms=(150, 200))
        result = solve(problem, "ilp")
        assert (result.status, result.objective) == ("optimal", pytest.approx(paper.ilp(problem)))
        relayed += sum(len(lane.path) > 2 for lane in result.lanes)
    assert relayed >= 2
