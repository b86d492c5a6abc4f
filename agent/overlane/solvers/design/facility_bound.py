"""A Lagrangian bound on the assignment, from relaxing the rows that give each user its homes.

Each user offers a multiplier for a home, and each site solves a knapsack for the users that it
gains most from. Because users stay whole there, the bound is above that of any linear relaxation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import served_shares
from overlane.solvers.design.knapsack import PADDING, Packing, pack
from overlane.solvers.design.network import ROUNDING, Network, exceeds
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

STEP_DECAY, PATIENCE = 0.6, 5  # Polyak's step shrinks after this many rounds with no better bound
MIN_PROGRESS = 0.01  # of what a step aims for: less does not count as a better bound
MOMENTUM = 0.8  # of the last direction: damps users that flip between two sites
# Of all the multipliers: how far above the bound a step aims, if the cutoff is too near or too far.
NEAREST_AIM, FARTHEST_AIM = 1e-4, 0.05
MAX_ROUNDS = 400  # the bound of an infeasible subproblem rises for ever
ROUNDS_AVERAGED = 20  # for the shares, since one round shows only 0 or 1
WEIGHTLESS = 1e-15  # of all demand: the weight of a user with none


@dataclass(frozen=True)
class Subproblem:
    """The designs that one node of the search still allows."""

    must_open: Mask
    may_open: Mask
    count: tuple[int, int]  # the fewest and the most open sites
    options: Mask

    @property
    def undecided(self) -> Mask:
        return self.may_open & ~self.must_open

    def deciding(self, site: int, opened: bool) -> "Subproblem":
        must_open, may_open = self.must_open.copy(), self.may_open.copy()
        must_open[site] = may_open[site] = opened
        return replace(self, must_open=must_open, may_open=may_open)

    def ruling_out(self, dual: "Dual", cutoff: float) -> "Subproblem":
        """Without the choices that would raise the bound to the cutoff."""
        if_closed, if_open = dual.if_site >= cutoff
        options = self.options & (dual.if_option < cutoff)
        return Subproblem(self.must_open | if_closed, self.may_open & ~if_open, self.count, options)


@dataclass(frozen=True)
class Dual:
    """The best multipliers of an ascent, and what they prove about each site and option."""

    bound: float
    multipliers: Floats
    open_share: Floats  # by site: how often the last rounds opened it
    home_share: Floats  # by option
    if_site: Floats  # the bound if each site is closed, and if it is open
    if_option: Floats  # the bound if each option is chosen


def first_multipliers(network: Network, costs: Floats) -> Floats:
    """Each user's cheapest home, with its share of a full site's install cost."""
    site = network.option_site
    offered_mbps = totals(site, network.option_mbps, network.sites)
    full_mbps = np.minimum(network.intake_mbps, offered_mbps)[site]
    share = network.option_mbps / np.where(full_mbps > 0, full_mbps, 1)
    least = np.full(network.users, math.inf)
    np.minimum.at(least, network.option_user, costs + share * network.install_cost[site])
    return np.where(np.isfinite(least), least, network.revenue)


class FacilityBound:
    """Holds one subproblem as a table, with a row of options for each site that may open."""

    def __init__(self, network: Network, costs: Floats, part: Subproblem) -> None:
        self._network, self._sites = network, np.flatnonzero(part.may_open)
        options = np.flatnonzero(part.options & part.may_open[network.option_site])
        self._options = options = options[network.option_site[options].argsort(kind="stable")]
        row = np.searchsorted(self._sites, network.option_site[options])
        column = np.arange(len(row)) - np.searchsorted(row, row)
        shape = len(self._sites), column.max(initial=0) + 1 + PADDING
        self._cell = row * shape[1] + column
        least_mbps = WEIGHTLESS * (network.user_mbps.sum() or 1)
        self._user: Indices = np.zeros(shape, np.intp)
        self._cost, self._mbps = np.full(shape, math.inf), np.full(shape, least_mbps)
        self._user.put(self._cell, network.option_user[options])
        self._cost.put(self._cell, costs[options])
        self._mbps.put(self._cell, np.maximum(network.option_mbps[options], least_mbps))
        limit_mbps = np.minimum(network.intake_mbps[self._sites], self._mbps.sum(axis=1))
        self._limit_mbps = limit_mbps * (1 + ROUNDING) + least_mbps * shape[1]
        self._install_cost = network.install_cost[self._sites]
        self._fixed = part.must_open[self._sites]
        self._free = np.flatnonzero(~self._fixed)
        fixed = int(self._fixed.sum())
        self._fewest = max(part.count[0] - fixed, self._fewest_that_fit())
        self._most = min(part.count[1] - fixed, len(self._free))

    @property
    def infeasible(self) -> bool:
        network = self._network
        homes = np.bincount(network.option_user[self._options], minlength=network.users)
        homeless = not network.for_profit and bool((homes < network.homes).any())
        return homeless or self._fewest > self._most

    def ascend(self, multipliers: Floats, cutoff: float, last_step: float, run: SolverRun) -> Dual:
        """Subgradient ascent, until the bound reaches the cutoff or the step has shrunk."""
        network = self._network
        step, stalled, rounds = 1.0, 0, 0
        best, best_multipliers = -math.inf, multipliers
        scale = network.homes * float(abs(multipliers).sum()) or 1.0
        direction = np.zeros(network.users)
        open_share, home_share = np.zeros(len(self._sites)), np.zeros(self._cost.shape)
        while True:
            bound, packing, opened, served, slope = self._solve(multipliers)
            rounds, stalled = rounds + 1, stalled + 1
            aim = min(max(cutoff - max(best, bound), NEAREST_AIM * scale), FARTHEST_AIM * scale)
            if bound > best:
                stalled *= bound - best <= MIN_PROGRESS * step * aim
                best, best_multipliers = bound, multipliers
            if stalled >= PATIENCE or rounds > MAX_ROUNDS:
                step, stalled = step * STEP_DECAY, 0
            homed = packing.taken * opened[:, None]
            weight = 1 / min(rounds, ROUNDS_AVERAGED)
            open_share += weight * (opened - open_share)
            home_share += weight * (homed - home_share)
            homes = totals(self._user.ravel(), homed.ravel(), network.users)
            missing = network.homes * served - homes
            if best >= cutoff or step < last_step or not missing.any() or run.over:
                return self._dual(best_multipliers, open_share, home_share)
            direction = missing + MOMENTUM * direction
            length = step * (best + 2 * aim - bound) / slope / max(float(direction @ direction), 1)
            multipliers = multipliers + length * direction

    def _fewest_that_fit(self) -> int:
        """Of the undecided sites. One more than there are, if even all are too small."""
        network = self._network
        wanted_mbps = network.homes * network.user_mbps.sum() * (not network.for_profit)
        largest_first = np.sort(self._limit_mbps[self._free])[::-1]
        room_mbps = np.append(self._limit_mbps[self._fixed].sum(), largest_first).cumsum()
        return int(exceeds(wanted_mbps, room_mbps).sum())

    def _solve(self, multipliers: Floats) -> tuple[float, Packing, Mask, Floats, float]:
        """The Lagrangian's value, the sites' users, the open sites, and `served_shares`."""
        network = self._network
        packing = pack(multipliers.take(self._user) - self._cost, self._mbps, self._limit_mbps)
        net_cost = self._install_cost - packing.value
        free_cost = net_cost[self._free]
        opened = self._fixed.copy()
        opened[self._free[free_cost.argsort()[: self._count(free_cost)]]] = True
        of_sites, offers = float(net_cost @ opened), network.homes * multipliers
        served, slope = served_shares(network, offers, network.budget - of_sites)
        bound = of_sites + float((offers - network.revenue * network.for_profit) @ served)
        return bound, packing, opened, served, slope

    def _count(self, free_cost: Floats) -> int:
        return min(max(int((free_cost < 0).sum()), self._fewest), self._most)

    def _dual(self, multipliers: Floats, open_share: Floats, home_share: Floats) -> Dual:
        network, options = self._network, self._options
        bound, packing, opened, *_ = self._solve(multipliers)
        site_penalty = self._site_penalties(self._install_cost - packing.value, opened)
        profit = multipliers.take(self._user) - self._cost
        option_penalty = self._option_penalties(profit, packing) + site_penalty[1, :, None]
        dual = Dual(
            bound,
            multipliers,
            open_share=totals(self._sites, open_share, network.sites),
            home_share=totals(options, home_share.take(self._cell), len(network.option_user)),
            if_site=np.repeat([[bound], [math.inf]], network.sites, axis=1),
            if_option=np.full(len(network.option_user), math.inf),
        )
        dual.if_site[:, self._sites] = bound + site_penalty
        dual.if_option[options] = bound + option_penalty.take(self._cell)
        return dual

    def _site_penalties(self, net_cost: Floats, opened: Mask) -> Floats:
        """What closing and opening each site adds, if another may change the opposite way."""
        count = self._count(net_cost[self._free])
        ranked = np.concatenate([[-math.inf], np.sort(net_cost[self._free]), [math.inf]])
        added = min(ranked[count + 1], 0 if count > self._fewest else math.inf)
        removed = max(ranked[count], 0 if count < self._most else -math.inf)
        closing = np.where(self._fixed, math.inf, (added - net_cost))
        return np.array([np.where(opened, closing, 0), np.where(opened, 0, net_cost - removed)])

    def _option_penalties(self, profit: Floats, packing: Packing) -> Floats:
        """What a site loses by taking each user, by the dual of its linear relaxation."""
        reduced = profit - packing.price[:, None] * self._mbps
        linear = packing.price * self._limit_mbps + np.maximum(reduced, 0).sum(axis=1)
        penalty: Floats = np.maximum(-reduced - (linear - packing.value)[:, None], -profit)
        return np.maximum(penalty, 0)
