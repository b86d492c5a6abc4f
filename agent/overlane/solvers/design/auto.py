"""The `auto` method: four stages, each of which runs only if the last left a gap."""

import math
from functools import cached_property

import numpy as np

from overlane.solvers.design.assignment import compact_assignment, greedy_homes
from overlane.solvers.design.branch_and_price import BranchAndPrice
from overlane.solvers.design.column_generation import ColumnGeneration
from overlane.solvers.design.facility_search import FacilitySearch
from overlane.solvers.design.lagrangian import LagrangianBound
from overlane.solvers.design.local_search import LocalSearch
from overlane.solvers.design.milp import solve_paper_model
from overlane.solvers.design.network import Network
from overlane.solvers.design.paths import Commodities, option_costs
from overlane.solvers.design.rounding import round_homes
from overlane.solvers.design.routing import route
from overlane.solvers.design.site_search import branch_on_sites
from overlane.solvers.design.solution import SEARCH_GAP, Incumbent
from overlane.solvers.design.split_relaxation import solve_split, suits_splitting
from overlane.solvers.engine.linear import SCIP_VARIABLES
from overlane.solvers.kind import Floats, Mask, SolverRun

RESTARTS = 2  # of the local search in a row with no gain; more would take time from branching
MAX_LINKING_ROWS = 25_000  # groups × sites; with more, branch and price solves few nodes
FEW_FLOWS = 1500  # links × destinations; with more, the paper's model is far the slower
FIRST_TURN_S = 0.25  # in which branch and price proves most small problems
# Kept free at each site, in mean users, until whole users fit the sites of a split design.
MARGINS = (0.0, 0.15, 0.3, 0.6, 1.2)


def auto(network: Network, run: SolverRun) -> Incumbent:
    stages = _Stages(network, run)
    for stage in (
        stages.assign,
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
        self._tried: set[bytes] = set()
        self._costs = option_costs(network, network.all_sites)
        self._try_sites(network.all_sites)  # an answer for even the shortest time limit
        self._facilities = FacilitySearch(network, self._costs, self.incumbent)

    @cached_property
    def _master(self) -> ColumnGeneration:
        return ColumnGeneration(self._commodities, self._run)

    @cached_property
    def _commodities(self) -> Commodities:
        return Commodities(self._network)

    @cached_property
    def _local_search(self) -> LocalSearch:
        return LocalSearch(self._network, self._run.seed)

    def assign(self) -> None:
        """Solves the relaxation in which links are never full and transit sites are free.

        Its optimum is a bound. It is the true optimum if the cheapest paths fit and pass only open
        sites, and the search keeps all the time for as long as that looks likely.
        """
        network, search = self._network, self._facilities
        splitting = suits_splitting(network, self._costs)
        first = self._run.share(0.7 if network.always_open.all() and not splitting else 0.1)
        while self._searching and not first.over:
            alone = search.best and not self._backbone_binds and not splitting
            self._search_step(self._run if alone else first)
        if self._searching and splitting:
            self._split_users()
        while self._searching and not self._backbone_binds:
            self._search_step(self._run if search.best else self._run.share(0.5))

    @property
    def _searching(self) -> bool:
        return not (self._facilities.finished or self.incumbent.proved or self._run.over)

    @property
    def _backbone_binds(self) -> bool:
        """Whether routing the best assignment adds more to the gap than searching could close."""
        best, incumbent = self._facilities.best, self.incumbent
        return bool(best and incumbent.net_cost - best.net_cost > best.net_cost - incumbent.bound)

    def _search_step(self, run: SolverRun) -> None:
        search = self._facilities
        before = search.best
        search.step(run)
        self.incumbent.raise_bound(search.bound)
        if search.best and search.best is not before:
            self._open_share = search.best.opened.astype(float)
            self._try_with_transit(search.best.homed, search.best.opened)

    def _split_users(self) -> None:
        """Relaxes the assignment further, so that users merge or are small, and rounds that."""
        network, incumbent, run = self._network, self.incumbent, self._run.share(0.9)
        rounded = math.inf  # the least net cost of whole users, still with free transit
        for margin in MARGINS:
            margin_mbps = margin * float(network.user_mbps.mean())
            bound, split = solve_split(network, self._costs, run.share(0.8), margin_mbps)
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
        incumbent, run = self.incumbent, self._run
        lagrangian = LagrangianBound(self._commodities, incumbent)
        lagrangian.ascend(run.share(0.6))
        root = lagrangian.root
        if root.option_costs is not None and not incumbent.proved:
            self._bound_within_limits(root.option_costs)
        restarts_left, restarting = RESTARTS, run.share(0.5)
        self._descend_from(root.open_share)
        while restarts_left and not restarting.over and not incumbent.proved:
            improved = self._descend_from(root.open_share, perturbed=True)
            restarts_left = RESTARTS if improved else restarts_left - 1
        if root.split.size > MAX_LINKING_ROWS and self._commodities.groups:
            branch_on_sites(lagrangian, incumbent, self._descend_from, run)
        if not incumbent.proved and not run.over:
            self._master.warm_start(lagrangian)

    def branch(self) -> None:
        """Branch and price is exact, whichever limits bind.

        It has none of SCIP's cuts, so a small paper's model takes turns with it, and a larger one
        takes over if GLOP fails.
        """
        network, incumbent, run = self._network, self.incumbent, self._run
        tree = BranchAndPrice(self._master, incumbent, self._descend_from)
        flows, turn_s = network.links * network.destinations, FIRST_TURN_S
        while not tree.finished and not run.over:
            tree.search(run.share(0.3).within(turn_s) if flows <= FEW_FLOWS else run)
            if not tree.finished and flows <= FEW_FLOWS:
                solve_paper_model(incumbent, run.within(2 * turn_s), SEARCH_GAP / 2)
            turn_s *= 4
        if not incumbent.proved and not run.over and flows <= SCIP_VARIABLES:
            solve_paper_model(incumbent, run, SEARCH_GAP / 2)

    def _bound_within_limits(self, tolled_costs: Floats) -> None:
        """Adds the budget and the access limits, which the Lagrangian bound leaves out."""
        network = self._network
        assignment = compact_assignment(network, tolled_costs)
        paid_in_tolls = network.install_cost * ~network.always_open
        assignment.add_cost(assignment.opened, -paid_in_tolls)
        solution = assignment.program.solve(self._run.share(0.1), gap=SEARCH_GAP)
        self.incumbent.raise_bound(solution.lower_bound)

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
        if network.for_profit or network.serves_all(homed):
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
