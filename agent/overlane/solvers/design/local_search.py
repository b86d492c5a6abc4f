"""Local search over which sites may be used."""

from collections.abc import Iterator

import numpy as np

from overlane.solvers.design.assignment import greedy_homes
from overlane.solvers.design.network import Network
from overlane.solvers.design.paths import option_costs
from overlane.solvers.kind import Floats, Mask, SolverRun

ROUNDING_THRESHOLDS = (0.5, 0.3, 0.1, 0.01, 0.0)  # the last opens every site, as a fallback

Score = tuple[int, float]  # users that must be served and are not, then the net cost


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
