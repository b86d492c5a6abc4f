"""Cases small enough to work out by hand, under every method."""

from pathlib import Path

import pytest
from pytest import approx

from overlane.solvers import solve
from tests.solvers.steering.cases import WEB, demand, problem

EXAMPLE = Path(__file__).parents[3] / "deploy/examples/steering.yaml"


@pytest.fixture(params=["auto", "milp"])
def best(request):
    def optimum(*parts, **more):
        result = solve(problem(*parts, **more), request.param)
        assert result.status == "optimal"
        return result

    return optimum


def shares(result):
    return {(x.demand, "".join(x.path)): approx(x.share) for x in result.shares}


def test_the_example_leaves_the_dearest_server_asleep():
    result = solve(EXAMPLE)
    assert result.awake == ["paris", "madrid", "warsaw", "helsinki"]
    assert [size.capacity_mbps for size in result.leases] == approx([0, 50, 70, 10, 60])
    assert result.objective == approx(20.7)


def test_free_and_always_awake_nodes_are_awake_though_unused(best):
    result = best({"a": {"cost": 4, "always_awake": True}, "b": {}, "c": {"cost": 1}})
    assert (result.awake, result.objective) == (["e", "a", "b"], 4)


def test_use_is_paid_at_relays_and_hosts_for_the_mean(best):
    nodes = {name: {"cost_per_mbps": price} for name, price in (("e", 100), ("r", 1), ("h", 10))}
    assert best(nodes, demand("erh", mean_lanes=4)).objective == approx(11 * 4 * 2.5)
    assert best(nodes, demand("e")).objective == approx(100 * 10 * 2.5)


def test_a_lease_is_sized_for_its_heavier_direction(best):
    leases = [{"between": ["a", "e"], "cost_per_mbps": 1}]
    result = best({"a": {}}, demand("ea"), demand("ae", lanes=4), leases=leases)
    assert result.leases[0].capacity_mbps == approx(10 * 2 + 4 * 0.5)


def test_a_minimum_is_used_first_and_a_maximum_spills_over(best):
    leases = [
        {"between": ["e", "a"], "cost_per_mbps": 9, "min_mbps": 4},
        {"between": ["e", "b"], "cost_per_mbps": 1, "max_mbps": 6},
        {"between": ["e", "c"], "cost_per_mbps": 2},
    ]
    result = best({"a": {}, "b": {}, "c": {}}, demand("ea", "eb", "ec"), leases=leases)
    assert shares(result) == {(0, "ea"): 0.2, (0, "eb"): 0.3, (0, "ec"): 0.5}


def test_a_paths_own_lanes_count_at_nodes_but_not_on_leases(best):
    leases = [{"between": ["e", "a"]}]
    wanted = demand({"nodes": ["e", "a"], "lanes": 20}, refusal_cost=8)
    result = best({"a": {"cpu": 5}}, wanted, leases=leases)
    assert (result.cost.refusals, result.leases[0].capacity_mbps) == approx((6, 5))


def test_no_lanes_still_need_one_whole_path(best):
    nodes = {"a": {"cost": 2}, "b": {"cost": 2}, "c": {"cost": 2}}
    result = best(
        nodes, *(demand(*paths, lanes=0) for paths in (("ea", "eb"), ("eb", "ec"), ("ec", "ea")))
    )
    assert result.objective == 4  # half of each node would cost 3


def test_an_instance_is_charged_once_and_only_where_it_runs(best):
    services = [WEB | {"name": name, "instance": {"cpu": 4}} for name in ("web", "game")]
    wanted = [demand("ea", "eb", lanes=3), demand("ea", "eb", lanes=3)]
    wanted.append(demand("eb", "ea", lanes=0, service="game"))
    nodes = {"a": {"cost": 1, "cpu": 10}, "b": {"cost": 2, "cpu": 4}}
    result = best(nodes, *wanted, services=services)
    assert shares(result) == {(0, "ea"): 1, (1, "ea"): 1, (2, "eb"): 1}


def test_replicas_wake_the_cheapest_spare(best):
    nodes = {"a": {"cost": 5}, "b": {"cost": 3}, "c": {"cost": 1}}
    result = best(nodes, demand("ea"), replicas=[{"of": ["a", "b", "c"], "at_least": 2}])
    assert result.awake == ["e", "a", "c"]


@pytest.mark.parametrize("order", ["abc", "cab", "bca"])
def test_ties_go_to_the_earlier_path(best, order):
    wanted = demand(*(f"e{name}" for name in order), refusal_cost=1e4)
    first, second = (0, f"e{order[0]}"), (0, f"e{order[1]}")
    assert shares(best({x: {"cpu": 50} for x in "abc"}, wanted)) == {first: 1}
    assert shares(best({x: {"cpu": 7} for x in "abc"}, wanted)) == {first: 0.7, second: 0.3}
    result = solve(problem({x: {"cpu": 7, "cost": 1} for x in "abc"}, wanted))
    assert shares(result) == {first: 0.7, second: 0.3}


def test_a_share_below_a_millionth_is_dropped(best):
    result = best({"a": {"cpu": 10 - 5e-6}, "b": {}}, demand("ea", "eb"))
    assert [(x.path, x.share) for x in result.shares] == [(("e", "a"), 1)]


@pytest.mark.parametrize(("refusal_cost", "cpu"), [(1e13, 9), (1e13, 10), (1, 9.999)])
def test_costs_far_apart_still_get_a_proof(best, refusal_cost, cpu):
    result = best({"a": {"cpu": cpu, "cost": 1e-9}}, demand("ea", refusal_cost=refusal_cost))
    assert result.objective == approx(1e-9 + refusal_cost * (1 - cpu / 10), rel=1e-9, abs=0)


def test_a_small_refusal_is_proved_when_nothing_else_costs(best):
    assert best({"a": {"cpu": 9.999}}, demand("ea", refusal_cost=1)).objective == approx(1e-4)


@pytest.mark.parametrize("method", ["auto", "milp"])
@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (problem({}, demand()), "There is no path for 'web' at 'e'."),
        (
            problem({"a": {"cpu": 6, "cost": 1}}, demand("ea"), demand("a", refusal_cost=1)),
            "There is no room for 40% of 'web' at 'e'. The limits reached are the cpu of 'a'.",
        ),
        (
            problem({"a": {}}, demand("ea"), leases=[{"between": ["e", "a"], "max_mbps": 0}]),
            "100% of 'web' at 'e'. The limits reached are the max_mbps of the lease between 'e'",
        ),
        (
            problem({}, replicas=[{"of": ["e"], "at_least": 2}]),
            "2 replicas must be awake among only 1: 'e'.",
        ),
    ],
)
def test_an_infeasible_result_names_the_cause(content, reason, method):
    result = solve(content, method)
    assert result.status == "infeasible"
    assert reason in result.reason
