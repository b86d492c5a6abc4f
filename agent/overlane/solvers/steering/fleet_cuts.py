"""Cuts that round up the number of hosts: lanes for 19.2 servers need 20, or some are refused.

The linear relaxation wakes exactly 19.2, and branching on single nodes hardly raises its bound.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from overlane.solvers.kind import Floats
from overlane.solvers.steering.formulation import Formulation
from overlane.solvers.steering.network import HOST

MIN_FRACTION = 1e-4  # of a host; a cut divides by it, so less would be numerically unsafe


class Cut(NamedTuple):
    """`awake` @ optional nodes + `refused` @ the demands' refused shares ≥ `at_least`."""

    awake: Floats
    refused: Floats
    at_least: float


def fleet_cuts(formulation: Formulation) -> Iterator[Cut]:
    """For each resource, in each region: a set of hosts that shares no demand with the others."""
    network, optional = formulation.network, formulation.optional
    hosting = (network.visit_role == HOST) & (formulation.upper[network.visit_route] > 0)
    route, host = network.visit_route[hosting], network.visit_node[hosting]
    need, demand = network.visit_need[hosting], network.demand_of[route]
    nodes, demands = len(network.limits), len(network.refusal)
    least = np.full((demands, 4), math.inf)
    np.minimum.at(least, demand, need)
    instance = np.full((nodes, 4), math.inf)
    np.minimum.at(instance, host, network.instance_need[network.service_of[route]])
    limits = network.limits - np.where(np.isfinite(instance), instance, 0)
    room = np.minimum(limits, network.peak(route, host, need, nodes)).clip(0)
    graph = sparse.coo_array((np.ones(len(host)), (host, nodes + demand)), (nodes + demands,) * 2)
    _, region_of = connected_components(graph, directed=False)
    for region in np.unique(region_of[host]):
        for resource in np.flatnonzero(np.isfinite(network.limits[host]).any(axis=0)):
            wanted = np.where(region_of[nodes:] == region, least[:, resource], 0)
            offered = np.where(region_of[:nodes] == region, room[:, resource], 0)
            lacking = wanted.sum() - offered @ network.stays_awake
            if lacking > 0 and offered[optional].any():
                yield from _rounded(offered[optional].clip(max=lacking), wanted, lacking)


def _rounded(offered: Floats, wanted: Floats, lacking: float) -> Iterator[Cut]:
    """Mixed-integer rounding, in units of the largest host and of the median one."""
    sizes = np.sort(offered[offered > 0])
    for size in sorted({sizes[-1], sizes[len(sizes) // 2]}):
        if (fraction := lacking / size % 1) >= MIN_FRACTION:
            whole, part = np.divmod(offered / size, 1)
            awake = whole + np.minimum(part / fraction, 1)
            yield Cut(awake, wanted / size / fraction, math.ceil(lacking / size))
