"""Removes the sites, links, homes and users that no best design can have.

They are often those of extreme size, such as a prohibitive site or a user that fits nowhere, and
beside them a solver would lose the other amounts in its rounding.
"""

import math
from itertools import compress

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import cheapest_homes
from overlane.solvers.design.network import Network, exceeds
from overlane.solvers.design.paths import option_costs
from overlane.solvers.design.problem import Design
from overlane.solvers.design.solution import SOLVER_TOLERANCE
from overlane.solvers.kind import Mask


def presolved(network: Network) -> Network:
    """Has the same best designs. Each removal may allow another, so they repeat."""
    while network.for_profit or math.isfinite(network.budget):
        users = _servable_users(network) if network.for_profit else np.ones(network.users, bool)
        earnings = network.revenue[users].sum() if network.for_profit else math.inf
        most = min(network.budget, earnings)  # that a best design can cost
        sites = ~exceeds(network.install_cost, most)
        options = ~exceeds(network.option_cost, most) & sites[network.option_site]
        least_mbps = network.demand_mbps[network.demand_mbps > 0].min(initial=1.0)
        arcs = network.arc_cost * (SOLVER_TOLERANCE * least_mbps) <= most
        if users.all() and sites.all() and options.all() and arcs.all():
            break
        present = np.append(sites, np.ones(network.destinations, bool))
        arcs &= present[network.tail] & present[network.head]
        network = Network(_restricted(network.problem, sites, arcs, users, options))
    return network


def _servable_users(network: Network) -> Mask:
    """Those that would fit, and pay for their traffic within the budget, if they were alone."""
    costs = np.where(network.fitting_options(), option_costs(network, network.all_sites), math.inf)
    homed = cheapest_homes(network, costs)
    user = network.option_user[homed]
    affordable = ~exceeds(totals(user, costs[homed], network.users), network.budget)
    egress_mbps = totals(network.head, network.capacity_mbps, len(network.names))[network.sites :]
    can_leave = ~exceeds(network.homes * network.demand_mbps, egress_mbps).any(axis=1)
    servable: Mask = np.isin(np.arange(network.users), user) & affordable & can_leave
    return servable


def _restricted(problem: Design, sites: Mask, arcs: Mask, users: Mask, options: Mask) -> Design:
    """The masks are in the order of `Network`: links, and then each destination's egresses."""
    arc_kept, option_kept = iter(arcs), iter(options)
    links = tuple(link for link in problem.links if next(arc_kept))
    destinations = tuple(
        each.model_copy(update={"egress": {s: p for s, p in each.egress.items() if next(arc_kept)}})
        for each in problem.destinations
    )
    with_access = [
        user.model_copy(
            update={"access": {s: c for s, c in user.access.items() if next(option_kept)}}
        )
        for user in problem.users
    ]
    parts = {
        "sites": tuple(compress(problem.sites, sites)),
        "users": tuple(compress(with_access, users)),
    }
    return problem.model_copy(update=parts | {"links": links, "destinations": destinations})
