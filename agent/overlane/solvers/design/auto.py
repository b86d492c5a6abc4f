"""The `auto` method: five stages, each of which runs only if the last left a gap."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from overlane.solvers.design.assignment import compact_assignment, greedy_homes, limited_sites
from overlane.solvers.design.branch_and_price import BranchAndPrice
from overlane.solvers.design.column_generation import ColumnGeneration
from overlane.solvers.design.lagrangian import LagrangianBound
from overlane.solvers.design.network import Network
from overlane.solvers.design.paths import Commodities, option_costs
from overlane.solvers.design.rounding import round_homes
from overlane.solvers.design.routing import route
from overlane.solvers.design.solution import SEARCH_GAP, Incumbent
from overlane.solvers.design.split_relaxation import solve_split
from overlane.solvers.engine.arrays import Solution
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Mask, SolverRun

RESTARTS = 2  # of the local search in a row with no gain; more would take time from branching
ROUNDING_THRESHOLDS = (0.5, 0.3, 0.1, 0.01, 0.0)  # the last opens every site, as a fallback
# Kept free at each site, in mean users, until whole users fit the sites of a split design.
MARGINS = (0.0, 0.15, 0.3, 0.6, 1.2)

Score = tuple[int, float]  # users that must be served and are not, then the net cost


def auto(network: Network, run: SolverRun) -> Incumbent:
    stages = _Stages(network, run)
    for stage in (
        stages.assign,
        stages.split_users,
        stages.local_search,
        stages.lagrangian_bound,
        stages.branch,
    ):
        if not stages.incumbent.proved and not run.over:
            stage()
    return stages.incumbent


class _Stages:
    """Holds what the stages share: the incumbent, and models that are built on first use."""

    def __init__(self, network: Network, run: SolverRun) -> None:
        self._network, self._run = network, run
        self.incumbent = Incumbent(network, run)
        self._open_share = np.ones(network.sites)
        self._assignment_solved = False
        self._tried: set[bytes] = set()
        self._costs = option_costs(network, network.all_sites)
        self._try_sites(network.all_sites)  # an answer for even the shortest time limit

    @cached_property
    def _master(self) -> ColumnGeneration:
        return ColumnGeneration(self._commodities, self._run)

    @cached_property
    def _commodities(self) -> Commodities:
        return Commodities(self._network)

    @cached_property
    def _local_search(self) -> "LocalSearch":
        return LocalSearch(self._network, self._run.seed)

    def assign(self) -> None:
        """Solves the relaxation in which links are never full and transit sites are free.

        That is a small assignment problem, whose optimum is a bound. It is the true optimum if
        the cheapest paths fit and pass only open sites, as is usual when sites are free.
        """
        network = self._network
        assignment = compact_assignment(network, self._costs)
        program = assignment.program
        wanted = program.variables(network.destinations)
        user, destination = np.nonzero(network.demand_mbps * network.for_profit)
        program.constrain((wanted[destination], 1), (assignment.served[user], -1), lower=0)
        program.lower[wanted] = network.demand_mbps.any(axis=0) & (not network.for_profit)
        has_egress = program.constrain((wanted, -1), lower=0)
        tail, head = network.tail[network.links :], network.head[network.links :]
        program.add(has_egress[head - network.sites], assignment.opened[tail])

        solution = self._solve_relaxed(program, 0.7 if network.always_open.all() else 0.1)
        self._assignment_solved = solution.status == "optimal"
        if solution.found:
            self._open_share = solution.values[assignment.opened]
            self._try_with_transit(solution.values[assignment.homed] > 0.5, self._open_share > 0.5)

    def split_users(self) -> None:
        """Where access limits made the assignment too hard, relaxes it further and rounds that."""
        network, incumbent, run = self._network, self.incumbent, self._run.share(0.9)
        if self._assignment_solved or not len(limited_sites(network)):
            return
        rounded = math.inf  # the least net cost of whole users, still with free transit
        for margin in MARGINS:
            margin_mbps = margin * float(network.user_mbps.mean())
            bound, split = solve_split(network, self._costs, run.share(0.6), margin_mbps)
            if not margin:
                incumbent.raise_bound(bound)
            if split is None or split.net_cost >= min(rounded, incumbent.cutoff):
                return
            self._open_share = split.opened.astype(float)
            if network.homes > 1:
                self._try_sites(split.opened)
            elif (homed := round_homes(network, self._costs, split, run.share(0.4))) is not None:
                self._try_with_transit(homed, split.opened)
                cost = network.install_cost[split.opened].sum() + self._costs[homed].sum()
                net_cost = cost - network.revenue_of(homed) * network.for_profit
                rounded = min(rounded, net_cost - SEARCH_GAP * abs(net_cost))
            if split.net_cost >= min(rounded, incumbent.cutoff):
                return  # a wider margin can only cost more

    def local_search(self) -> None:
        """Starts from the assignment's sites, and if need be the transit sites that join them."""
        in_use = 0.0 if self.incumbent.design is None else self.incumbent.design.installed * 0.1
        self._descend_from(self._open_share + in_use)

    def lagrangian_bound(self) -> None:
        """Gives a close bound at any size, and searches locally from the sites that it uses."""
        if self._network.always_open.all():
            return
        lagrangian = LagrangianBound(self._commodities)
        lagrangian.ascend(self.incumbent, self._run.share(0.6))
        if lagrangian.option_costs is not None and not self.incumbent.proved:
            self._bound_within_limits(lagrangian.option_costs)
        restarts_left, restarting = RESTARTS, self._run.share(0.5)
        self._descend_from(lagrangian.open_share)
        while restarts_left and not restarting.over and not self.incumbent.proved:
            improved = self._descend_from(lagrangian.open_share, perturbed=True)
            restarts_left = RESTARTS if improved else restarts_left - 1
        if not self.incumbent.proved and not self._run.over:
            self._master.warm_start(lagrangian)

    def branch(self) -> None:
        """Branch and price is exact, whichever limits bind."""
        BranchAndPrice(self._master, self.incumbent, self._descend_from).search(self._run)

    def _bound_within_limits(self, tolled_costs: Floats) -> None:
        """Adds the budget and the access limits, which the Lagrangian bound leaves out."""
        network = self._network
        assignment = compact_assignment(network, tolled_costs)
        paid_in_tolls = network.install_cost * ~network.always_open
        assignment.add_cost(assignment.opened, -paid_in_tolls)
        self._solve_relaxed(assignment.program, 0.1)

    def _solve_relaxed(self, program: Program, share: float) -> Solution:
        solution = program.solve(self._run.share(share), gap=SEARCH_GAP)
        self.incumbent.raise_bound(math.inf if solution.status == "infeasible" else solution.bound)
        return solution

    def _descend_from(self, open_share: Floats, *, perturbed: bool = False) -> bool:
        """Runs one local search, and says whether it improved the incumbent."""
        before = self.incumbent.net_cost
        usable = self._local_search.descend(open_share, self._run.share(0.25), perturbed=perturbed)
        if self._local_search.score(usable) < (0, self.incumbent.cutoff):
            self._try_sites(usable)
        return self.incumbent.net_cost < before

    def _try_sites(self, usable: Mask) -> None:
        network = self._network
        homed = greedy_homes(network, option_costs(network, usable), usable)
        if network.for_profit or homed.sum() == network.users * network.homes:
            self._try(homed, usable)

    def _try_with_transit(self, homed: Mask, opened: Mask) -> None:
        """A relaxation's sites may lack the transit sites that join them, so all are tried too."""
        self._try(homed, opened)
        if not self.incumbent.proved and not self._network.always_open.all():
            self._try(homed, self._network.all_sites)

    def _try(self, homed: Mask, usable: Mask) -> None:
        if (key := np.packbits(np.append(homed, usable)).tobytes()) not in self._tried:
            self._tried.add(key)
            self.incumbent.update(route(self._network, homed, usable, self._run))


class LocalSearch:
    """Finds good sets of sites by opening, closing and swapping one at a time, and caches scores.

    It respects access limits and the budget. Link capacities are left to `routing`.
    """

    def __init__(self, network: Network, seed: int) -> None:
        self._network = network
        self._random = np.random.default_rng(seed)
        self._scores: dict[bytes, Score] = {}
        serves = np.zeros((network.sites, network.users))
        serves[network.option_site, network.option_user] = 1
        serves = np.hstack([serves, np.isfinite(network.lengths[:, network.sites :])])
        self._substitutes = serves @ serves.T > 0  # sites that share a user or a destination

    def descend(self, open_share: Floats, run: SolverRun, *, perturbed: bool = False) -> Mask:
        """First-improvement descent, from the best rounding of a fractional set of sites."""
        if perturbed:
            open_share = open_share * self._random.exponential(size=len(open_share))
        always_open = self._network.always_open
        roundings = ((open_share >= least) | always_open for least in ROUNDING_THRESHOLDS)
        usable: Mask = min(roundings, key=self.score)
        improved = True
        while improved:
            improved = False
            for site in self._random.permutation(np.flatnonzero(~always_open)):
                for neighbour in self._neighbours(usable, site):
                    if run.over:
                        return usable
                    if self.score(neighbour) < self.score(usable):
                        usable, improved = neighbour, True
                        break
        return usable

    def score(self, usable: Mask) -> Score:
        key = np.packbits(usable).tobytes()
        if key not in self._scores:
            network = self._network
            costs = option_costs(network, usable)
            homed = greedy_homes(network, costs, usable)
            served = np.unique(network.option_user[homed])
            net_cost = float(network.install_cost[usable].sum() + costs[homed].sum())
            if network.for_profit:
                self._scores[key] = 0, net_cost - float(network.revenue[served].sum())
            else:
                self._scores[key] = network.users - len(served), net_cost
        return self._scores[key]

    def _neighbours(self, usable: Mask, site: int) -> Iterator[Mask]:
        flipped = usable.copy()
        flipped[site] = not usable[site]
        yield flipped
        if usable[site]:
            for substitute in np.flatnonzero(self._substitutes[site] & ~usable):
                swapped = flipped.copy()
                swapped[substitute] = True
                yield swapped
