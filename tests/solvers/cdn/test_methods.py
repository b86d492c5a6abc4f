import math
from collections import Counter

import numpy as np
import psutil
import pytest

from overlane.solvers import generate, solve
from overlane.solvers.cdn import KIND, extensive
from overlane.solvers.cdn.recourse import Recourse
from overlane.solvers.cdn.search import Search
from overlane.solvers.kind import SolverRun
from overlane.solvers.runner import checked_result, load
from tests.solvers.cdn.cases import (
    EXACT,
    METHODS,
    cost_of_every_plan,
    network_of,
    only,
    random_problem,
    two_towns,
)

ONE_RACK = [{"name": "west-rack", "cost": 50, "capacity_mbps": 100}]


@pytest.fixture
def plan_only(monkeypatch):
    """The alternatives take longer than the plan, and have tests of their own."""
    monkeypatch.setattr("overlane.solvers.cdn.result._variant", lambda *arguments, same: None)


def agree_on(seed):
    problem = random_problem(seed)
    best = min(cost_of_every_plan(network_of(problem)).values())
    for method in METHODS:
        result, where = solve(problem, method), f"seed {seed}, {method}"
        if math.isinf(best):
            assert result.status == "infeasible", where
            continue
        assert result.bound <= best + 1e-6, where
        assert result.objective >= best - 1e-6, where
        if method in EXACT:
            assert result.status == "optimal", where
        if result.status == "optimal":
            assert result.objective == pytest.approx(best, rel=1e-4), where
    return result.status


def test_every_method_agrees_with_trying_all_plans(plan_only):
    assert Counter(map(agree_on, range(30))).keys() == {"optimal", "feasible", "infeasible"}


def test_cuts_are_exact_at_their_own_plan_and_never_cut_off_another():
    for seed in range(100, 140):
        network = network_of(random_problem(seed))
        costs, recourse = cost_of_every_plan(network), Recourse(network)
        evaluations = {plan: recourse.evaluate(np.array(plan), SolverRun(60)) for plan in costs}
        fractional_plan = np.random.default_rng(seed).random(network.physical)
        fractional = recourse.evaluate(fractional_plan, SolverRun(60))
        for plan, cost in costs.items():
            own = evaluations[plan]
            assert (own.cost if own.feasible else math.inf) == pytest.approx(cost, abs=1e-7), seed
            plan = np.array(plan)
            for other in (*evaluations.values(), fractional):
                assert (other.optimality.at(plan) <= own.optimality.at(plan) + 1e-7).all(), seed
                assert (other.feasibility.at(plan) <= own.shortfall_mbps + 1e-7).all(), seed


def test_exact_methods_agree_on_a_generated_problem(plan_only):
    sizes = {"consumers": 12, "physical": 7, "virtual": 4, "slots": 3, "scenarios": 2}
    problem = generate("cdn", 2, **sizes, max_rtt_ms=7, price=0.5, price_spread=0.5)
    results = [solve(problem, method) for method in EXACT]
    assert {result.status for result in results} == {"optimal"}
    assert [r.objective for r in results] == pytest.approx([results[0].objective] * 4, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "cost", "installed"),
    [
        ({}, 153.5, ["west-rack"]),
        ({"service_level": 0}, 110, ["west-rack"]),
        ({"max_rtt_ms": None, "latency": {}}, 110, ["west-rack"]),
        ({"service_level": 1}, 170, ["west-rack", "east-rack"]),
        ({"virtual": []}, 170, ["west-rack", "east-rack"]),
        ({"physical": [], "virtual": [{"name": "cloud", "cost_per_mbps": 3}]}, 525, []),
        ({"virtual": [{"name": "cloud"}]}, 0, []),
        ({"scenarios": only(west=[0, 0])}, 0, []),
        ({"scenarios": only(west=[])}, 0, []),
        ({"scenarios": only(), "physical": [], "virtual": []}, 0, []),
        # The share is of all consumers together, so one may be wholly far, or not in `latency`.
        ({"scenarios": only(west=[90], moon=[10]), "virtual": []}, 50, ["west-rack"]),
        (
            {
                "scenarios": [
                    {"name": "sure", "probability": 1, "demand_mbps": {"west": [1]}},
                    {"name": "never", "probability": 0, "demand_mbps": {"west": [150]}},
                ]
            },
            50,
            ["west-rack"],
        ),
        # A site is near a consumer at its own place.
        ({"physical": [{"name": "west"}, {"name": "x", "at": "east"}]}, 0, ["west", "x"]),
    ],
)
def test_cases_worked_by_hand(changes, cost, installed, plan_only):
    for method in EXACT:
        result = solve(two_towns(**changes), method)
        assert (result.status, result.installed) == ("optimal", installed), method
        assert result.objective == pytest.approx(cost)
        assert result.physical_cost + result.expected_virtual_cost == pytest.approx(cost)


@pytest.mark.parametrize(("money", "traffic"), [(1e-9, 1), (1e9, 1), (1, 1e-6), (1, 1e9)])
def test_units_do_not_matter(money, traffic):
    problem = two_towns()
    for site in problem["physical"]:
        site |= {"cost": site["cost"] * money, "capacity_mbps": site["capacity_mbps"] * traffic}
    problem["virtual"][0] |= {"cost_per_mbps": 3 * money / traffic, "capacity_mbps": 60 * traffic}
    for scenario in problem["scenarios"]:
        for row in scenario["demand_mbps"].values():
            row[:] = [mbps * traffic for mbps in row]
    result = solve(problem)
    assert (result.status, result.installed) == ("optimal", ["west-rack"])
    assert result.objective / money == pytest.approx(153.5)


def test_prohibitive_costs_do_not_blur_the_others(plan_only):
    problem = two_towns()
    problem["physical"].append({"name": "gold", "at": "cloud", "cost": 1e15})
    problem["virtual"].append({"name": "spot", "at": "cloud", "cost_per_mbps": 1e9})
    for method in EXACT:
        result = solve(problem, method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(153.5)), method


@pytest.mark.parametrize("method", EXACT)
def test_a_plan_that_misses_by_less_than_the_solvers_tolerance_is_refused(method):
    problem = two_towns(scenarios=only(west=[100.00001]), virtual=[], service_level=0)
    result = solve(problem, method)
    assert (result.status, result.objective) == ("optimal", 170)


def test_greedy_stops_at_the_first_site_that_it_cannot_spare():
    problem = two_towns(
        physical=[
            {"name": "small", "at": "cloud", "cost": 1, "capacity_mbps": 10},
            {"name": "dear", "at": "cloud", "cost": 1000, "capacity_mbps": 20},
        ],
        scenarios=only(west=[30]),
    )
    result = solve(problem, "greedy")
    assert (result.status, result.objective) == ("feasible", 1001)
    assert 0 < result.bound <= solve(problem).objective == 61


@pytest.mark.parametrize("method", METHODS)
def test_too_little_capacity_is_named(method):
    result = solve(two_towns(physical=ONE_RACK, virtual=[], service_level=0), method)
    assert (result.status, result.objective) == ("infeasible", None)
    assert result.shortfall.model_dump() == {"scenario": "high", "slot": 2, "mbps": 40}
    assert "'high' falls short by 40 Mb/s in slot 2 of 2: the demand is 140 Mb/s" in result.reason


def test_the_service_level_holds_in_each_slot_and_not_on_average():
    result = solve(two_towns(scenarios=only(west=[100, 10], moon=[0, 10])))
    assert result.shortfall.model_dump() == {"scenario": "only", "slot": 2, "mbps": 8}
    assert "needs 18 Mb/s served within 10 ms, and near sites can serve 10 Mb/s" in result.reason
    assert "No site is near 'moon'" in result.reason


def test_the_routing_is_listed_only_on_request():
    assert solve(two_towns()).model_dump()["routing"] is None
    flows = solve(two_towns(routing=True)).model_dump()["routing"]
    assert {
        (flow["site"], flow["consumer"]): flow["mbps"]
        for flow in flows
        if (flow["scenario"], flow["slot"]) == ("low", 2)
    } == {("west-rack", "west"): 40, ("west-rack", "east"): 6, ("cloud", "east"): 14}


def test_alternatives():
    result = solve(two_towns())
    assert (result.physical_only.cost, result.physical_only.saving) == pytest.approx((170, 16.5))
    assert result.virtual_only.status == "infeasible"
    assert "'high' falls short by 80 Mb/s in slot 2" in result.virtual_only.reason


@pytest.mark.parametrize(("cloud_mbps", "mean_plan_cost"), [(None, 170), (30, None)])
def test_the_plan_for_mean_demand_is_put_to_every_scenario(cloud_mbps, mean_plan_cost):
    problem = two_towns(
        physical=[*ONE_RACK, {"name": "spare", "at": "west", "cost": 60}],
        virtual=[{"name": "cloud", "cost_per_mbps": 3, "capacity_mbps": cloud_mbps}],
        scenarios=[
            {"name": "low", "probability": 0.5, "demand_mbps": {"west": [20]}},
            {"name": "high", "probability": 0.5, "demand_mbps": {"west": [180]}},
        ],
    )
    result = solve(problem)
    assert (result.installed, result.mean_demand.installed) == (["spare"], ["west-rack"])
    assert result.mean_demand.cost == mean_plan_cost
    assert result.mean_demand.status == ("optimal" if mean_plan_cost else "infeasible")


def stopped_when(condition, method="auto"):
    run = SolverRun(60)

    def progress(best, bound):
        run.interrupted |= condition(best, bound)

    run.progress = progress
    return checked_result(KIND, load(two_towns())[1], method, run)


def test_alternatives_say_when_the_optimum_took_their_time():
    result = stopped_when(lambda best, bound: best == pytest.approx(bound, rel=1e-4))
    assert (result.status, result.objective) == ("optimal", pytest.approx(153.5))
    for other in (result.physical_only, result.virtual_only, result.mean_demand):
        assert (other.status, other.cost) == ("unknown", None)
        assert "time limit" in other.reason


@pytest.mark.parametrize("method", ["auto", "lshaped", "multicut"])
def test_a_search_that_is_stopped_keeps_its_best_plan(method):
    result = stopped_when(lambda best, bound: True, method)
    assert (result.status, result.objective) == ("feasible", 170)
    assert result.bound <= 153.5


def test_no_time_gives_no_answer():
    assert solve(two_towns(), time_limit_s=1e-9).status == "unknown"


def test_a_large_extensive_form_is_solved_in_a_process_that_can_be_ended(monkeypatch):
    monkeypatch.setattr("overlane.solvers.engine.linear.SCIP_VARIABLES", 0)
    result = solve(two_towns(), "extensive")
    assert (result.status, result.objective) == ("optimal", pytest.approx(153.5))

    others = psutil.Process().children()
    search = Search(network_of(two_towns()), SolverRun(60))
    search.run.interrupted = True
    extensive.extensive(search)
    assert (search.best.cost, search.bound) == (170, 0)
    assert set(psutil.Process().children()) <= set(others)


def test_an_extensive_form_too_large_for_memory_is_not_built(monkeypatch, caplog):
    monkeypatch.setattr(extensive, "BYTES_PER_VARIABLE", 1e18)
    assert solve(two_towns(), "extensive").status == "feasible"
    assert "24 variables do not fit in memory" in caplog.text
