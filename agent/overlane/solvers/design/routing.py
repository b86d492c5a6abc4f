"""Flows for homes that are already chosen."""

import copy
import math
from dataclasses import replace

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.column_generation import ColumnGeneration, shadow_prices
from overlane.solvers.design.network import Network, exceeds
from overlane.solvers.design.paths import Commodities, trees_over
from overlane.solvers.design.solution import DesignSolution
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun


def route(network: Network, homed: Mask, usable: Mask, run: SolverRun) -> DesignSolution | None:
    """The cheapest flows over these sites within every capacity, if there are any in time."""
    entering = np.zeros((network.sites, network.destinations))
    np.add.at(entering, network.option_site[homed], network.demand_mbps[network.option_user[homed]])
    site, destination = np.nonzero(entering)
    trees = trees_over(network, usable)
    if np.isinf(trees.distance[destination, site]).any():
        return None
    path, arc = trees.follow(network, destination, site)
    mbps = entering[site, destination][path]
    if not exceeds(totals(arc, mbps, len(network.tail)), network.capacity_mbps).any():
        return DesignSolution(network, homed, arc, destination[path], mbps)
    master = _fixed_master(network, homed, usable, run)
    solution = master.relax(master.lower, master.upper, math.inf).solution
    return None if solution is None else replace(master.model.design_of(solution), network=network)


def shortfall(network: Network, homed: Mask, run: SolverRun) -> tuple[Floats, Indices]:
    """The Mb/s that each user cannot send from these homes, and the arcs that limit it."""
    master = _fixed_master(network, homed, network.all_sites, run)
    if (solution := master.least_shortfall()) is None:
        return np.zeros(network.users), np.empty(0, np.intp)
    commodities = master.commodities
    shortfall_mbps = solution.values[master.model.shortfall] * commodities.mbps
    return (
        totals(network.option_user[commodities.option], shortfall_mbps, network.users),
        np.flatnonzero(shadow_prices(solution, master.model.capacity_row) > 0),
    )


def _fixed_master(network: Network, homed: Mask, usable: Mask, run: SolverRun) -> ColumnGeneration:
    """With the homes and sites fixed. The sites are made free, so no linking rows are needed."""
    free = copy.copy(network)
    free.install_cost, free.always_open = np.zeros(network.sites), network.all_sites
    free.budget, free.intake_mbps = math.inf, network.access_mbps  # so that arcs take the blame
    master = ColumnGeneration(Commodities(free, homed), run)
    for columns, chosen in ((master.assignment.homed, homed), (master.assignment.opened, usable)):
        master.lower[columns] = master.upper[columns] = chosen
    return master
