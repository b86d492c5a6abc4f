"""Balances the tolls of the Lagrangian bound, by smoothing it.

Each group spreads over all walks of a few links, with weights that fall exponentially with their
cost over a temperature. Sums over walks are then matrix products, which take a fraction of the time
of shortest paths. At the best split, all groups that pay a toll at a site pass it equally often, so
each round raises the tolls of those that pass it most, as in Sinkhorn's matrix scaling.
"""

import math

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import served_shares
from overlane.solvers.design.paths import Commodities
from overlane.solvers.kind import Floats, Mask, SolverRun

DAMPING = 0.3  # a path has about three sites, whose tolls all move at once
MOMENTUM = 0.8  # of the last change; at 0.9 the tolls begin to oscillate
MIN_SHARE, MAX_SHARE = 3e-4, 0.999  # of a group at a site; they limit the length of a step
MAX_TOLL = 120  # temperatures: so that the weight of a path with several does not underflow
TINY = 1e-250  # a weight that can still be divided by
FIRST_NEWTON_STEPS, NEWTON_STEPS = 8, 2  # to make a site's tolls add up to its install cost


class TollBalance:
    """Holds the weights of the arcs among the active sites. Tolls are in temperatures per Mb/s."""

    def __init__(
        self, commodities: Commodities, active: Mask, must_open: Mask, temperature: float, hops: int
    ) -> None:
        self._network = network = commodities.network
        self._sites = sites = np.flatnonzero(active)
        self._must_open, self._temperature, self._hops = must_open, temperature, hops
        self._mbps = commodities.group_mbps
        weights = np.exp(-network.lengths[sites] / temperature)
        weights[weights < 1e-100] = 0  # subnormal products are very slow
        self._link = np.ascontiguousarray(weights[:, sites])
        self._egress = weights[:, network.sites :].T[commodities.group_destination]
        here = active[commodities.start]
        column = np.searchsorted(sites, commodities.start[here])
        self._start = commodities.group[here] * len(sites) + column
        self._option, self._start_mbps = commodities.option[here], commodities.mbps[here]
        possible = commodities.possible & active[network.option_site]
        self._access_cost = np.where(possible, network.option_cost, math.inf)

    def run(self, split: Floats, rounds: int, run: SolverRun) -> tuple[Floats, Floats]:
        """A better split of the install costs, and the share of each site that it leaves open."""
        network, sites, mbps = self._network, self._sites, self._mbps
        due = (network.install_cost * ~self._must_open)[sites] / self._temperature
        last = tolls = split[:, sites] * due / mbps[:, None]
        passing, level = np.ones(tolls.shape), np.zeros(len(sites))
        for round_ in range(rounds):
            if run.over:
                break
            ahead, last = tolls + MOMENTUM * (tolls - last), tolls
            passing = self._passing(ahead).clip(MIN_SHARE, MAX_SHARE)
            wanted = ahead + DAMPING * np.log(passing / (1 - passing))
            for _ in range(NEWTON_STEPS if round_ else FIRST_NEWTON_STEPS):
                tolls = np.maximum(wanted - level, 0)
                level += (mbps @ tolls - due) / np.maximum(mbps @ (tolls > 0), mbps.min())
            tolls = np.maximum(wanted - level, 0) * (due > 0)
        paid = tolls * mbps[:, None] + TINY
        paid /= paid.sum(axis=0)
        split = split.copy()
        split[:, sites] = paid
        open_share = totals(sites, (paid * passing).sum(axis=0), network.sites)
        return split, np.where(self._must_open, 1.0, open_share)

    def _passing(self, tolls: Floats) -> Floats:
        """By group and site: the share of the group that passes the site."""
        through = np.exp(-tolls.clip(0, MAX_TOLL))
        onward = through * self._egress  # the weight of all walks from each site
        for _ in range(self._hops):
            onward = through * (onward @ self._link.T + self._egress)
        weight = onward.take(self._start) + TINY
        routing = -self._temperature * self._start_mbps * np.log(weight)
        costs = self._access_cost + totals(self._option, routing, len(self._access_cost))
        entering = np.zeros(tolls.shape)
        entering.put(self._start, self._home_shares(costs)[self._option] / weight)
        arriving = entering
        for _ in range(self._hops):
            arriving = entering + (arriving * through) @ self._link
        passing: Floats = arriving * onward
        return passing

    def _home_shares(self, costs: Floats) -> Floats:
        """A smooth `cheapest_homes`: each option is set against the one that it would replace."""
        network, user, homes = self._network, self._network.option_user, self._network.homes
        order = np.lexsort((costs, user))
        rank = np.arange(len(user)) - np.searchsorted(user, user)
        ranked = np.full((network.users, homes + 1), math.inf)
        ranked[user[rank <= homes], rank[rank <= homes]] = costs[order[rank <= homes]]
        last_in, first_out = ranked[user, homes - 1], ranked[user, homes]
        width = self._temperature * np.where(network.user_mbps > 0, network.user_mbps, 1)
        rival = np.where(costs <= last_in, first_out, last_in)
        lead = np.subtract(rival, costs, out=np.full(len(user), -math.inf), where=costs < math.inf)
        share = _logistic(lead / width[user])
        share *= homes / (totals(user, share, network.users) + TINY)[user]
        if network.for_profit:
            user_cost = np.minimum(ranked[:, :homes].sum(axis=1), 2 * network.revenue + 50 * width)
            budget = network.budget - network.install_cost[self._must_open].sum()
            _, slope = served_shares(network, user_cost, budget)
            share *= _logistic((network.revenue / slope - user_cost) / width)[user]
        return share


def _logistic(x: Floats) -> Floats:
    """SciPy's `expit` would add its import to every solve."""
    share: Floats = 1 / (1 + np.exp(np.minimum(-x, 700)))
    return share
