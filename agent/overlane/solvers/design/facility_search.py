"""Solves the relaxation in which links are never full and transit sites are free.

What is left is a facility location problem: which sites open, and which homes each user gets. SCIP
solves a small one whole. With many options and tight sites it finds poor designs, so the search
branches on the sites itself, by `facility_bound`, and SCIP gets only the few options that the bound
cannot rule out at each set of sites.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from overlane.solvers.design.assignment import limited_sites
from overlane.solvers.design.facility_bound import (
    Dual,
    FacilityBound,
    Subproblem,
    first_multipliers,
)
from overlane.solvers.design.facility_leaf import TIME_SHARES, Assignment, Leaf, LeafSolver
from overlane.solvers.design.network import Network
from overlane.solvers.design.pseudo_costs import PseudoCosts
from overlane.solvers.design.solution import Incumbent
from overlane.solvers.kind import Floats, SolverRun

MAX_OPTIONS_WHOLE = 500  # up to here SCIP alone is quicker than branching on sites
NODE_STEP, LEAF_STEP = 0.15, 0.01  # at which an ascent ends; a leaf's bound also rules out options
FRACTIONAL = 0.15  # how far from whole the number of open sites must be, to branch on it
DIVE_SHARE = 0.25  # of the gap: a child whose bound is this near the least is visited at once
NODES_PER_KERNEL = 60  # as long as a leaf's first solve, so that neither designs nor the bound wait


@dataclass(frozen=True)
class Node:
    """A subproblem with undecided sites, and the multipliers of its parent."""

    bound: float
    part: Subproblem
    multipliers: Floats
    branch: tuple[int, int, float] | None = None  # the site, its value, and how far that moved it


class FacilitySearch:
    """Owns the search tree, which `auto` advances a step at a time."""

    def __init__(self, network: Network, costs: Floats, incumbent: Incumbent) -> None:
        self._network, self._costs, self._incumbent = network, costs, incumbent
        self._solver = LeafSolver(network, costs, incumbent)
        self._order = itertools.count()
        self._nodes: list[tuple[float, int, Node]] = []
        self._leaves: list[Leaf] = []
        self._dive: Node | None = None
        self._least_closed = math.inf
        self._reached_leaf = False
        self._steps = 0
        self._pseudo_costs = PseudoCosts(network.sites)
        options = network.fitting_options() & np.isfinite(costs)
        root = Subproblem(network.always_open, network.all_sites, (0, network.sites), options)
        if options.sum() > MAX_OPTIONS_WHOLE and len(limited_sites(network)):
            self._dive = Node(incumbent.bound, root, first_multipliers(network, costs))
        else:
            if_option = np.where(options, -math.inf, math.inf)
            whole = Leaf(incumbent.bound, root, if_option, np.empty(0), solves=len(TIME_SHARES))
            self._leaves.append(whole)

    @property
    def best(self) -> Assignment | None:
        return self._solver.best

    @property
    def bound(self) -> float:
        queued = [self._dive, self._nodes[0][2] if self._nodes else None, *self._leaves]
        return min([self._least_closed, *(each.bound for each in queued if each)])

    @property
    def finished(self) -> bool:
        return not (self._dive or self._nodes or self._leaves) or self.bound >= self._solver.cutoff

    def step(self, run: SolverRun) -> None:
        """Visits one node, or solves one leaf."""
        self._steps += 1
        if self._dive is None and (leaf := self._due_leaf()):
            self._leaves.remove(leaf)
            self._solve_leaf(leaf, run)
        else:
            node, self._dive = self._dive or heapq.heappop(self._nodes)[2], None
            self._visit(node, run)

    def _close(self, bound: float) -> None:
        """With no design yet, the cutoff is the budget, and what passes it is infeasible."""
        if self.best or self._incumbent.design:
            self._least_closed = min(self._least_closed, bound)

    def _due_leaf(self) -> Leaf | None:
        """Each solve puts a leaf further back, since the next one takes far longer."""
        cutoff = self._solver.cutoff

        def rank(leaf: Leaf) -> float:
            halfway = (leaf.bound + cutoff) / 2 if cutoff < math.inf else leaf.bound
            return (leaf.bound, halfway, math.inf)[min(leaf.solves, 2)]

        fresh = [leaf for leaf in self._leaves if not leaf.solves and leaf.bound < cutoff]
        if fresh and self._steps >= NODES_PER_KERNEL:
            self._steps = 0
            return min(fresh, key=rank)
        leaf = min(self._leaves, key=lambda each: (rank(each), each.bound), default=None)
        return leaf if leaf and (not self._nodes or rank(leaf) <= self._nodes[0][0]) else None

    def _solve_leaf(self, leaf: Leaf, run: SolverRun) -> None:
        worth_more = leaf.bound < self._solver.cutoff and self._solver.solve(leaf, run)
        if leaf.bound >= self._solver.cutoff:
            self._close(leaf.bound)
        elif worth_more:
            self._leaves.append(leaf)
        else:
            self._least_closed = min(self._least_closed, leaf.bound)

    def _visit(self, node: Node, run: SolverRun) -> None:
        part = node.part
        if node.bound >= self._solver.cutoff:
            return self._close(node.bound)
        if (relaxed := FacilityBound(self._network, self._costs, part)).infeasible:
            return None
        last_step = NODE_STEP if part.undecided.any() else LEAF_STEP
        dual = relaxed.ascend(node.multipliers, self._solver.cutoff, last_step, run)
        bound = max(node.bound, dual.bound)
        if node.branch and math.isfinite(reached := min(bound, self._solver.cutoff)):
            self._pseudo_costs.record(*node.branch, gain=max(0, reached - node.bound))
        if bound >= self._solver.cutoff:
            return self._close(bound)
        if not part.undecided.any():
            self._reached_leaf = True
            leaf = Leaf(bound, part, dual.if_option, dual.home_share)
            self._solver.round(leaf, run)
            return self._leaves.append(leaf)
        self._close(self._solver.cutoff)  # what `ruling_out` drops
        first, *others = self._children(part.ruling_out(dual, self._solver.cutoff), dual, bound)
        least = min(self.bound, bound)
        if not self._reached_leaf or bound - least <= DIVE_SHARE * (self._solver.cutoff - least):
            self._dive = first
        for child in others if self._dive else (first, *others):
            heapq.heappush(self._nodes, (child.bound, next(self._order), child))
        return None

    def _children(self, part: Subproblem, dual: Dual, bound: float) -> list[Node]:
        """Closing one site moves its share to a site like it, so their number is decided first."""
        if not part.undecided.any():
            return [Node(bound, part, dual.multipliers)]
        (fewest, most), share = part.count, dual.open_share
        if FRACTIONAL < share.sum() % 1 < 1 - FRACTIONAL and fewest <= share.sum() < most:
            counts = (int(share.sum()) + 1, most), (fewest, int(share.sum()))
            return [Node(bound, replace(part, count=each), dual.multipliers) for each in counts]
        undecided = np.flatnonzero(part.undecided)
        site = self._pseudo_costs.best(undecided, share[undecided].clip(0.02, 0.98))
        return [
            Node(
                max(bound, dual.if_site[value, site]),
                part.deciding(site, bool(value)),
                dual.multipliers,
                (site, value, max(0.1, abs(value - share[site]))),
            )
            for value in ((1, 0) if share[site] > 0.3 else (0, 1))  # users must fit somewhere
        ]
