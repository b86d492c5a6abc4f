"""The yes-or-no part that every formulation shares: which sites, which users, which homes."""

import math

import numpy as np

from overlane.solvers.design.network import Network
from overlane.solvers.engine.linear import Floats, Indices, Program


class Choices:
    """A program that minimises the loss. An option of infinite cost cannot be chosen."""

    def __init__(self, network: Network, option_cost: Floats) -> None:
        self.program = program = Program()
        self.budget_row = program.rows((), upper=network.budget)  # (22)
        self._budgeted = math.isfinite(network.budget)
        possible = np.isfinite(option_cost)
        self.opened = program.binaries(network.sites)  # z
        self.homed = program.binaries(len(option_cost))  # x
        self.served = program.binaries(network.users, cost=-network.revenue * network.for_profit)
        self.columns = np.arange(len(program.cost))
        self.spend(self.opened, network.install_cost)
        self.spend(self.homed[possible], option_cost[possible])
        program.upper[self.homed[~possible]] = 0
        if network.for_profit:
            program.upper[self.served[network.revenue == 0]] = 0
        else:
            program.lower[self.served] = 1

        coverage = program.constrain((self.served, -network.homes), lower=0, upper=0)  # (11), (21)
        program.add(coverage[network.option_user], self.homed)
        program.constrain((self.homed, 1), (self.opened[network.option_site], -1), upper=0)  # (16)

    def spend(self, columns: Indices, cost: Floats) -> None:
        self.program.cost[columns] += cost
        if self._budgeted:
            self.program.add(self.budget_row, columns, cost)


def compact_choices(network: Network, option_cost: Floats) -> Choices:
    """With the given sites open, and the access limit (6) scaled by how open a site is."""
    choices = Choices(network, option_cost)
    program = choices.program
    program.lower[choices.opened[network.given]] = 1
    offered_mbps = np.bincount(network.option_site, network.option_mbps, network.sites)
    for site in np.flatnonzero(offered_mbps > network.access_mbps):
        here = network.option_site == site
        row = program.constrain((choices.opened[site], -network.access_mbps[site]), upper=0)
        program.add(row, choices.homed[here], network.option_mbps[here])
    return choices
