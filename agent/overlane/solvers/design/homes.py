"""Quick choices of homes, given what each option costs."""

import math

import numpy as np

from overlane.solvers.design.network import ROUNDING, Mask, Network, exceeds, totals
from overlane.solvers.engine.linear import Floats, Indices


def cheapest_homes(network: Network, costs: Floats) -> Mask:
    """The best homes if sites had no limits, for the users that are worth serving."""
    order = _ranked(network, costs)
    user = network.option_user[order]
    homed = np.zeros(len(costs), bool)
    homed[order[np.arange(len(order)) - np.searchsorted(user, user) < network.homes]] = True
    return _worth_serving(network, homed, costs)


def greedy_homes(network: Network, costs: Floats, usable: Mask) -> Mask:
    """Each user's cheapest options that have room. It may leave out users that must be served."""
    homed = cheapest_homes(network, costs)
    load = totals(network.option_site[homed], network.option_mbps[homed], network.sites)
    if exceeds(load, network.access_mbps).any():
        homed = _worth_serving(network, _packed(network, costs), costs)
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
    return homed & worth[network.option_user]


def _ranked(network: Network, costs: Floats) -> Indices:
    """The possible options, by user and then by cost."""
    order = np.lexsort((costs, network.option_user))
    return order[np.isfinite(costs[order])]


def _packed(network: Network, costs: Floats) -> Mask:
    """Users choose in turn, beginning with those that would lose most by a second choice."""
    order = _ranked(network, costs)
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
