"""The L-shaped method (algorithm 1): Benders decomposition with one θ, or one per scenario."""

from collections.abc import Iterator

import numpy as np

from overlane.solvers.cdn.master import Master
from overlane.solvers.cdn.search import Search
from overlane.solvers.kind import OPTIMAL_GAP, Indices, Mask

LOOSEST_GAP = 0.01  # of a master: an exact answer is wasted on one that still lacks cuts


def single_cut(search: Search) -> None:
    _l_shaped(search, np.zeros_like(search.network.scenario))


def multicut(search: Search) -> None:
    _l_shaped(search, search.network.scenario)


def _l_shaped(search: Search, theta_of_period: Indices) -> None:
    master = Master(search.network.install_cost, theta_of_period)  # step 1
    for plan in master_plans(search, master):  # step 2
        evaluation = search.try_plan(plan)
        if evaluation.feasible:
            master.add_optimality_cuts(plan, evaluation)  # step 4
        else:
            master.add_feasibility_cuts(plan, evaluation)  # step 3


def master_plans(search: Search, master: Master) -> Iterator[Mask]:
    """The master's plans, until its bound meets the best. The caller evaluates and cuts each."""
    tried: set[bytes] = set()
    while search.gap > OPTIMAL_GAP:
        gap = max(OPTIMAL_GAP / 10, min(LOOSEST_GAP, search.gap / 10))
        solution = master.solve(search.plan, search.best.cost, search.run, gap=gap)
        search.raise_bound(solution.bound)
        if solution.plan is None:
            return
        plan = solution.plan > 0.5
        if plan.tobytes() in tried:  # its cuts fell within the solver's tolerance
            master.exclude(plan)
        tried.add(plan.tobytes())
        yield plan
