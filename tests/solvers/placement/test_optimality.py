"""`solve` withholds any result that the checker faults, so each call here also passes that."""

import pytest

from overlane.solvers import generate, solve
from overlane.solvers.placement.scaling import integer_row
from tests.solvers.placement.cases import METHODS, brute_force, mixed, paths_of, problem, tiny


@pytest.mark.parametrize("seed", range(100))
def test_exact_methods_equal_brute_force_and_every_bound_holds(seed):
    content = tiny(seed)
    best, _ = brute_force(content)
    for method in METHODS:
        result = solve(content, method)
        assert result.objective - 1e-9 <= best <= result.bound + 1e-9
        assert not any("time" in refusal.reason for refusal in result.refused)
        if method in ("auto", "ilp"):
            assert (result.status, result.objective) == ("optimal", pytest.approx(best))


@pytest.mark.parametrize("seed", range(100, 140))
def test_replanning_equals_brute_force_and_moves_no_more_than_it_must(seed):
    content = tiny(seed) | {"max_moves": seed % 3, "nearest": 1}
    clients = {client["name"]: client for client in content["clients"]}
    for lane in solve(content, "osp").lanes:
        if len(lane.path) == 2:
            clients[lane.client].setdefault("now", {})[lane.service] = lane.node
    best, fewest = brute_force(content)
    for method in ("auto", "ilp"):
        result = solve(content, method)
        now = [clients[lane.client].get("now", {}).get(lane.service) for lane in result.lanes]
        moves = sum(a not in (None, lane.node) for a, lane in zip(now, result.lanes, strict=True))
        assert (result.status, result.objective, moves) == ("optimal", pytest.approx(best), -fewest)


@pytest.mark.parametrize("method", METHODS)
def test_lanes_share_out_the_relays_and_take_longer_paths_when_they_must(method):
    latency = {"c": {"h": 200, "a": 10, "b": 10}, "h": {"a": 10, "d": 10}, "b": {"d": 10}}
    relay = {"role": "relay", "in_mbps": 3, "out_mbps": 3}
    content = problem(
        latency,
        {"h": {}, "a": relay, "b": relay, "d": relay},
        {"s": {"lane": {"request_mbps": 1, "reply_mbps": 2}, "max_rtt_ms": 30}},
        {name: {"at": "c", "wants": ["s"]} for name in "xyz"},
    )
    result = solve(content, method)
    assert sorted(paths_of(result).values()) == [["a", "h"], ["b", "d", "h"]]
    assert result.objective == pytest.approx(0.8 * 2 / 3 - 0.2)
    assert "relays" in result.refused[0].reason


@pytest.mark.parametrize(
    ("need", "limit", "lanes"),
    [
        (0.1, 0.3, 3),
        (1 / 3, 1, 3),
        (0.3333334, 1, 2),
        (0.3333333, 1, 3),
        (1e-7, 3.5e-7, 3),
        (4e14, 1e15, 2),
        (1e15, 1e-3, 0),
        (1e-300, 1, 5),
        (1, 0, 0),
    ],
)
def test_awkward_decimals_fit_exactly_as_they_should(need, limit, lanes):
    services = {"x": {"lane": {"cpu": need}}, "y": {"lane": {"cpu": need}, "priority": 1.0000001}}
    clients = {f"c{i}": {"at": "a", "wants": ["xy"[i % 2]]} for i in range(5)}
    for method in METHODS:
        result = solve(problem({"a": {}}, {"a": {"cpu": limit}}, services, clients), method)
        assert len(result.lanes) == lanes
        assert result.status == "optimal" or method in ("gsp", "osp")


def test_a_model_with_paths_cut_proves_nothing_false(monkeypatch):
    monkeypatch.setattr("overlane.solvers.placement.network.MAX_STEPS", 0)
    for seed in range(40):
        content = tiny(seed)
        assert solve(content, "ilp").bound >= brute_force(content)[0] - 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_with_no_time_there_is_still_a_true_answer(method):
    content = generate("placement", 1, servers=20)
    result = solve(content, method, time_limit_s=1e-9)
    assert result.status == "feasible"
    assert result.bound >= solve(content, "gsp").objective > 0
    assert len(result.lanes) + len(result.refused) == 100
    if method in ("gsp", "osp"):
        assert "time ran out" in result.refused[0].reason


@pytest.mark.parametrize("seed", range(40))
def test_amounts_far_apart_and_near_fits_make_no_bound_false(seed):
    content = mixed(seed)
    best, _ = brute_force(content)
    for method in METHODS:
        result = solve(content, method)
        assert result.bound >= best - 1e-11
        if method in ("auto", "ilp"):
            assert result.status == "optimal"
            # An answer may gain from a need that is under 1e-12 of a limit, which is rounding.
            assert best * (1 - 1e-4) - 1e-11 <= result.objective
            if result.objective > best + 1e-11:
                assert result.objective <= brute_force(content, slack=2e-12)[0] + 1e-11


@pytest.mark.parametrize("method", METHODS)
def test_a_small_need_counts_beside_needs_of_1e12(method):
    lanes = {"x": 1e12, "y": 1e12, "small": 1}
    services = {name: {"lane": {"reply_mbps": mbps}} for name, mbps in lanes.items()}
    clients = {f"c{i}": {"at": "a", "wants": ["small"]} for i in range(5)}
    result = solve(problem({"a": {}}, {"a": {"out_mbps": 3}}, services, clients), method)
    assert (result.status, len(result.lanes)) == ("optimal", 3)
    assert result.refused[0].reason.endswith("not enough out_mbps (needs 1, 0 free)")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("cpu", "rtt_ms"), [(1 + 1e-8, 10), (1, 10 + 1e-7)])
def test_a_current_lane_that_just_misses_a_limit_is_refused(cpu, rtt_ms, method):
    services = {"s": {"lane": {"cpu": cpu}, "max_rtt_ms": 10}}
    clients = {"c": {"wants": ["s"], "now": {"s": "a"}}}
    result = solve(problem({"c": {"a": rtt_ms}}, {"a": {"cpu": 1}}, services, clients), method)
    assert (result.status, result.lanes) == ("optimal", [])


@pytest.mark.parametrize("unit", [1, 3.7e-5, 1e9 / 7])
def test_a_capacity_row_is_the_same_in_any_unit(unit):
    needs = [unit * need for need in (0.25, 0.5, 1 / 3, 1e12)]
    assert integer_row(needs, 10 * unit) == ([3, 6, 4, 121], 120)
