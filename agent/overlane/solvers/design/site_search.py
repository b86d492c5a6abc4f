"""Branches on sites by the Lagrangian bound, where there are too many for a linear program."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from overlane.solvers.design.lagrangian import LagrangianBound
from overlane.solvers.design.pseudo_costs import PseudoCosts
from overlane.solvers.design.solution import Incumbent
from overlane.solvers.kind import Floats, SolverRun

MIN_FRACTION = 0.02  # with every site this near whole, what is left of the gap has other causes
NODES_PER_HEURISTIC = 6  # which leaves it about a quarter of the time
MAX_CELLS = 50_000_000  # of the open nodes' splits, at 8 bytes each


def branch_on_sites(
    lagrangian: LagrangianBound,
    incumbent: Incumbent,
    heuristic: Callable[[Floats], object],
    run: SolverRun,
) -> None:
    """Least bound first, until that node has no site to branch on. `heuristic` gets its shares."""
    order = itertools.count()
    nodes = [(lagrangian.root.bound, next(order), lagrangian.root)]
    least_closed, pseudo_costs = math.inf, PseudoCosts(len(lagrangian.root.open_share))
    for visited in itertools.count(1):
        if not nodes or incumbent.proved or run.over:
            return
        *_, node = heapq.heappop(nodes)
        fraction = np.minimum(node.open_share, 1 - node.open_share) * node.may_open
        stuck = fraction.max() < MIN_FRACTION or len(nodes) * node.split.size > MAX_CELLS
        if stuck or not visited % NODES_PER_HEURISTIC:
            heuristic(node.open_share)
        if stuck:
            return
        candidates = np.flatnonzero(fraction >= MIN_FRACTION)
        site = pseudo_costs.best(candidates, node.open_share[candidates])
        for opened in (False, True):
            child = lagrangian.deciding(node, site, opened, run)
            gain = min(child.bound, incumbent.cutoff) - node.bound
            if math.isfinite(gain):
                pseudo_costs.record(
                    site, int(opened), abs(opened - node.open_share[site]), gain=gain
                )
            if child.bound < incumbent.cutoff:
                heapq.heappush(nodes, (child.bound, next(order), child))
            else:
                least_closed = min(least_closed, child.bound)
        incumbent.raise_bound(min(least_closed, nodes[0][0] if nodes else math.inf))
