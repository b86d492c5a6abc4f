"""Removes the sites and users that no best design can have.

They are often those of extreme size, such as a prohibitive site or a user that fits nowhere, and
beside them a solver would lose the other amounts in its rounding.
"""

import math

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import cheapest_homes
from overlane.solvers.design.network import Network, exceeds
from overlane.solvers.design.paths import option_costs
from overlane.solvers.design.problem import Design
from overlane.solvers.kind import Mask


def presolved(network: Network) -> Network:
    """Has the same best designs. Each removal may allow another, so they repeat."""
    while network.for_profit or math.isfinite(network.budget):
        users = _servable_users(network) if network.for_profit else np.ones(network.users, bool)
        earnings = network.revenue[users].sum() if network.for_profit else math.inf
        sites = ~exceeds(network.install_cost, min(network.budget, earnings))
        if users.all() and sites.all():
            break
        network = Network(_restricted(network.problem, sites, users))
    return network


def _servable_users(network: Network) -> Mask:
    """Those that would fit, and pay for their traffic within the budget, if they were alone."""
    fits = ~exceeds(network.option_mbps, network.intake_mbps[network.option_site])
    costs = np.where(fits, option_costs(network, network.all_sites), math.inf)
    homed = cheapest_homes(network, costs)
    user = network.option_user[homed]
    affordable = ~exceeds(totals(user, costs[homed], network.users), network.budget)
    egress_mbps = totals(network.head, network.capacity_mbps, len(network.names))[network.sites :]
    can_leave = ~exceeds(network.homes * network.demand_mbps, egress_mbps).any(axis=1)
    servable: Mask = np.isin(np.arange(network.users), user) & affordable & can_leave
    return servable


def _restricted(problem: Design, sites: Mask, users: Mask) -> Design:
    kept_sites = tuple(site for site, kept in zip(problem.sites, sites, strict=True) if kept)
    names = {site.name for site in kept_sites}
    kept_users = tuple(
        user.model_copy(update={"access": {s: c for s, c in user.access.items() if s in names}})
        for user, kept in zip(problem.users, users, strict=True)
        if kept
    )
    destinations = tuple(
        each.model_copy(update={"egress": {s: p for s, p in each.egress.items() if s in names}})
        for each in problem.destinations
    )
    links = tuple(x for x in problem.links if x.source in names and x.target in names)
    parts = {"sites": kept_sites, "users": kept_users, "links": links, "destinations": destinations}
    return problem.model_copy(update=parts)
