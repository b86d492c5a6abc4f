"""A Lagrangian bound, from relaxing the rows that link paths to open sites.

The multipliers split each site's install cost among the commodity groups, as tolls. No design pays
more in tolls than it pays to install, so the cheapest paths with tolls give a bound, whatever the
split. Exponentiated gradient ascent moves each site's tolls onto the groups that pass it, which
brings the bound within a fraction of a percent of the optimum with no linear program.
"""

import math
import time
from collections import deque

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import cheapest_homes, greedy_homes
from overlane.solvers.design.paths import Commodities, Paths
from overlane.solvers.design.solution import Incumbent
from overlane.solvers.kind import Floats, SolverRun

USUAL_ROUNDS = 80  # fewer with a handful of optional sites, and more with hundreds
FIRST_STEP, LAST_STEP = 2.5, 0.03  # the step shrinks geometrically, so that the split converges
MOMENTUM = 0.7  # of the last subgradient: damps paths that flip between two sites
MIN_SHARE = 1e-9  # from which a share can still grow back
ROUNDS_KEPT = 50  # whose paths the linear program starts with
ROUNDS_AVERAGED = 15  # for `open_share`, since one round shows only 0 or 1


class LagrangianBound:
    """Owns the multipliers, and the recent paths that warm-start column generation."""

    def __init__(self, commodities: Commodities) -> None:
        self._commodities = commodities
        network = commodities.network
        self.split = np.full((commodities.groups, network.sites), 1 / max(1, commodities.groups))
        self.open_share = np.zeros(network.sites)  # how much recent paths used each site
        self.option_costs: Floats | None = None  # tolls included
        self.paths: deque[Paths] = deque(maxlen=ROUNDS_KEPT)

    def ascend(self, incumbent: Incumbent, run: SolverRun) -> None:
        commodities, network = self._commodities, self._commodities.network
        split_cost = np.where(network.always_open, 0.0, network.install_cost)
        subgradient, average = np.zeros_like(self.split), np.zeros_like(self.split)
        optional_sites = int((~network.always_open).sum())
        rounds = max(min(USUAL_ROUNDS, 3 * optional_sites), optional_sites)
        allowed_s = run.remaining_s
        for round_ in range(rounds):
            tolls = self.split * split_cost
            trees = commodities.trees(network.lengths, network.all_sites, tolls, run)
            if trees is None or incumbent.proved:
                break
            routing = totals(commodities.option, commodities.costs(trees), len(network.option_user))
            routing[~commodities.possible] = math.inf
            self.option_costs = network.option_cost + routing
            incumbent.raise_bound(self._bound(self.option_costs))

            homed = greedy_homes(network, self.option_costs, network.always_open)
            chosen, path, arc = commodities.paths(trees, np.flatnonzero(homed[commodities.option]))
            self.paths.append((chosen, path, arc))
            subgradient *= MOMENTUM
            subgradient[commodities.group[chosen[path]], network.tail[arc]] += 1 - MOMENTUM
            average += (subgradient - average) / min(round_ + 1, ROUNDS_AVERAGED)
            self.open_share = average.max(axis=0, initial=0.0)

            # If the time limit will end the ascent, the step shrinks with the time instead.
            done = max(round_ / rounds, (time.monotonic() - run.started_at) / allowed_s)
            self.split *= np.exp(FIRST_STEP * (LAST_STEP / FIRST_STEP) ** done * subgradient)
            self.split += MIN_SHARE
            self.split /= self.split.sum(axis=0)

    def _bound(self, costs: Floats) -> float:
        network = self._commodities.network
        homed = cheapest_homes(network, costs)
        cost = network.install_cost[network.always_open].sum() + costs[homed].sum()
        return float(cost - network.revenue_of(homed) * network.for_profit)
