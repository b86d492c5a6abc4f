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

from overlane.solvers.design.assignment import (
    AssignmentModel,
    compact_assignment,
    greedy_homes,
    limited_sites,
    within_budget,
)
from overlane.solvers.design.facility_bound import (
    Dual,
    FacilityBound,
    Subproblem,
    first_multipliers,
)
from overlane.solvers.design.network import Network, exceeds
from overlane.solvers.design.pseudo_costs import PseudoCosts
from overlane.solvers.design.rounding import round_shares
from overlane.solvers.design.solution import SEARCH_GAP, SOLVER_TOLERANCE, Incumbent
from overlane.solvers.kind import Floats, Mask, SolverRun

MAX_OPTIONS_WHOLE = 500  # up to here SCIP alone is quicker than branching on sites
NODE_STEP, LEAF_STEP = 0.15, 0.01  # at which an ascent ends; a leaf's bound also rules out options
FRACTIONAL = 0.15  # how far from whole the number of open sites must be, to branch on it
DIVE_SHARE = 0.25  # of the gap: a child whose bound is this near the least is visited at once
KERNEL_OPTIONS = 1.75  # for each home, in a leaf's first solve; more is slower and rarely better
NODES_PER_KERNEL = 60  # take about as long as one, so that neither designs nor the bound wait
TIME_SHARES = (0.1, 0.6, 1.0)  # of what is left: for a leaf's kernel, and then for all of it


@dataclass(frozen=True)
class Assignment:
    """A design of the relaxation."""

    net_cost: float
    opened: Mask
    homed: Mask


@dataclass(frozen=True)
class Node:
    """A subproblem with undecided sites, and the multipliers of its parent."""

    bound: float
    part: Subproblem
    multipliers: Floats
    branch: tuple[int, int, float] | None = None  # the site, its value, and how far that moved it


@dataclass(eq=False)
class Leaf:
    """A subproblem that is left to SCIP."""

    bound: float
    part: Subproblem
    if_option: Floats  # the bound if each option is chosen
    best: Assignment | None = None
    solves: int = 0


class FacilitySearch:
    """Owns the search tree and the best assignment. `auto` advances it a step at a time."""

    def __init__(self, network: Network, costs: Floats, incumbent: Incumbent) -> None:
        self._network, self._costs, self._incumbent = network, costs, incumbent
        self.best: Assignment | None = None
        self._order = itertools.count()
        self._nodes: list[tuple[float, int, Node]] = []
        self._leaves: list[Leaf] = []
        self._dive: Node | None = None
        self._least_closed = math.inf
        self._reached_leaf = False
        self._steps = 0
        self._pseudo_costs = PseudoCosts(network.sites)
        fits = ~exceeds(network.option_mbps, network.intake_mbps[network.option_site])
        options = fits & np.isfinite(costs)
        root = Subproblem(network.always_open, network.all_sites, (0, network.sites), options)
        if options.sum() > MAX_OPTIONS_WHOLE and len(limited_sites(network)):
            self._dive = Node(incumbent.bound, root, first_multipliers(network, costs))
        else:
            if_option = np.where(options, -math.inf, math.inf)
            self._leaves.append(Leaf(incumbent.bound, root, if_option, solves=len(TIME_SHARES)))

    @property
    def bound(self) -> float:
        queued = [self._dive, self._nodes[0][2] if self._nodes else None, *self._leaves]
        return min([self._least_closed, *(each.bound for each in queued if each)])

    @property
    def finished(self) -> bool:
        return not (self._dive or self._nodes or self._leaves) or self.bound >= self._cutoff

    def step(self, run: SolverRun) -> None:
        """Visits one node, or solves one leaf."""
        self._steps += 1
        if self._dive is None and (leaf := self._due_leaf()):
            self._leaves.remove(leaf)
            self._solve_leaf(leaf, run)
        else:
            node, self._dive = self._dive or heapq.heappop(self._nodes)[2], None
            self._visit(node, run)

    @property
    def _cutoff(self) -> float:
        """A little above the incumbent's, so that rounding cannot leave the proof short."""
        network = self._network
        best = min(self._incumbent.net_cost, self.best.net_cost if self.best else math.inf)
        if best == math.inf:
            return network.budget * (1 + SOLVER_TOLERANCE) + math.ulp(0)
        return (best + self._incumbent.cutoff_at(best)) / 2

    def _close(self, bound: float) -> None:
        """With no design yet, the cutoff is the budget, and what passes it is infeasible."""
        if self.best or self._incumbent.design:
            self._least_closed = min(self._least_closed, bound)

    def _due_leaf(self) -> Leaf | None:
        """Each solve puts a leaf further back, since the next one takes far longer."""
        cutoff = self._cutoff

        def rank(leaf: Leaf) -> float:
            halfway = (leaf.bound + cutoff) / 2 if cutoff < math.inf else leaf.bound
            return (leaf.bound, halfway, math.inf)[min(leaf.solves, 2)]

        fresh = [leaf for leaf in self._leaves if not leaf.solves and leaf.bound < cutoff]
        if fresh and self._steps >= NODES_PER_KERNEL:
            self._steps = 0
            return min(fresh, key=rank)
        leaf = min(self._leaves, key=lambda each: (rank(each), each.bound), default=None)
        return leaf if leaf and (not self._nodes or rank(leaf) <= self._nodes[0][0]) else None

    def _visit(self, node: Node, run: SolverRun) -> None:
        part = node.part
        if node.bound >= self._cutoff:
            return self._close(node.bound)
        if (relaxed := FacilityBound(self._network, self._costs, part)).infeasible:
            return None
        last_step = NODE_STEP if part.undecided.any() else LEAF_STEP
        dual = relaxed.ascend(node.multipliers, self._cutoff, last_step, run)
        bound = max(node.bound, dual.bound)
        if node.branch and math.isfinite(reached := min(bound, self._cutoff)):
            self._pseudo_costs.record(*node.branch, gain=max(0, reached - node.bound))
        if bound >= self._cutoff:
            return self._close(bound)
        if not part.undecided.any():
            self._reached_leaf = True
            leaf = Leaf(bound, part, dual.if_option)
            self._round(leaf, dual, run)
            return self._leaves.append(leaf)
        self._close(self._cutoff)  # what `ruling_out` drops
        first, *others = self._children(part.ruling_out(dual, self._cutoff), dual, bound)
        least = min(self.bound, bound)
        if not self._reached_leaf or bound - least <= DIVE_SHARE * (self._cutoff - least):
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

    def _round(self, leaf: Leaf, dual: Dual, run: SolverRun) -> None:
        network, opened = self._network, leaf.part.may_open
        costs = np.where(np.isfinite(leaf.if_option), self._costs, math.inf)
        if network.homes > 1:
            homed: Mask | None = greedy_homes(network, costs, opened)
        else:
            homed = round_shares(network, costs, dual.home_share, run.share(TIME_SHARES[0]))
        if homed is not None and (network.for_profit or network.serves_all(homed)):
            homed = within_budget(network, homed, costs, opened)
            in_use = network.always_open.copy()
            in_use[network.option_site[homed]] = True
            self._keep(leaf, in_use, homed)

    def _keep(self, leaf: Leaf, opened: Mask, homed: Mask) -> None:
        network = self._network
        cost = float(network.install_cost[opened].sum() + self._costs[homed].sum())
        if cost > network.budget * (1 + SOLVER_TOLERANCE):
            return
        found = Assignment(cost - network.revenue_of(homed) * network.for_profit, opened, homed)
        if leaf.best is None or found.net_cost < leaf.best.net_cost:
            leaf.best = found
        if self.best is None or found.net_cost < self.best.net_cost:
            self.best = found

    def _solve_leaf(self, leaf: Leaf, run: SolverRun) -> None:
        """First over a kernel of the likeliest options, which soon gives a good design."""
        network, cutoff = self._network, self._cutoff
        if leaf.bound >= cutoff:
            return self._close(leaf.bound)
        limit, size = cutoff, int(KERNEL_OPTIONS * network.users * network.homes)
        if not leaf.solves and (leaf.if_option < cutoff).sum() > 1.3 * size:
            limit = float(np.partition(leaf.if_option, size)[size])
        start = leaf.best if leaf.best is self.best else None
        options = np.flatnonzero((leaf.if_option < limit) | (start.homed if start else False))
        model = _leaf_model(network.with_options(options), self._costs[options], leaf.part)
        program, hint = model.program, None
        if start:  # SCIP reports no bound until it has a design
            hint = np.full(len(program.cost), math.nan)
            hint[model.homed] = start.homed[options]
        elif self.best:
            program.add(program.rows((), upper=cutoff), model.columns, program.cost[model.columns])
        capped = self.best is not None and not start
        share = TIME_SHARES[min(leaf.solves, len(TIME_SHARES) - 1)]
        solution = program.solve(run.share(share), gap=SEARCH_GAP / 4, hint=hint)
        if solution.found:
            homed = np.zeros(len(self._costs), bool)
            homed[options] = solution.values[model.homed] > 0.5
            self._keep(leaf, solution.values[model.opened] > 0.5, homed)
        proved = math.inf if solution.status == "infeasible" else solution.bound
        dropped = leaf.if_option[leaf.if_option >= limit].min(initial=math.inf)
        leaf.bound = max(leaf.bound, min(proved, dropped, cutoff if capped else math.inf))
        leaf.solves += 1
        settled = solution.status in ("optimal", "infeasible") and limit == cutoff
        if leaf.bound >= self._cutoff:
            return self._close(leaf.bound)
        if settled or (share == 1 and not run.over):  # solving it again would end the same way
            self._least_closed = min(self._least_closed, leaf.bound)
            return None
        return self._leaves.append(leaf)


def _leaf_model(network: Network, costs: Floats, part: Subproblem) -> AssignmentModel:
    """A destination of a served user needs an open site with an egress to it."""
    model = compact_assignment(network, costs)
    program = model.program
    program.lower[model.opened], program.upper[model.opened] = part.must_open, part.may_open
    wanted = program.variables(network.destinations)
    user, destination = np.nonzero(network.demand_mbps * network.for_profit)
    program.constrain((wanted[destination], 1), (model.served[user], -1), lower=0)
    program.lower[wanted] = network.demand_mbps.any(axis=0) & (not network.for_profit)
    has_egress = program.constrain((wanted, -1), lower=0)
    tail, head = network.tail[network.links :], network.head[network.links :]
    program.add(has_egress[head - network.sites], model.opened[tail])
    return model
