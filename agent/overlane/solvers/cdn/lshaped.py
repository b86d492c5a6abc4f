"""The L-shaped method (algorithm 1): Benders decomposition with one θ, or one per scenario."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from overlane.solvers.cdn.master import Master
from overlane.solvers.cdn.search import Search
from overlane.solvers.kind import OPTIMAL_GAP, Indices, Mask

LOOSEST_GAP = 0.01  # of a master: an exact answer is wasted on one that still lacks cuts
MAX_PROPOSALS = 10  # of one plan: each narrows the gap tenfold, unless the solver is at fault


def single_cut(search: Search) -> None:
    _l_shaped(search, np.zeros_like(search.network.scenario))


def multicut(search: Search) -> None:
    _l_shaped(search, search.network.scenario)


def _l_shaped(search: Search, theta_of_period: Indices) -> None:
    network = search.network
    master = Master(network.install_cost, theta_of_period)  # step 1
    for plan in master_plans(search, master):  # step 2
        evaluation = search.try_plan(plan)
        if evaluation.feasible:
            master.add_optimality_cuts(plan, evaluation.optimality)  # step 4
        else:  # step 3: one cut, from the first scenario that falls short
            cuts = evaluation.feasibility.summed(network.scenario, len(network.probability))
            master.add_feasibility_cuts(cuts.rows(np.flatnonzero(cuts.level)[:1]))


def master_plans(search: Search, master: Master) -> Iterator[Mask]:
    """The master's plans, until its bound meets the best. The caller evaluates and cuts each."""
    proposed: Counter[bytes] = Counter()
    while not search.proved:
        gap = max(OPTIMAL_GAP / 10, min(LOOSEST_GAP, search.gap / 10))
        solution = master.solve(search.plan, search.best.cost, search.run, gap=gap)
        search.raise_bound(solution.bound)
        if solution.plan is None:
            return
        plan = solution.plan > 0.5
        proposed[key := plan.tobytes()] += 1
        if proposed[key] == 1:
            yield plan
        elif proposed[key] > MAX_PROPOSALS:
            return
        elif not search.proved:
            master.add_covers(plan, search.try_plan(plan))
