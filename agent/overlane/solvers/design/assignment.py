"""Which sites open and which homes each user gets: as a program, and by quick heuristics."""

import math

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.network import ROUNDING, Network, exceeds
from overlane.solvers.design.solution import SOLVER_TOLERANCE
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Indices, Mask


class AssignmentModel:
    """Owns a program that minimises the net cost, and the binary variables of every formulation.

    An option of infinite cost cannot be chosen.
    """

    def __init__(self, network: Network, option_cost: Floats) -> None:
        self.program = program = Program()
        self.budget_row = program.rows((), upper=network.budget)  # (22)
        self._budgeted = math.isfinite(network.budget)
        possible = np.isfinite(option_cost)
        self.opened = program.binaries(network.sites)  # z
        self.homed = program.binaries(len(option_cost))  # x
        self.served = program.binaries(network.users, cost=-network.revenue * network.for_profit)
        self.columns = np.arange(len(program.cost))
        self.add_cost(self.opened, network.install_cost)
        self.add_cost(self.homed[possible], option_cost[possible])
        program.upper[self.homed[~possible]] = 0
        if network.for_profit:
            program.upper[self.served[network.revenue == 0]] = 0
        else:
            program.lower[self.served] = 1

        coverage = program.constrain((self.served, -network.homes), lower=0, upper=0)  # (11), (21)
        program.add(coverage[network.option_user], self.homed)
        program.constrain((self.homed, 1), (self.opened[network.option_site], -1), upper=0)  # (16)

    def add_cost(self, columns: Indices, cost: Floats) -> None:
        """To the objective and to the budget row."""
        self.program.cost[columns] += cost
        if self._budgeted:
            self.program.add(self.budget_row, columns, cost)


def compact_assignment(network: Network, option_cost: Floats) -> AssignmentModel:
    """With the `always_open` sites fixed, and each access limit (6) scaled by the site's z."""
    assignment = AssignmentModel(network, option_cost)
    program = assignment.program
    program.lower[assignment.opened[network.always_open]] = 1
    for site in limited_sites(network):
        here = np.flatnonzero(network.option_site == site)
        here = here[network.option_mbps[here].argsort(kind="stable")]
        # SCIP's presolve can call a row infeasible for a term that is within its tolerance.
        unseen = network.option_mbps[here].cumsum() < SOLVER_TOLERANCE * network.intake_mbps[site]
        here = here[~unseen]
        row = program.constrain((assignment.opened[site], -network.intake_mbps[site]), upper=0)
        program.add(row, assignment.homed[here], network.option_mbps[here])
    return assignment


def limited_sites(network: Network) -> Indices:
    """The sites that cannot take all the users that reach them."""
    offered_mbps = totals(network.option_site, network.option_mbps, network.sites)
    return np.flatnonzero(offered_mbps > network.intake_mbps)


def cheapest_homes(network: Network, costs: Floats) -> Mask:
    """The best homes if sites had no limits, for the users that are worth serving."""
    order = _ranked(network, costs)
    user = network.option_user[order]
    homed = np.zeros(len(costs), bool)
    homed[order[np.arange(len(order)) - np.searchsorted(user, user) < network.homes]] = True
    return _servable(network, homed, costs)


def greedy_homes(network: Network, costs: Floats, usable: Mask) -> Mask:
    """Each user's cheapest options that have room. It may leave out users that must be served."""
    homed = cheapest_homes(network, costs)
    load = totals(network.option_site[homed], network.option_mbps[homed], network.sites)
    if exceeds(load, network.intake_mbps).any():
        homed = _servable(network, _homes_by_regret(network, costs), costs)
    return within_budget(network, homed, costs, usable)


def within_budget(network: Network, homed: Mask, costs: Floats, usable: Mask) -> Mask:
    """Under `max-profit`, drops the users that return least until the budget suffices."""
    if not network.for_profit or math.isinf(network.budget):
        return homed
    cost = totals(network.option_user[homed], costs[homed], network.users)
    by_return = np.argsort(cost / np.maximum(network.revenue, ROUNDING))
    left = network.budget - network.install_cost[usable].sum()
    return homed & np.isin(network.option_user, by_return[cost[by_return].cumsum() <= left])


def _servable(network: Network, homed: Mask, costs: Floats) -> Mask:
    """Drops the users that lack a home, and under `max-profit` those that do not pay."""
    users = network.option_user[homed]
    keep: Mask = np.bincount(users, minlength=network.users) == network.homes
    if network.for_profit:
        keep &= totals(users, costs[homed], network.users) < network.revenue
    return homed & keep[network.option_user]


def _ranked(network: Network, costs: Floats) -> Indices:
    """The possible options, by user and then by cost."""
    order = np.lexsort((costs, network.option_user))
    return order[np.isfinite(costs[order])]


def _homes_by_regret(network: Network, costs: Floats) -> Mask:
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

    room = (network.intake_mbps * (1 + ROUNDING)).tolist()
    homed = np.zeros(len(costs), bool)
    for user in sorted(options, key=regret, reverse=True):
        mbps = float(network.user_mbps[user])
        fitting = [option for option in options[user] if room[site_of[option]] >= mbps][:homes]
        for option in fitting if len(fitting) == homes else ():
            room[site_of[option]] -= mbps
            homed[option] = True
    return homed


def served_shares(network: Network, costs: Floats, budget: float) -> tuple[Floats, float]:
    """The share of each user that is served, and how much a unit of cost adds to the bound.

    That is over 1 if the budget binds: the users' costs then fill it as a continuous knapsack.
    """
    if not network.for_profit:
        return np.ones(network.users), 1.0
    served = (costs < network.revenue).astype(float)
    paying = np.flatnonzero(served * costs > 0)
    if (excess := costs @ served - budget) <= 0 or not len(paying):
        return served, 1.0
    returns = network.revenue[paying] / costs[paying]
    order = returns.argsort()
    paid = costs[paying[order]]
    kept = ((paid.cumsum() - excess) / paid).clip(0, 1)
    served[paying[order]] = kept
    return served, float(returns[order[min(int((kept == 0).sum()), len(order) - 1)]])
