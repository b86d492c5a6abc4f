"""The `greedy` method: the paper's heuristic (algorithm 2), with a bound of our own."""

import numpy as np

from overlane.solvers.cdn.capacity_bound import capacity_bound
from overlane.solvers.cdn.recourse import Evaluation
from overlane.solvers.cdn.search import Search
from overlane.solvers.cdn.site_order import least_useful_first
from overlane.solvers.kind import Indices
from overlane.solvers.ties import TIE


def greedy(search: Search) -> None:
    search.raise_bound(capacity_bound(search.network, search.run))
    switch_off(search, least_useful_first(search.network, search.run))


def switch_off(search: Search, order: Indices) -> None:
    """Step 3: switches sites off in this order, and stops at the first that saves nothing.

    One evaluation can settle several sites. A site is worth more the fewer others there are, so
    what it would save once all of them are off bounds what it saved in its turn.
    """
    reach = len(order)  # the method is expected to stop within this many sites
    while order.size:
        sites, plan = order[: (reach + 1) // 2], search.plan.copy()
        plan[sites] = False
        evaluation = search.recourse.evaluate(plan, search.run)
        if evaluation.feasible and _each_saves(search, sites, evaluation):
            search.keep(plan, evaluation)
            order, reach = order[len(sites) :], reach - len(sites) or 4 * len(sites)
        elif len(sites) > 1:
            reach = len(sites)
        else:
            return


def _each_saves(search: Search, sites: Indices, without: Evaluation) -> bool:
    cuts, cost = without.optimality, search.network.install_cost[sites]
    added = without.virtual_cost - search.best.virtual_cost
    worth = np.minimum(cuts.slope[:, sites].sum(axis=0), added)
    return bool((cost - worth > TIE * (cost + cuts.level.sum())).all())
