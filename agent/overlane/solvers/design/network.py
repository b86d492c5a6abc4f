"""A problem as arrays, which is what every method works on."""

import copy
import math
from functools import cached_property

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.problem import Design, Pipe
from overlane.solvers.kind import Floats, Indices, Mask, or_infinity

ROUNDING = 1e-9  # relative: what adding up floats may put a load above its limit


class Network:
    """Holds the problem by index. Sites are nodes 0 to n - 1, and destinations follow them.

    Links and egresses are both arcs. An option is a user with one site that it can reach.
    """

    def __init__(self, problem: Design) -> None:
        self.problem = problem
        self.homes = problem.homes
        self.for_profit = problem.goal == "max-profit"
        self.budget = or_infinity(problem.budget)
        self.sites = len(problem.sites)
        self.users = len(problem.users)
        self.destinations = len(problem.destinations)
        self.names = [node.name for node in problem.sites] + [d.name for d in problem.destinations]
        site_at = {site.name: j for j, site in enumerate(problem.sites)}
        destination_at = {destination.name: k for k, destination in enumerate(problem.destinations)}

        self.all_sites: Mask = np.ones(self.sites, bool)
        self.install_cost = np.array([site.install_cost for site in problem.sites], float)
        self.access_mbps = np.array([or_infinity(s.access_mbps) for s in problem.sites], float)

        tails = [site_at[link.source] for link in problem.links]
        heads = [site_at[link.target] for link in problem.links]
        arcs: list[Pipe] = list(problem.links)
        for k, destination in enumerate(problem.destinations):
            tails += [site_at[name] for name in destination.egress]
            heads += [self.sites + k] * len(destination.egress)
            arcs += destination.egress.values()
        self.links = len(problem.links)  # they are the first arcs
        self.tail: Indices = np.array(tails, np.intp)
        self.head: Indices = np.array(heads, np.intp)
        self.arc_cost = np.array([arc.cost for arc in arcs], float)
        self.capacity_mbps = np.array([or_infinity(arc.capacity_mbps) for arc in arcs], float)

        self.demand_mbps = np.zeros((self.users, self.destinations))
        for i, user in enumerate(problem.users):
            for name, mbps in user.demand_mbps.items():
                self.demand_mbps[i, destination_at[name]] = mbps
        self.user_mbps: Floats = self.demand_mbps.sum(axis=1)
        self.revenue = self.user_mbps * [user.price for user in problem.users]

        access = [user.access for user in problem.users]
        self.option_user: Indices = np.array([i for i, a in enumerate(access) for _ in a], np.intp)
        self.option_site: Indices = np.array([site_at[s] for a in access for s in a], np.intp)
        self.option_mbps = self.user_mbps[self.option_user]
        self.option_cost = self.option_mbps * [cost for a in access for cost in a.values()]

    @cached_property
    def arc_at(self) -> Indices:
        """By tail and head."""
        table = np.full((self.sites, self.sites + self.destinations), -1, np.intp)
        table[self.tail, self.head] = np.arange(len(self.tail))
        return table

    @cached_property
    def lengths(self) -> Floats:
        return self.matrix_of(self.arc_cost)

    def matrix_of(self, weights: Floats) -> Floats:
        """Arcs' weights by tail and head; infinite where nothing can be sent."""
        matrix = np.full((self.sites, self.sites + self.destinations), math.inf)
        matrix[self.tail, self.head] = np.where(self.capacity_mbps > 0, weights, math.inf)
        return matrix

    @cached_property
    def always_open(self) -> Mask:
        """The sites that need no decision: they are free, or serving anybody needs them.

        Serving nobody is the first incumbent under `max-profit`, so no search has to find that.
        """
        always_open: Mask = self.install_cost == 0
        if self.for_profit:
            wanted = self.demand_mbps[self.revenue > 0].all(axis=0) & self.revenue.any()
        else:
            wanted = self.demand_mbps.any(axis=0)
            options = np.bincount(self.option_user, minlength=self.users)
            always_open[self.option_site[options[self.option_user] == self.homes]] = True
        exits = np.isfinite(self.lengths[:, self.sites :]) & wanted
        always_open |= exits[:, exits.sum(axis=0) == 1].any(axis=1)
        return always_open

    @cached_property
    def intake_mbps(self) -> Floats:
        """The most that a site's users can send: its access limit, or all that can leave it."""
        leaving_mbps = totals(self.tail, self.capacity_mbps, self.sites)
        intake_mbps: Floats = np.minimum(self.access_mbps, leaving_mbps)
        return intake_mbps

    def fitting_options(self) -> Mask:
        """Those whose site could take the user if it were alone."""
        return ~exceeds(self.option_mbps, self.intake_mbps[self.option_site])

    def with_options(self, options: Indices) -> "Network":
        """The same network, in which users have only these options."""
        part = copy.copy(self)
        part.always_open = self.always_open
        part.option_user, part.option_site = self.option_user[options], self.option_site[options]
        part.option_mbps, part.option_cost = self.option_mbps[options], self.option_cost[options]
        return part

    def serves_all(self, homed: Mask) -> bool:
        return bool(homed.sum() == self.users * self.homes)

    def revenue_of(self, homed: Mask) -> float:
        """Each user with a home pays once."""
        return float(self.revenue[np.unique(self.option_user[homed])].sum())

    def arc_name(self, arc: int) -> str:
        what = "link" if arc < self.links else "egress"
        return f"the {what} from {self.names[self.tail[arc]]!r} to {self.names[self.head[arc]]!r}"


def exceeds(load: Floats | float, limit: Floats | float) -> Mask:
    return np.asarray(load > limit * (1 + ROUNDING))
