"""Gives each user of a relaxed design one whole home: a generalised assignment problem.

Users shift and swap between sites to lower their cost plus a penalty on each site's overload. A
site's penalty rises while it stays overloaded, which pushes the excess on to sites with room.
"""

import math

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.network import ROUNDING, Network
from overlane.solvers.design.split_relaxation import SplitDesign
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

PENALTY_GROWTH = 1.3  # at most, at each local minimum; more finds room sooner, but at a higher cost
PENALTY_DECAY = 0.2  # once all fit, so that cheaper homes are tried again
MAX_PENALTY_RATIO = 1e6  # between two sites, so that rounding errors never look like gains
PATIENCE = 300  # local minima in a row with no better assignment, before the search gives up


def round_homes(network: Network, costs: Floats, split: SplitDesign, run: SolverRun) -> Mask | None:
    """One open site for each user served, within every access limit. None if none was found."""
    cost = _by_site(network, np.where(split.opened[network.option_site], costs, math.inf))
    return _fitted(network, cost, _first_homes(network, cost, split), PATIENCE, run)


def round_shares(
    network: Network, costs: Floats, shares: Floats, patience: int, run: SolverRun
) -> Mask | None:
    """The same, from each option's share. Only options of finite cost are used."""
    cost = _by_site(network, costs)
    share = np.zeros(cost.shape)
    share[network.option_user, network.option_site] = shares
    share[:, -1] = 1 - share.sum(axis=1)
    first = np.lexsort((cost, -share, np.isinf(cost)))[:, 0]
    return _fitted(network, cost, first, patience, run)


def _by_site(network: Network, costs: Floats) -> Floats:
    """By user and site. The last column stands for not being served, which loses the revenue."""
    cost = np.full((network.users, network.sites + 1), math.inf)
    cost[network.option_user, network.option_site] = costs
    if network.for_profit:
        cost[:, -1] = network.revenue
    return cost


def _fitted(
    network: Network, cost: Floats, first: Indices, patience: int, run: SolverRun
) -> Mask | None:
    possible = np.isfinite(cost)
    if not possible.any(axis=1).all():
        return None
    limit_mbps = np.append(network.intake_mbps * (1 + ROUNDING / 2), math.inf)
    search = _PenaltySearch(cost, network.user_mbps, limit_mbps, first)
    total = network.install_cost @ possible[:, :-1].any(axis=0) + cost[search.users, first].sum()
    home = search.solve((total or 1) / (network.user_mbps.sum() or 1), patience, run)
    return None if home is None else home[network.option_user] == network.option_site


def _first_homes(network: Network, cost: Floats, split: SplitDesign) -> Indices:
    """The largest user first, each goes where most of its class's share is still unfilled."""
    unserved_mbps = totals(split.class_of, network.user_mbps, len(split.mbps)) - split.mbps.sum(1)
    left_mbps = np.column_stack([split.mbps, unserved_mbps])
    home = np.zeros(network.users, np.intp)
    for user in np.argsort(-network.user_mbps, kind="stable"):
        left = left_mbps[split.class_of[user]]
        home[user] = np.where(np.isfinite(cost[user]), left, -math.inf).argmax()
        left[home[user]] -= network.user_mbps[user]
    return home


class _PenaltySearch:
    """Owns each user's home, and the loads that follow from them."""

    def __init__(self, cost: Floats, mbps: Floats, limit_mbps: Floats, home: Indices) -> None:
        self.home, self.users = home, np.arange(len(home))
        self._cost, self._mbps, self._limit_mbps = cost, mbps, limit_mbps

    def solve(self, first_penalty: float, patience: int, run: SolverRun) -> Indices | None:
        """The cheapest homes that it finds with no overload. A penalty is for each Mb/s."""
        random = np.random.default_rng(run.seed)
        penalty = np.full(len(self._limit_mbps), first_penalty)
        least_cost = self._cost.min(axis=1).sum()
        best, best_cost, stalled = None, math.inf, 0
        unsettled = set(self.home.tolist())
        while stalled < patience and best_cost > least_cost and not run.over:
            while unsettled and not run.over:
                unsettled.update(self._improve(unsettled.pop(), penalty))
            stalled += 1
            if len(overloaded := np.flatnonzero(self._excess_mbps() > 0)):
                penalty[overloaded] *= random.uniform(1, PENALTY_GROWTH, len(overloaded))
                penalty = np.maximum(penalty, penalty.max() / MAX_PENALTY_RATIO)
                unsettled = set(overloaded.tolist())
                continue
            if (cost := self._cost[self.users, self.home].sum()) < best_cost:
                best, best_cost, stalled = self.home.copy(), cost, 0
            penalty *= PENALTY_DECAY
            unsettled = set(self.home.tolist())
        return best

    def _excess_mbps(self) -> Floats:
        return totals(self.home, self._mbps, len(self._limit_mbps)) - self._limit_mbps

    def _improve(self, site: int, penalty: Floats) -> tuple[int, ...]:
        """Makes the best shift or swap of one of a site's users. Returns the sites that changed."""
        home, cost, excess = self.home, self._cost, self._excess_mbps()
        here = np.flatnonzero(home == site)
        if not len(here):
            return ()
        # A shift is a swap with nobody, so each site that it could go to gets an empty partner.
        targets = np.isfinite(cost[here].min(axis=0))
        targets[site] = False
        partners = np.flatnonzero(targets[home] & np.isfinite(cost[:, site]))
        to = np.append(home[partners], np.flatnonzero(targets))
        if not len(to):
            return ()
        back_mbps, back_cost = np.zeros(len(to)), np.zeros(len(to))
        back_mbps[: len(partners)] = self._mbps[partners]
        back_cost[: len(partners)] = cost[partners, site] - cost[partners, home[partners]]
        moved_mbps = self._mbps[here, None] - back_mbps
        paid = penalty * np.maximum(excess, 0)
        change = cost[here][:, to] - cost[here, site, None] + (back_cost - paid[site] - paid[to])
        change += penalty[site] * np.maximum(excess[site] - moved_mbps, 0)
        change += penalty[to] * np.maximum(excess[to] + moved_mbps, 0)
        i, j = divmod(int(change.argmin()), len(to))
        if change[i, j] >= -ROUNDING * (paid[site] + paid[to[j]] + cost[here[i], site]):
            return ()
        home[here[i]] = to[j]
        if j < len(partners):
            home[partners[j]] = site
        return site, int(to[j])
