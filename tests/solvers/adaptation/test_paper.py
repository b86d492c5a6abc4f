"""`mdpd` and `mdp` against the paper's figures, and `auto` against both."""

from pathlib import Path

import numpy as np
import pytest

from overlane.solvers import generate, solve
from overlane.solvers.adaptation import auto, mdp
from overlane.solvers.adaptation.evaluator import MAX_STATES, Evaluator
from overlane.solvers.kind import SolverRun
from tests.solvers.rewriting import in_units
from tests.solvers.teletraffic.cases import (
    adaptation,
    five_links,
    link,
    network_of,
    random_traffic,
    stream,
    triangle,
)

METHODS = "mdpd", "mdp"


def path(result):
    return [tuple(step.capacity.values()) for step in result.steps]


@pytest.mark.parametrize("method", METHODS)
def test_figures_6_and_7(method):
    result = solve(Path(__file__).parent / "adaptation-from-six.yaml", method)
    assert (path(result)[0], path(result)[-1]) == ((6, 6, 6), (7, 6, 4))
    assert result.profit == pytest.approx(5.2578, abs=5e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [(3, 3, 3), (0, 0, 0), (7, 6, 5), (4, 6, 7), (40, 1, 40)])
@pytest.mark.parametrize(
    ("rates", "paper", "profit"),
    [
        ((3, 3, 3), (6, 6, 6), 5.1764),
        ((4, 3, 2), (7, 6, 4), 5.2578),
        ((2, 4, 3), (4, 7, 6), 5.2578),
    ],
)
def test_any_start_ends_at_the_papers_capacities(method, start, rates, paper, profit):
    result = solve(triangle(rates, start), method)
    assert path(result)[-1] == paper
    assert result.profit == pytest.approx(profit, abs=5e-5)


def test_the_steps_are_the_same_in_cents_and_seconds():
    content = triangle((4, 3, 2), (6, 6, 6))
    content["streams"] = [each | {"holding": 1} for each in content["streams"]]
    result = solve(in_units(content, money=100, time=3600), "mdpd")
    assert path(result) == path(solve(content, "mdpd"))
    assert result.profit == pytest.approx(5.2578 / 36, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("limit", "capacity"), [(0.02, (8, 6, 5)), (0.01, (8, 7, 5))])
def test_figures_9_and_10(method, limit, capacity):
    result = solve(triangle((4, 3, 2), (7, 5, 4), max_blocking=limit), method, 600)
    assert path(result)[-1] == capacity
    assert result.network_blocking <= limit
    assert result.reward_factor > 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("limit", "capacity"), [(None, (7, 6, 4)), (0.02, (8, 6, 5))])
def test_short_steps_end_at_the_papers_capacities_and_long_ones_near(method, limit, capacity):
    short, long = (
        solve(triangle((4, 3, 2), (0, 0, 0), max_blocking=limit, damping=damping), method, 600)
        for damping in (0.5, 1.5)
    )
    assert path(short)[-1] == capacity
    assert np.abs(np.subtract(path(long)[-1], capacity)).max() <= 1


@pytest.mark.parametrize("method", METHODS)
def test_a_lightly_loaded_link_grows_as_soon_as_its_next_circuit_pays(method):
    content = generate("adaptation", seed=2, rate=1.5, max_blocking=0.02)
    assert solve(content, method).profit > 0.99 * solve(content).profit


@pytest.mark.parametrize("method", METHODS)
def test_a_charge_far_below_cost_is_raised_until_the_limit_is_met(method):
    content = adaptation([link("a")], [stream("s", 4, "a", charge=1e-12, max_blocking=0.9)])
    assert solve(content, method).capacity == {"a": 1}


def test_five_links_close_what_overflow_does_not_pay_for():
    content = five_links((4, 3, 2))
    decomposed, exact = (solve(content, method, 600) for method in METHODS)
    assert (path(decomposed)[-1], path(exact)[-1]) == ((8, 7, 5, 0, 0), (8, 6, 5, 1, 1))
    assert (decomposed.profit, exact.profit) == pytest.approx((6.7393, 6.7587), abs=5e-5)


def test_equation_6_alone_earns_less_than_the_papers_answer():
    network, profits = network_of(triangle((4, 3, 2))), []
    for policy in ("shadow-price", "shortest-paying", "optimal"):
        evaluator = Evaluator(network, policy, MAX_STATES, SolverRun(600))
        profits.append(evaluator(np.array([7, 6, 4]), network.charge).profit)
    assert profits[0] + 0.03 < profits[1] == pytest.approx(profits[2])


@pytest.mark.parametrize("seed", range(100, 108))
def test_auto_is_not_beaten_on_exact_networks(seed):
    content = random_traffic("adaptation", seed) | {"min_change": seed % 2}
    best, *others = (solve(content, method, 600).profit for method in ("auto", *METHODS))
    assert best >= max(others) - 1e-6 * abs(best)


@pytest.mark.parametrize("limit", [None, 0.005])
def test_auto_is_not_beaten_on_simulated_networks(limit, monkeypatch):
    for module in (auto, mdp):
        monkeypatch.setattr(module, "simulation_length", lambda *_: 12_000)
    content = generate("adaptation", nodes=4, rate=20, max_blocking=limit)
    best, other = (solve(content, method, 600) for method in ("auto", "mdpd"))
    assert best.evaluation == other.evaluation == "simulation"
    assert best.profit >= other.profit
