"""The leaves of `facility_search`: homes for the users, once the open sites are decided."""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.design.assignment import (
    AssignmentModel,
    compact_assignment,
    greedy_homes,
    within_budget,
)
from overlane.solvers.design.facility_bound import Subproblem
from overlane.solvers.design.network import Network
from overlane.solvers.design.rounding import PATIENCE, round_shares
from overlane.solvers.design.solution import SEARCH_GAP, SOLVER_TOLERANCE, Incumbent
from overlane.solvers.kind import Floats, Mask, SolverRun

KERNEL_OPTIONS = 1.75  # for each home, in a leaf's first solve; more is slower and rarely better
FIRST_PATIENCE = 30  # of the rounding at every leaf; few leaves matter, and they get more
FULL_PATIENCE = 3000  # where the open sites have no room for another user
ROUNDING_SHARE = 0.2  # of the time left, at most
NEAR_CUTOFF = 0.003  # a leaf's design this near to it starts SCIP better than the cutoff limits it
TIME_SHARES = (0.1, 0.6, 1.0)  # of what is left: for a leaf's kernel, and then for all of it


@dataclass(frozen=True)
class Assignment:
    """A design of the relaxation."""

    net_cost: float
    opened: Mask
    homed: Mask


@dataclass(eq=False)
class Leaf:
    """A subproblem that is left to SCIP."""

    bound: float
    part: Subproblem
    if_option: Floats  # the bound if each option is chosen
    home_share: Floats
    best: Assignment | None = None
    solves: int = 0


class LeafSolver:
    """Rounds leaves and solves them with SCIP, and owns the best assignment of any."""

    def __init__(self, network: Network, costs: Floats, incumbent: Incumbent) -> None:
        self._network, self._costs, self._incumbent = network, costs, incumbent
        self.best: Assignment | None = None

    @property
    def cutoff(self) -> float:
        """A little above the incumbent's, so that rounding cannot leave the proof short."""
        network = self._network
        best = min(self._incumbent.net_cost, self.best.net_cost if self.best else math.inf)
        if best == math.inf:
            return network.budget * (1 + SOLVER_TOLERANCE) + math.ulp(0)
        return (best + self._incumbent.cutoff_at(best)) / 2

    def round(self, leaf: Leaf, run: SolverRun, patience: int = FIRST_PATIENCE) -> None:
        network, opened = self._network, leaf.part.may_open
        costs = np.where(leaf.if_option < self.cutoff, self._costs, math.inf)
        if network.homes > 1:
            homed: Mask | None = greedy_homes(network, costs, opened)
        else:
            rounding = run.share(ROUNDING_SHARE)
            homed = round_shares(network, costs, leaf.home_share, patience, rounding)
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

    def solve(self, leaf: Leaf, run: SolverRun) -> bool:
        """Raises a leaf's bound, and says whether solving it again could do more.

        The first solve is over a kernel of the likeliest options, which soon gives a good design.
        """
        if not (leaf.solves or leaf.best):  # SCIP is slow to fit users into nearly full sites
            self.round(leaf, run, PATIENCE)
        elif leaf.solves == 1 and _is_full(self._network, leaf.part.may_open):
            self.round(leaf, run, FULL_PATIENCE)
        network, cutoff = self._network, self.cutoff
        limit, size = cutoff, int(KERNEL_OPTIONS * network.users * network.homes)
        if not leaf.solves and (leaf.if_option < cutoff).sum() > 1.3 * size:
            limit = float(np.partition(leaf.if_option, size)[size])
        near = leaf.best and leaf.best.net_cost - cutoff <= NEAR_CUTOFF * abs(cutoff)
        start = leaf.best if near else None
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
        dropped = leaf.if_option[leaf.if_option >= limit].min(initial=math.inf)
        proved = min(solution.lower_bound, dropped, cutoff if capped else math.inf)
        leaf.bound = max(leaf.bound, proved)
        leaf.solves += 1
        settled = solution.status in ("optimal", "infeasible") and limit == cutoff
        return not settled and (share < 1 or run.over)


def _is_full(network: Network, opened: Mask) -> bool:
    spare_mbps = network.intake_mbps[opened].sum() - network.homes * network.user_mbps.sum()
    return bool(0 <= spare_mbps < network.user_mbps.mean())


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
