"""A bound on every plan's cost, from the problem with no service level and with divisible sites."""

from bisect import bisect_left

import numpy as np

from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.recourse import NEGLIGIBLE
from overlane.solvers.kind import SolverRun


def capacity_bound(network: Network, run: SolverRun) -> float:
    """Only the total installed capacity then matters, and the cost is convex in it."""
    # Less what an evaluation would forgive, so that the bound stays below its cost.
    totals_mbps = network.period_demand_mbps.sum(axis=1) * (1 - NEGLIGIBLE)
    peak_mbps = totals_mbps.max(initial=0)
    physical_mbps, virtual_mbps = np.split(
        np.minimum(network.capacity_mbps, peak_mbps), [network.physical]
    )
    cost, physical_mbps = network.install_cost[physical_mbps > 0], physical_mbps[physical_mbps > 0]
    order = np.argsort(cost / physical_mbps)
    bought_mbps, paid = (np.append(0, part[order].cumsum()) for part in (physical_mbps, cost))
    order = network.price.argsort()
    steps = np.diff(network.price[order], prepend=0.0)
    cheaper_mbps = np.append(0, virtual_mbps[order].cumsum())
    # [period, virtual site]: the demand that is left for physical sites, this site and dearer ones
    left_mbps = totals_mbps[:, None] - cheaper_mbps[:-1]

    def rent(installed_mbps: float) -> float:
        run.raise_if_over()
        return float(network.weight @ (left_mbps - installed_mbps).clip(0) @ steps)

    def stops_paying(installed_mbps: float) -> bool:
        run.raise_if_over()
        site = np.searchsorted(bought_mbps, installed_mbps, "right")
        if site == len(bought_mbps):
            return True
        return bool(unit_cost[site - 1] >= network.weight @ (left_mbps > installed_mbps) @ steps)

    unit_cost = np.sort(cost / physical_mbps)
    least_mbps = max(0.0, peak_mbps - cheaper_mbps[-1])
    corners_mbps = np.unique(np.append(bought_mbps, left_mbps).clip(least_mbps, bought_mbps[-1]))
    best_mbps = corners_mbps[bisect_left(corners_mbps, True, key=stops_paying)]
    return float(np.interp(best_mbps, bought_mbps, paid)) + rent(best_mbps)
