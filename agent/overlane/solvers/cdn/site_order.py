"""The order in which `greedy` switches sites off. No name or position in the file affects it."""

import numpy as np

from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.recourse import serial_matmul
from overlane.solvers.kind import Floats, Indices, SolverRun
from overlane.solvers.refinement import Graph, Refinement, coloured, hashed, numbered
from overlane.solvers.ties import ranks


def near_demand_mbps(network: Network, run: SolverRun) -> Floats:
    """Step 1's priority: the expected demand that each physical site could serve from near."""
    physical = slice(network.physical)
    near = network.near[physical].T.astype(float)
    within_reach = serial_matmul(network.period_demand_mbps, near, run)
    return network.weight @ np.minimum(within_reach, network.capacity_mbps[physical])


def least_useful_first(network: Network, run: SolverRun) -> Indices:
    """By priority. Among equals the dearest goes first, and then the smallest."""
    capacity_mbps = network.capacity_mbps[: network.physical]
    keys = [ranks(near_demand_mbps(network, run)), -network.install_cost, capacity_mbps]
    rank = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    if len(set(rank)) == len(rank):
        return rank.argsort()
    run.raise_if_over()
    return _by_structure(network, rank)


def _by_structure(network: Network, rank: Indices) -> Indices:
    """Sites of equal rank are told apart by the consumers near them, and by those ones' demand."""
    sites, consumers, periods = numbered(*network.near.shape, len(network.weight))
    site_rank = np.append(rank, np.full(len(network.price), len(rank)))
    colours = [
        coloured(0, len(sites), (site_rank, network.tier, ranks(network.capacity_mbps))),
        coloured(1, len(consumers)),
        coloured(2, len(periods), [ranks(network.weight)]),
    ]
    blocks = [
        (sites, consumers, network.near.astype(np.uint64)),
        (periods, consumers, hashed(ranks(network.period_demand_mbps))),
    ]
    refinement = Refinement(Graph(np.concatenate(colours), sites[:0], sites[:0], blocks))
    refinement.separate(physical := sites[: network.physical])
    return refinement.order(physical, rank)
