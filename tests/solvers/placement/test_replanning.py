"""Bounds that know `max_moves`, and emptying servers within it."""

import random
from collections import Counter

import pytest

from overlane.solvers import runner, solve
from overlane.solvers.kind import SolverRun
from overlane.solvers.placement.bounds import count_by_service, fewest_moves
from overlane.solvers.placement.consolidation import consolidate
from overlane.solvers.placement.relaxation import coverage_of, linear_bound
from overlane.solvers.placement.result import result_of
from overlane.solvers.placement.search import Search
from tests.solvers.placement.cases import METHODS, brute_force, problem, tiny


def spread(seed):
    """A tiny problem whose lanes are on random servers today, wherever those keep them."""
    draw = random.Random(seed)
    content = tiny(seed) | {"max_moves": seed % 4}
    for client in content["clients"]:
        for name in client["wants"]:
            now = client.setdefault("now", {})
            now[name] = draw.choice(content["servers"])["name"]
            if len(search_of(content).start.kept) < sum(
                len(each.get("now", ())) for each in content["clients"]
            ):
                del now[name]
    return content


def search_of(content):
    return Search(runner.load(content)[1], SolverRun(60))


def hosting(lanes, cpu, **more):
    """Servers at one place, each with so many lanes of one core today."""
    servers = {f"h{o}": {"at": "p", "cpu": limit} for o, limit in enumerate(cpu)}
    clients = {
        f"c{o}-{i}": {"at": "p", "wants": ["s"], "now": {"s": f"h{o}"}}
        for o, count in enumerate(lanes)
        for i in range(count)
    }
    return problem({"p": {}}, servers, {"s": {"lane": {"cpu": 1}}}, clients, **more)


def test_each_bound_holds_and_each_consolidation_is_valid_against_brute_force():
    seen = Counter()
    for seed in range(150):
        search = search_of(content := spread(seed))
        if not search.start.kept or not search.data.gain.any():
            continue
        best, least_moves = brute_force(content)
        assert search.bound >= best - 1e-9, seed
        earned = search.data.gain @ count_by_service(search.data, search.requests)
        assert fewest_moves(search.start, earned, best) <= -least_moves, seed
        for edges in (0, 1000):
            bound, use = linear_bound(search, coverage_of(search), edges, 60)
            assert best - 1e-9 <= bound < 2, seed
        kind, model = runner.load(content)
        for lp_use in (None, use):
            solution = consolidate(search.start, search.run, lp_use)
            assert kind.check(model, result_of(solution, bound, search.run, "not tried")) == [], (
                seed
            )
            seen["moved"] += solution.moves > 0
        seen["limited"] += brute_force(content | {"max_moves": 9})[0] > best
    assert seen["moved"] >= 5 and seen["limited"] >= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("max_moves", "used"), [(0, 4), (2, 3), (3, 2), (6, 1)])
def test_every_methods_bound_counts_the_servers_that_moves_cannot_empty(method, max_moves, used):
    result = solve(hosting([1, 2, 3, 4], [10] * 4, max_moves=max_moves), method)
    assert result.bound == pytest.approx(0.8 - 0.2 * used / 4)


def test_the_relaxation_counts_lanes_that_must_move_to_be_served():
    search = search_of(hosting([9, 3], [4, 10], max_moves=2))
    bound, _ = linear_bound(search, coverage_of(search), 0, 60)
    assert bound == pytest.approx(0.8 * (4 + 3 + 2) / 12 - 0.2, abs=1e-5)


def test_consolidation_opens_the_large_server_that_the_relaxation_uses():
    search = search_of(hosting([2, 2, 2, 0], [2, 2, 2, 6]))
    assert consolidate(search.start, search.run).hosted == [2, 2, 2, 0]
    _, use = linear_bound(search, coverage_of(search), 0, 60)
    assert consolidate(search.start, search.run, use).hosted == [0, 0, 0, 6]


def test_a_large_replan_is_proved_with_the_fewest_moves():
    content = hosting(range(10, 50), [100] * 40, max_moves=50)
    result = solve(content)
    now = {client["name"]: client["now"]["s"] for client in content["clients"]}
    assert (result.status, len(result.instances), result.refused) == ("optimal", 36, [])
    assert sum(lane.node != now[lane.client] for lane in result.lanes) == 10 + 11 + 12 + 13
