"""A Lagrangian bound, from relaxing the rows that link paths to open sites.

The multipliers split each site's install cost among the commodity groups, as tolls. No design pays
more in tolls than it pays to install, so the cheapest paths with tolls give a bound, whatever the
split. `tolls` looks for a good split, and the bound is always worked out here, on exact paths.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import cheapest_homes, served_shares
from overlane.solvers.design.paths import Commodities, Paths, trees_over
from overlane.solvers.design.solution import Incumbent
from overlane.solvers.design.tolls import TollBalance
from overlane.solvers.kind import Floats, Mask, SolverRun

# Of the install costs paid for each Mb/s. A lower last one gives a closer bound, but more slowly.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.15, 0.018
MAX_EXPONENT = 400  # a path's cost over the temperature; its weight underflows near 700
STAGES, STAGE_ROUNDS = 20, 7  # of the cooling at the root, with a bound after each
NODE_ROUNDS = 12  # from the tolls of the parent; more nodes gain more than further rounds
ACTIVE_SHARE = 0.002  # below which a site keeps its tolls at a node, so that rounds are quick


@dataclass(frozen=True)
class Tolled:
    """A split for some decided sites, and what it proves."""

    must_open: Mask
    may_open: Mask
    split: Floats  # by group and site
    open_share: Floats
    bound: float = -math.inf
    option_costs: Floats | None = None  # tolls included
    hops: int = 1  # the most links on a chosen path


class LagrangianBound:
    """Owns the root's split, and the recent paths that warm-start column generation."""

    def __init__(self, commodities: Commodities, incumbent: Incumbent) -> None:
        self._commodities, self._incumbent = commodities, incumbent
        self._network = network = commodities.network
        split = np.full((commodities.groups, network.sites), 1 / max(1, commodities.groups))
        self.root = Tolled(network.always_open, network.all_sites, split, np.ones(network.sites))
        self.paths: deque[Paths] = deque(maxlen=STAGES)
        distance = trees_over(network, network.all_sites).distance
        nearest = np.full(commodities.groups, math.inf)
        reach = distance[commodities.destination, commodities.start]
        np.minimum.at(nearest, commodities.group, reach)
        self._least_temperature = nearest.max(initial=0.0) / MAX_EXPONENT

    def ascend(self, run: SolverRun) -> None:
        """Cools the root's tolls, and raises the incumbent's bound."""
        network, incumbent = self._network, self._incumbent
        stages = min(STAGES, 1 + int((~network.always_open).sum())) * bool(self._commodities.groups)
        self.root = state = self._priced(self.root, run)
        for share in np.geomspace(FIRST_TEMPERATURE, LAST_TEMPERATURE, stages):
            incumbent.raise_bound(self.root.bound)
            if incumbent.proved or run.over:
                return
            state = self._balanced(state, network.all_sites, share, STAGE_ROUNDS, run)
            self.root = max(state, self.root, key=lambda each: each.bound)
        self.root = replace(self.root, open_share=state.open_share)
        incumbent.raise_bound(self.root.bound)

    def deciding(self, parent: Tolled, site: int, opened: bool, run: SolverRun) -> Tolled:
        must_open, may_open = parent.must_open.copy(), parent.may_open.copy()
        must_open[site] = may_open[site] = opened
        child = replace(parent, must_open=must_open, may_open=may_open)
        active = may_open & (parent.open_share >= ACTIVE_SHARE)
        child = self._balanced(child, active, LAST_TEMPERATURE, NODE_ROUNDS, run)
        return replace(child, bound=max(child.bound, parent.bound))

    def _balanced(
        self, state: Tolled, active: Mask, share: float, rounds: int, run: SolverRun
    ) -> Tolled:
        network, design = self._network, self._incumbent.design
        optional_cost = network.install_cost * ~network.always_open
        paid = optional_cost @ design.installed if design else 0.0
        paid = paid or float(np.median(optional_cost[~network.always_open]))
        temperature = max(share * paid / network.user_mbps.sum(), self._least_temperature)
        balance = TollBalance(self._commodities, active, state.must_open, temperature, state.hops)
        split, open_share = balance.run(state.split, rounds, run)
        return self._priced(replace(state, split=split, open_share=open_share), run)

    def _priced(self, state: Tolled, run: SolverRun) -> Tolled:
        commodities, network = self._commodities, self._network
        tolls = state.split * (network.install_cost * ~state.must_open)
        if (trees := commodities.trees(network.lengths, state.may_open, tolls, run)) is None:
            return replace(state, bound=-math.inf)
        routing = totals(commodities.option, commodities.costs(trees), len(network.option_user))
        possible = commodities.possible & state.may_open[network.option_site]
        costs = np.where(possible, network.option_cost + routing, math.inf)
        homed = cheapest_homes(network, costs)
        if not network.for_profit and not network.serves_all(homed):
            return replace(state, bound=math.inf)

        users = network.option_user[homed]
        fixed_cost = float(network.install_cost[state.must_open].sum())
        user_cost = totals(users, costs[homed], network.users)
        if network.for_profit:
            user_cost += network.revenue * (np.bincount(users, minlength=network.users) == 0)
        served, _ = served_shares(network, user_cost, network.budget - fixed_cost)
        bound = fixed_cost + float((user_cost - network.revenue * network.for_profit) @ served)

        chosen, path, arc = commodities.paths(trees, np.flatnonzero(homed[commodities.option]))
        self.paths.append((chosen, path, arc))
        open_share = state.open_share.copy()
        passed = network.tail[arc]
        open_share[passed] = np.maximum(open_share[passed], ACTIVE_SHARE)
        hops = max(1, int(np.bincount(path).max(initial=0)) - 1)
        return replace(state, open_share=open_share, bound=bound, option_costs=costs, hops=hops)
