from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from overlane.errors import OverlaneError
from overlane.policy.erlang import erlang_b
from overlane.solvers import generate, solve
from overlane.solvers.adaptation import KIND, auto, mdp
from overlane.solvers.adaptation.capacity_adaptation import slope_between
from overlane.solvers.adaptation.evaluator import Evaluator
from overlane.solvers.kind import Plot, SolverRun
from overlane.solvers.runner import checked_result, load
from tests.solvers.teletraffic.cases import adaptation, link, network_of, stream, triangle


def sizes(result):
    return list(result.capacity.values())


@pytest.mark.parametrize(
    ("rates", "capacity", "profit", "blocking"),
    [
        ((3, 3, 3), (6, 6, 6), 5.1764, 0.0248),
        ((3, 3, 3), (6, 5, 5), 5.2640, 0.0596),
        ((4, 3, 2), (7, 6, 4), 5.2578, 0.0380),
        ((4, 3, 2), (7, 5, 4), 5.2891, 0.0568),
        ((4, 3, 2), (8, 6, 5), 5.0656, 0.0149),
    ],
)
def test_the_exact_model(rates, capacity, profit, blocking):
    network = network_of(triangle(rates))
    outcome = Evaluator(network, "optimal", [50_000], SolverRun(100))(
        np.array(capacity), network.charge
    )
    assert outcome.profit == pytest.approx(profit, abs=5e-5)
    assert network.network_blocking(outcome.blocking) == pytest.approx(blocking, abs=5e-5)


@pytest.mark.parametrize(
    ("limit", "capacity", "profit"), [(None, [7, 5, 4], 5.2891), (0.02, [8, 6, 5], 5.0656)]
)
def test_auto_finds_the_optimum(limit, capacity, profit):
    result = solve(triangle((4, 3, 2), max_blocking=limit), time_limit_s=150)
    assert (sizes(result), result.evaluation) == (capacity, "exact")
    assert result.profit == pytest.approx(profit, abs=5e-5)
    assert (result.reward_factor > 1) == (limit is not None)
    assert sizes(result.steps[0]) == [3, 3, 3]
    assert result.steps[-1].capacity == result.capacity


def test_rewards_rise_to_meet_limits_but_profit_is_at_the_real_charges():
    content = triangle((2, 2, 1), max_blocking=0.02)
    content["streams"][2]["max_blocking"] = 0.002
    result = solve(content, "mdpd")
    assert result.network_blocking <= 0.02
    assert result.blocking["sc"] <= 0.002
    assert result.rewards["sc"] > result.rewards["sa"] >= result.reward_factor > 1
    assert result.profit == pytest.approx(
        5 * (1 - result.network_blocking) - 0.2 * sum(sizes(result))
    )


def test_the_best_policy_reserves_circuits_for_high_charges():
    streams = [stream("rich", 5, "a", charge=10), stream("poor", 20, "a", charge=0.5)]
    result = solve(adaptation([link("a", 0.01, max_capacity=12)], streams))
    assert result.blocking["rich"] < 0.1 < erlang_b(25, 12) < result.blocking["poor"]


def single_link(capacity, rate=200, terms=(), **more):
    links = [link("a", 0.2, capacity=capacity, **dict(terms))]
    return adaptation(links, [stream("s", rate, "a", charge=1)], **more)


@pytest.mark.parametrize("rate", [0.5, 200, 1e6])
def test_a_single_link_is_proved_from_any_start(rate):
    def profit(size):
        return rate * (1 - erlang_b(rate, size)) - 0.2 * size

    result = solve(single_link(10**8, rate))
    (size,) = sizes(result)
    assert result.status == "optimal"
    assert profit(size - 1) <= profit(size) >= profit(size + 1)
    assert result.steps[0].profit == pytest.approx(profit(10**8))


def test_damping_step_size_and_min_change():
    undamped, damped = (solve(single_link(0, damping=share), "mdpd") for share in (1, 0.3))
    assert sizes(undamped) == sizes(damped)
    assert len(damped.steps) > 2 * len(undamped.steps)
    stepped = solve(single_link(7, terms={"step": 50}), "mdpd")
    assert {step.capacity["a"] % 50 for step in stepped.steps[1:]} == {0}
    near = undamped.capacity["a"] + 4
    for method in KIND.methods:
        assert sizes(solve(single_link(near, min_change=6), method)) == [near]
        assert sizes(solve(single_link(near, min_change=2), method)) != [near]


def test_the_secant_is_guarded():
    before = np.array([4, 5, 4]), np.array([0.4, 0.4, 0.3])
    now = np.array([5, 5, 5]), np.array([0.3, 0.3, 0.3])
    assert slope_between(before, now) == pytest.approx([-0.1, np.nan, np.nan], nan_ok=True)


def test_mdp_refuses_a_large_network():
    with pytest.raises(OverlaneError, match=r"too many states.*mdpd or auto"):
        solve(triangle((90, 90, 90)), "mdp")


def test_a_large_network_is_simulated(monkeypatch):
    for module in (auto, mdp):
        monkeypatch.setattr(module, "simulation_length", lambda *_: 12_000)
    result = solve(triangle((40, 30, 20), max_blocking=0.01), time_limit_s=150)
    assert result.evaluation == result.steps[0].evaluation == "simulation"
    assert result.network_blocking <= 0.01
    assert 0 < result.margins.profit < 0.05 * result.profit


@pytest.mark.parametrize("method", KIND.methods)
def test_edge_cases(method):
    streams = [
        stream("unpaid", 3, "a", max_blocking=0.05),
        stream("free", 2, "f", charge=1),
        stream("idle", 0, "u"),
        stream("lost", 1),
    ]
    result = solve(adaptation([link("a"), link("f", 0), link("u", capacity=9)], streams), method)
    assert (result.capacity["a"], result.capacity["u"]) == (7, 0)
    assert result.profit == pytest.approx(2 - 7)
    assert result.blocking["lost"] == 1
    assert solve(adaptation([], []), method).profit == 0
    assert "max_blocking of 0" in solve(single_link(3, max_blocking=0), method).reason
    capped = solve(single_link(3, terms={"max_capacity": 150}, max_blocking=0.1), method)
    assert capped.status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "mdpd"])
def test_an_interrupted_solve_says_what_it_has(method):
    run = SolverRun(1000)
    run.interrupted = True
    result = checked_result(*load(generate("adaptation", nodes=8)), method, run)
    assert (result.status, result.evaluation) == ("feasible", "fixed-point")


@pytest.mark.parametrize(
    "change",
    [
        {"profit": 1.0, "objective": 1.0},
        {"network_blocking": 0.5},
        {"carried": {"s": [0.5]}},
        {"blocking": {"s": 0}, "network_blocking": 0, "carried": {"s": [1]}},
    ],
)
def test_the_checker_catches_a_wrong_result(change):
    problem = load(single_link(3))[1]
    result = solve(problem).model_copy(update=change)
    if "blocking" in change:
        result.profit = result.objective = 200 - result.cost
    assert KIND.check(problem, result)


def test_the_example_and_its_report():
    problem = load(Path(__file__).parents[3] / "deploy/examples/adaptation.yaml")[1]
    result = solve(problem, "mdpd")
    convergence, sweep = (
        b for b in KIND.report(problem, result, SolverRun(100)) if isinstance(b, Plot)
    )
    convergence.draw(figure := Figure())
    assert figure.axes[1].lines[0].get_ydata()[-1] == result.profit
    sweep.draw(figure := Figure())
    assert figure.axes[0].lines
