"""Good sets of sites, found by opening, closing and swapping one at a time.

It reckons with access limits and the budget, but not with full links: routing has the last word.
"""

import math
from collections.abc import Iterator

import numpy as np

from overlane.solvers.contract import Run
from overlane.solvers.design.network import ROUNDING, Mask, Network, exceeds, totals
from overlane.solvers.design.paths import option_costs
from overlane.solvers.engine.linear import Floats, Indices

Score = tuple[int, float]  # users that must be served and are not, then the loss


class LocalSearch:
    def __init__(self, network: Network, seed: int) -> None:
        self._network = network
        self._random = np.random.default_rng(seed)
        self._scores: dict[bytes, Score] = {}
        serves = np.zeros((network.sites, network.users))
        serves[network.option_site, network.option_user] = 1
        serves = np.hstack([serves, np.isfinite(network.lengths[:, network.sites :])])
        self._rivals = serves @ serves.T > 0  # they share a user or a destination

    def descend(self, usable: Mask, run: Run) -> Mask:
        usable = usable | self._network.given
        improved = True
        while improved:
            improved = False
            for site in self._random.permutation(np.flatnonzero(~self._network.given)):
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
            loss = float(network.install_cost[usable].sum() + costs[homed].sum())
            if network.for_profit:
                self._scores[key] = 0, loss - float(network.revenue[served].sum())
            else:
                self._scores[key] = network.users - len(served), loss
        return self._scores[key]

    def _neighbours(self, usable: Mask, site: int) -> Iterator[Mask]:
        flipped = usable.copy()
        flipped[site] = not usable[site]
        yield flipped
        if usable[site]:
            for rival in np.flatnonzero(self._rivals[site] & ~usable):
                swapped = flipped.copy()
                swapped[rival] = True
                yield swapped


def greedy_homes(network: Network, costs: Floats, usable: Mask) -> Mask:
    """Each user's cheapest options that have room. It may leave out users that must be served."""
    order = np.lexsort((costs, network.option_user))
    order = order[np.isfinite(costs[order])]
    user = network.option_user[order]
    homed = np.zeros(len(costs), bool)
    homed[order[np.arange(len(order)) - np.searchsorted(user, user) < network.homes]] = True
    homed &= _worth_serving(network, homed, costs)[network.option_user]
    load = totals(network.option_site[homed], network.option_mbps[homed], network.sites)
    if exceeds(load, network.access_mbps).any():
        homed = _packed(network, costs, order)
        homed &= _worth_serving(network, homed, costs)[network.option_user]
    if network.for_profit and math.isfinite(network.budget):
        cost = totals(network.option_user[homed], costs[homed], network.users)
        by_return = np.argsort(cost / np.maximum(network.revenue, ROUNDING))
        left = network.budget - network.install_cost[usable].sum()
        homed &= np.isin(network.option_user, by_return[cost[by_return].cumsum() <= left])
    return homed


def _worth_serving(network: Network, homed: Mask, costs: Floats) -> Mask:
    users = network.option_user[homed]
    worth: Mask = np.bincount(users, minlength=network.users) == network.homes
    if network.for_profit:
        worth &= totals(users, costs[homed], network.users) < network.revenue
    return worth


def _packed(network: Network, costs: Floats, order: Indices) -> Mask:
    """Users choose in turn, beginning with those that would lose most by a second choice."""
    options: dict[int, list[int]] = {}
    for user, option in zip(network.option_user[order].tolist(), order.tolist(), strict=True):
        options.setdefault(user, []).append(option)
    homes, site_of, cost = network.homes, network.option_site.tolist(), costs.tolist()

    def regret(user: int) -> float:
        ranked = [cost[option] for option in options[user][: homes + 1]]
        fallback = sum(ranked[1:]) if len(ranked) > homes else math.inf
        limit = float(network.revenue[user]) if network.for_profit else math.inf
        return float(min(fallback, limit) - sum(ranked[:homes]))

    room = (network.access_mbps * (1 + ROUNDING)).tolist()
    homed = np.zeros(len(costs), bool)
    for user in sorted(options, key=regret, reverse=True):
        mbps = float(network.user_mbps[user])
        fitting = [option for option in options[user] if room[site_of[option]] >= mbps][:homes]
        for option in fitting if len(fitting) == homes else ():
            room[site_of[option]] -= mbps
            homed[option] = True
    return homed
