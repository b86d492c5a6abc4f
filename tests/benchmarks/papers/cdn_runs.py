"""Solves the generated problems behind the cdn paper's figures. Each is solved once."""

import time
from dataclasses import dataclass
from functools import cache
from unittest.mock import patch

import numpy as np

from overlane.solvers import generate, runner, solve
from overlane.solvers.cdn import greedy
from overlane.solvers.cdn.extensive import extensive
from overlane.solvers.cdn.lshaped import multicut, single_cut
from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.search import search_with
from overlane.solvers.kind import SolverRun

TIME_LIMIT_S = 30  # for each solve
METHODS = {
    "extensive": extensive,
    "lshaped": single_cut,
    "multicut": multicut,
    "greedy": greedy.greedy,
}


@dataclass(frozen=True)
class Plan:
    """What the paper plots of one plan. All are None if the problem is infeasible."""

    cost: float | None = None
    sites: int | None = None
    physical_percent: float | None = None  # of the expected traffic


@cache
def planned(seed, method="auto", *, physical_only=False, **options):
    problem = generate("cdn", seed, **options)
    if physical_only:  # removed afterwards, so that the network is the same
        problem["virtual"] = []
    result = solve(problem, method, TIME_LIMIT_S)
    assert result.status in ("optimal", "infeasible") or method == "greedy", (seed, options)
    if not result.answered:
        return Plan()
    total_mbps = sum(
        scenario["probability"] * np.sum([*scenario["demand_mbps"].values()])
        for scenario in problem["scenarios"]
    )
    price = max((site["cost_per_mbps"] for site in problem["virtual"]), default=1)
    rented = result.expected_virtual_cost / price / total_mbps
    return Plan(result.objective, len(result.installed), float(100 * (1 - rented)))


def greedy_by_reach(seed, **options):
    """Algorithm 2 with its other reading: a site ranks by near demand, whatever its capacity."""

    def least_reach_first(network, _run):
        expected_mbps = network.weight @ network.period_demand_mbps
        return (network.near[: network.physical] @ expected_mbps).argsort(kind="stable")

    with patch.object(greedy, "least_useful_first", least_reach_first):
        return planned.__wrapped__(seed, "greedy", **options)


def search_s(seed, method, **options):
    """Of the method alone, without routing, the check or the alternatives."""
    network = Network.of(runner.load(generate("cdn", seed, **options))[1])
    started_at = time.perf_counter()
    search_with(METHODS[method], network, SolverRun(TIME_LIMIT_S))
    return time.perf_counter() - started_at
