import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from overlane.policy.erlang import erlang_b, kaufman_roberts
from overlane.solvers import generate, solve
from overlane.solvers.dimensioning import KIND
from overlane.solvers.kind import Plot, SolverRun
from overlane.solvers.runner import checked_result, load
from overlane.solvers.teletraffic.fixed_point import FixedPoint
from tests.solvers.teletraffic.cases import (
    dimensioning,
    link,
    network_of,
    stream,
    three_direct_links,
)


@pytest.mark.parametrize(
    ("charge", "goal", "capacity", "blocking", "profit"),
    [
        (10, "max-profit", [13, 18, 23], [0.084, 0.086, 0.085], 77.65),
        (10, "min-cost", [13, 18, 23], [0.084, 0.086, 0.085], 77.65),
        (200, "max-profit", [19, 26, 32], [0.0037, 0.0029, 0.0034], 8495.34),
        (200, "min-cost", [13, 18, 23], [0.084, 0.086, 0.085], 7899.10),
    ],
)
def test_the_papers_tables(charge, goal, capacity, blocking, profit):
    result = solve(three_direct_links(charge, goal))
    assert (result.status, result.evaluation) == ("optimal", "exact")
    assert list(result.capacity.values()) == capacity
    assert list(result.blocking.values()) == pytest.approx(blocking, rel=0.02)
    assert result.profit == pytest.approx(profit, abs=0.005)
    assert result.objective == (334 if goal == "min-cost" else result.profit)
    assert [round(w, 1) for w in result.threshold_charge.values()] == [18.2, 17.8, 18.6]
    assert result.goals_agree == (charge == 10)


def test_the_goals_diverge_at_the_threshold_of_a_shared_link():
    def at(charge):
        terms = {"charge": charge, "max_blocking": 0.05, "circuits": 3, "holding": 2}
        return solve(dimensioning([link("a")], [stream(n, 4, "a", **terms) for n in "xy"]))

    threshold = at(0).threshold_charge["x"]
    assert at(threshold * 0.999).goals_agree
    assert not at(threshold * 1.001).goals_agree


@pytest.mark.parametrize("step", [1, 4])
def test_mixed_bandwidths_on_one_link_are_exact(step):
    streams = [
        stream("voice", 6, "a", charge=4, max_blocking=0.01),
        stream("video", 2, "a", charge=30, circuits=7),
    ]
    profits = {}
    for size in range(0, 120, step):
        voice, video = kaufman_roberts([(6, 1), (2, 7)], size)
        if voice <= 0.01:
            profits[size] = 24 * (1 - voice) + 60 * (1 - video) - size
    result = solve(dimensioning([link("a", step=step)], streams))
    assert (result.status, result.capacity["a"]) == ("optimal", max(profits, key=profits.get))


@pytest.mark.parametrize("goal", ["min-cost", "max-profit"])
@pytest.mark.parametrize("enumeration", [0, 250_000])
def test_a_small_network_matches_brute_force(goal, enumeration, monkeypatch):
    monkeypatch.setattr("overlane.solvers.teletraffic.search._ENUMERATION_BUDGET", enumeration)
    streams = [
        stream("x", 4, "a", charge=25, max_blocking=0.05),
        stream("y", 3, "b", charge=9, max_blocking=0.02),
        stream("z", 1.5, "c", "ab", charge=14, max_blocking=0.1),
    ]
    content = dimensioning([link("a", 2), link("b", 1), link("c", 2.5)], streams, goal)
    network, every = network_of(content), np.indices((17, 16, 9)).reshape(3, -1)
    blocking = FixedPoint(network).solve(every).blocking
    objective = network.cost @ every + (goal == "max-profit") * network.revenue @ blocking
    objective[(blocking > network.limit[:, None]).any(axis=0)] = np.inf
    result = solve(content)
    assert (result.status, result.evaluation) == ("feasible", "fixed-point")
    assert list(result.capacity.values()) == every[:, objective.argmin()].tolist()


def test_a_million_erlangs():
    streams = [stream("s", 1e6, "a", max_blocking=1e-4)]
    size = solve(dimensioning([link("a")], streams, "min-cost")).capacity["a"]
    assert erlang_b(1e6, size) <= 1e-4 < erlang_b(1e6, size - 1)


@pytest.mark.parametrize(
    ("links", "streams", "reason"),
    [
        ([], [stream("s", 1, max_blocking=0.1)], "'s' has no route"),
        ([link("a")], [stream("s", 1, "a", max_blocking=0)], "'s' has a max_blocking of 0"),
        (
            [link("a", max_capacity=5)],
            [stream("s", 9, "a", max_blocking=0.1)],
            "'s'.*capacity of 'a'",
        ),
        (
            [link("a", max_capacity=9)],
            [stream(n, 4, "a", max_blocking=0.02) for n in "xy"],
            "'x', 'y'",
        ),
    ],
)
def test_infeasible_problems_say_why(links, streams, reason):
    result = solve(dimensioning(links, streams))
    assert result.status == "infeasible"
    assert re.search(reason, result.reason)


def test_free_links_and_idle_or_unrouted_streams():
    streams = [
        stream("paid", 5, "f", charge=1),
        stream("idle", 0, "u", max_blocking=0),
        stream("unpaid", 3, "n"),
        stream("lost", 2, charge=9),
    ]
    result = solve(dimensioning([link("f", 0), link("u"), link("n")], streams))
    assert result.status == "optimal"
    assert result.profit == pytest.approx(5)
    assert 15 < result.capacity.pop("f") < 40
    assert result.capacity == {"u": 0, "n": 0}
    assert result.blocking == pytest.approx(
        {"paid": 0, "idle": 0, "unpaid": 1, "lost": 1}, abs=1e-8
    )
    assert "'lost'" in result.notes[0]
    assert "'f' are free" in result.notes[1]
    assert solve(dimensioning([], [])).objective == 0


def test_a_fixed_point_that_does_not_converge_is_reported(monkeypatch):
    iterate = FixedPoint.solve
    monkeypatch.setattr(
        FixedPoint, "solve", lambda self, size, *_, **__: iterate(self, size, rounds=1)
    )
    links = [link("a", max_capacity=4), link("b", max_capacity=4)]
    result = solve(dimensioning(links, [stream("s", 9, "ab", charge=5)]))
    assert result.status == "unknown"
    assert "did not converge on links 'a', 'b'" in result.reason


def test_an_interrupted_search_still_meets_the_limits():
    run = SolverRun(1000)
    run.interrupted = True
    result = checked_result(*load(generate("dimensioning", nodes=12)), "auto", run)
    assert result.status == "feasible"
    assert max(result.blocking.values()) <= 0.02


@pytest.mark.parametrize(
    "change",
    [
        {"capacity": {"AB": 19, "CB": 26, "AC": 31}, "cost": 468.0},
        {"blocking": {"AB": 0.2, "CB": 0.0029, "AC": 0.0034}},
        {"offered": {"AB": {1: 9.0}, "CB": {1: 15.0}, "AC": {1: 20.0}}},
        {"profit": 8500.0},
        {"objective": 1.0},
        {"capacity": {}},
    ],
)
def test_the_checker_catches_a_wrong_result(change):
    problem = load(three_direct_links(200, "max-profit"))[1]
    assert KIND.check(problem, solve(problem).model_copy(update=change))


def test_the_example_and_its_report():
    problem = load(Path(__file__).parents[3] / "deploy/examples/dimensioning.yaml")[1]
    blocks = KIND.report(problem, solve(problem), SolverRun(100))
    (plot,) = (block for block in blocks if isinstance(block, Plot))
    plot.draw(figure := Figure())
    assert len(figure.axes[0].get_legend().texts) == 3
    for _, predicted, simulated, margin in blocks[-1].rows:
        assert abs(predicted - simulated) < 3 * margin + 0.2 * predicted
