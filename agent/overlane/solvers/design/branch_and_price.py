"""Branch and price: best bound first, with a dive from each node to find designs early."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overlane.solvers.design.column_generation import ColumnGeneration
from overlane.solvers.design.pseudo_costs import PseudoCosts
from overlane.solvers.design.solution import Incumbent
from overlane.solvers.engine.arrays import Solution
from overlane.solvers.kind import Floats, SolverRun

INTEGRALITY_TOLERANCE = 1e-8  # a variable this near 0 or 1 is not branched on


@dataclass(frozen=True)
class Node:
    """A subproblem, in which some binary variables are fixed."""

    bound: float
    fixed: tuple[tuple[int, int], ...] = ()  # (column, value); the last is what made this node
    moved: float = 0.0  # how far that column had to move


class BranchAndPrice:
    """Owns the search tree, and raises the bound of the incumbent as nodes close."""

    def __init__(
        self, master: ColumnGeneration, incumbent: Incumbent, heuristic: Callable[[Floats], object]
    ) -> None:
        """At some nodes, `heuristic` gets each site's z, and may improve the incumbent."""
        self._master, self._incumbent, self._heuristic = master, incumbent, heuristic
        self._order = itertools.count()
        self._open_nodes = [(incumbent.bound, next(self._order), Node(incumbent.bound))]
        self._least_closed = math.inf  # the least bound of a pruned or solved node
        self._dive: Node | None = None
        self._visited = 0
        self._pseudo_costs = PseudoCosts(len(master.lower))

    @property
    def finished(self) -> bool:
        """With no proof, if the LP solver failed at some node."""
        return not (self._dive or self._open_nodes) or self._incumbent.proved

    def search(self, run: SolverRun) -> None:
        """Goes on from where it last stopped."""
        while not self.finished and not run.over:
            self._dive = self._visit(self._dive or heapq.heappop(self._open_nodes)[2])
            queued = self._open_nodes[0][0] if self._open_nodes else math.inf
            diving = self._dive.bound if self._dive else math.inf
            self._incumbent.raise_bound(min(self._least_closed, queued, diving))

    def _visit(self, node: Node) -> Node | None:
        """Solves the node's relaxation, and returns the child to dive into."""
        master, incumbent = self._master, self._incumbent
        if node.bound >= incumbent.cutoff:
            return self._close(node.bound)
        lower, upper = master.lower.copy(), master.upper.copy()
        for column, value in node.fixed:
            lower[column] = upper[column] = value

        def must_branch(solution: Solution, bound: float) -> bool:
            """More paths are unlikely to prune this fractional node, so pricing may stop."""
            pricing_gap = max(0.0, solution.objective - max(bound, node.bound))
            margin = incumbent.cutoff - solution.objective
            return pricing_gap < margin and self._branching_column(solution) >= 0

        relaxation = master.relax(lower, upper, incumbent.cutoff, must_branch)
        bound = max(node.bound, relaxation.bound)
        self._visited += 1
        if node.fixed and math.isfinite(reached := min(bound, incumbent.net_cost)):
            self._pseudo_costs.record(*node.fixed[-1], node.moved, gain=reached - node.bound)
        if (solution := relaxation.solution) is None:
            return self._close(bound)
        if (column := self._branching_column(solution)) < 0:
            incumbent.update(master.model.design_of(solution))
            return self._close(bound)
        if self._visited.bit_count() == 1:  # at the 1st, 2nd, 4th, 8th... node
            self._heuristic(solution.values[master.assignment.opened])
        if bound >= incumbent.cutoff:
            return self._close(bound)
        share = float(solution.values[column])
        down, up = (Node(bound, (*node.fixed, (column, v)), abs(v - share)) for v in (0, 1))
        first, second = (up, down) if share >= 0.5 else (down, up)
        heapq.heappush(self._open_nodes, (bound, next(self._order), second))
        return first

    def _close(self, bound: float) -> Node | None:
        self._least_closed = min(self._least_closed, bound)
        return None

    def _branching_column(self, solution: Solution) -> int:
        """By pseudo-cost, and a site or a user before a home. -1 if all are integral."""
        assignment = self._master.assignment
        for columns in (np.append(assignment.opened, assignment.served), assignment.homed):
            share = solution.values[columns]
            fractional = np.minimum(share, 1 - share) > INTEGRALITY_TOLERANCE
            if fractional.any():
                return self._pseudo_costs.best(columns[fractional], share[fractional])
        return -1
