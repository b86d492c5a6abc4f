"""The exact method that uses the structure. Each stage runs only if the last left a gap."""

import math
from functools import cached_property

import numpy as np

from overlane.solvers.contract import Run
from overlane.solvers.design.branching import Tree
from overlane.solvers.design.choices import compact_choices
from overlane.solvers.design.local_search import LocalSearch, greedy_homes
from overlane.solvers.design.master import Master
from overlane.solvers.design.network import Mask, Network
from overlane.solvers.design.paths import option_costs, route_cheapest
from overlane.solvers.design.plan import SEARCH_GAP, Best
from overlane.solvers.engine.linear import Floats


def solve_by_structure(network: Network, run: Run) -> Best:
    search = _Search(network, run)
    for stage in (search.assign, search.improve, search.branch):
        if not search.best.settled and not run.over:
            stage()
    return search.best


class Part(Run):
    """A share of the time that a run has left."""

    def __init__(self, whole: Run, share: float) -> None:
        super().__init__(whole.remaining_s * share, whole.seed)
        self._whole = whole

    @property
    def remaining_s(self) -> float:
        return min(super().remaining_s, self._whole.remaining_s)


class _Search:
    def __init__(self, network: Network, run: Run) -> None:
        self._network, self._run = network, run
        self.best = Best(network, run)
        self._everywhere = self._promising = np.ones(network.sites, bool)
        self._costs = option_costs(network, self._everywhere)
        self._try_sites(self._everywhere)  # an answer for even the shortest time limit

    @cached_property
    def _master(self) -> Master:
        return Master(self._network, self._run)

    @cached_property
    def _local_search(self) -> LocalSearch:
        return LocalSearch(self._network, self._run.seed)

    def assign(self) -> None:
        """As if links were never full and passing through a site were free.

        That leaves a small assignment problem, whose optimum is a bound. It is the answer if the
        cheapest paths fit and pass no site that is not paid for, as is usual in FC-UAR and PM-UAR.
        """
        network = self._network
        choices = compact_choices(network, self._costs)
        program = choices.program
        wanted = program.variables(network.destinations)
        user, destination = np.nonzero(network.demand_mbps * network.for_profit)
        program.constrain((wanted[destination], 1), (choices.served[user], -1), lower=0)
        program.lower[wanted] = network.demand_mbps.any(axis=0) & (not network.for_profit)
        has_egress = program.constrain((wanted, -1), lower=0)
        egresses = slice(network.links, None)
        program.add(
            has_egress[network.head[egresses] - network.sites],
            choices.opened[network.tail[egresses]],
        )

        share = 0.7 if network.given.all() else 0.1
        solution = program.solve(Part(self._run, share), gap=SEARCH_GAP)
        self.best.raise_bound(math.inf if solution.status == "infeasible" else solution.bound)
        if solution.found:
            homed = solution.values[choices.homed] > 0.5
            self._promising = solution.values[choices.opened] > 0.5
            self._try(homed, self._promising)
            if not self.best.settled and not network.given.all():
                self._try(homed, self._everywhere)

    def improve(self) -> None:
        self._descend_from(self._promising)

    def branch(self) -> None:
        def inspire(openness: Floats) -> None:
            self._descend_from(openness >= 0.5)

        Tree(self._master, self.best, inspire).search(self._run)

    def _descend_from(self, usable: Mask) -> None:
        usable = self._local_search.descend(usable, Part(self._run, 0.25))
        if self._local_search.score(usable) < (0, self.best.cutoff):
            self._try_sites(usable)

    def _try_sites(self, usable: Mask) -> None:
        network = self._network
        homed = greedy_homes(network, option_costs(network, usable), usable)
        if network.for_profit or homed.sum() == network.users * network.homes:
            self._try(homed, usable)

    def _try(self, homed: Mask, usable: Mask) -> None:
        plan = route_cheapest(self._network, homed, usable)
        self.best.offer(plan or self._master.route(homed, usable))
