"""The paper's heuristic (algorithm 2), and a bound to judge it by."""

import numpy as np

from overlane.solvers.cdn.instance import Floats, Instance
from overlane.solvers.cdn.lshaped import master_by_load, relax
from overlane.solvers.cdn.search import Search

BOUND_ROUNDS = 15


def near_demand_mbps(instance: Instance) -> Floats:
    """Step 1's priority: the expected demand that each physical site could serve from near."""
    physical = slice(instance.physical)
    within_reach = instance.periods_mbps @ instance.near[physical].T
    return instance.weight @ np.minimum(within_reach, instance.capacity_mbps[physical])


def greedy(search: Search) -> None:
    """Switches sites off, the least useful first, and stops at the first that saves nothing."""
    instance, master = search.instance, master_by_load(search)
    for site in np.lexsort((-instance.install_cost, near_demand_mbps(instance))):
        plan = search.plan.copy()
        plan[site] = False
        if search.attempt(plan, master) is not search.best:
            break
    relax(search, master, BOUND_ROUNDS)
