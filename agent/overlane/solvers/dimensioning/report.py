"""A result in words, tables and plots."""

import numpy as np

from overlane.solvers.dimensioning.problem import Dimensioning, DimensioningResult
from overlane.solvers.kind import Block, SolverRun, Table
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.report import profit_against_capacity
from overlane.solvers.teletraffic.simulation import calls_needed, simulate

_EVALUATIONS = {
    "exact": "Blocking is exact: no call takes more than one link.",
    "fixed-point": "Blocking is approximate: it comes from the Erlang fixed point.",
}
_AGREEMENT = {
    True: "At today's charges the two goals agree: the cheapest capacities also earn the most.",
    False: "At today's charges the two goals disagree: the cheapest capacities earn less.",
}


def summary(problem: Dimensioning, result: DimensioningResult) -> list[str | Table]:
    assert result.evaluation is not None
    links = [
        (link.name, circuits := result.capacity[link.name], circuits * link.cost)
        for link in problem.links
    ]
    streams = [
        (s.name, result.blocking[s.name], s.max_blocking, s.charge, result.threshold_charge[s.name])
        for s in problem.streams
    ]
    return [
        f"Cost {result.cost:,.6g} and profit {result.profit:,.6g} for each unit of time.",
        *([] if result.goals_agree is None else [_AGREEMENT[result.goals_agree]]),
        _EVALUATIONS[result.evaluation],
        *result.notes,
        Table("Links", ("link", "capacity", "cost"), links),
        Table("Streams", ("stream", "blocking", "limit", "charge", "threshold charge"), streams),
    ]


def report(problem: Dimensioning, result: DimensioningResult, run: SolverRun) -> list[Block]:
    network = Network(problem.links, problem.streams)
    capacity = np.array([result.capacity[link.name] for link in problem.links], dtype=int)
    blocks: list[Block] = [*summary(problem, result)]
    blocks += profit_against_capacity(network, capacity, run.share(0.5))
    if result.evaluation == "fixed-point":
        blocks += _compare_with_simulation(network, capacity, result, run)
    return blocks


def _compare_with_simulation(
    network: Network, capacity: Array, result: DimensioningResult, run: SolverRun
) -> list[Block]:
    calls = max(300_000, calls_needed(network))
    found = simulate(network, capacity, "first-fit", int(calls), run) if calls <= 2e6 else None
    if found is None:
        return ["A simulation long enough to test the fixed point did not fit in the time."]
    means, margins = network.by_stream(found.blocking), network.by_stream(found.blocking_margin)
    rows = [(name, result.blocking[name], means[name], margins[name]) for name in means]
    return [
        f"In a simulation of {calls:,.0f} calls the profit is {found.profit:,.6g} and the network "
        f"blocks {found.network_blocking:.2%}, at 95% confidence.",
        Table("Blocking beside the simulation", ("stream", "predicted", "simulated", "±"), rows),
    ]
