"""Cheapest paths to many destinations at once."""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.design.network import Mask, Network, exceeds
from overlane.solvers.engine.linear import Floats, Indices

SMALL = 30_000  # sites² × destinations


@dataclass(frozen=True)
class Trees:
    """By tree and site: how far the tree's destination is, and the next node on the way."""

    distance: Floats
    toward: Indices

    def follow(self, network: Network, tree: Indices, start: Indices) -> tuple[Indices, Indices]:
        """Every step of the paths from the starts, as (which path, which arc)."""
        path = np.arange(len(start))
        paths, arcs = [path[:0]], [path[:0]]
        while path.size:
            after = self.toward[tree[path], start]
            paths.append(path)
            arcs.append(network.arc_at[start, after])
            path, start = path[after < network.sites], after[after < network.sites]
        return np.concatenate(paths), np.concatenate(arcs)


def cheapest_trees(
    lengths: Floats, usable: Mask, destinations: Indices, tolls: Floats | None = None
) -> Trees:
    """Dijkstra's method, on all trees in step. `tolls`, by tree and site, are paid on the way."""
    sites = np.flatnonzero(usable)
    trees = np.arange(len(destinations))
    roots = len(usable) + destinations
    into = np.ascontiguousarray(lengths[sites][:, sites].T)
    toll = np.zeros((len(trees), len(sites))) if tolls is None else tolls.take(sites, axis=1)
    tentative = np.ascontiguousarray(lengths[sites][:, roots].T) + toll
    toward = np.repeat(roots[:, None], len(sites), axis=1)
    distance = np.full((len(trees), len(usable)), math.inf)
    for _ in sites:
        nearest = tentative.argmin(axis=1)
        reach, site = tentative[trees, nearest], sites[nearest]
        distance[trees, site] = np.minimum(distance[trees, site], reach)
        tentative[trees, nearest] = toll[trees, nearest] = math.inf  # settled for good
        through = into[nearest]
        through += toll
        through += reach[:, None]
        np.copyto(toward, site[:, None], where=through < tentative)
        np.minimum(tentative, through, out=tentative)
    everywhere = np.full(distance.shape, -1, np.intp)
    everywhere[:, sites] = toward
    return Trees(distance, everywhere)


def trees_over(network: Network, usable: Mask) -> Trees:
    return cheapest_trees(network.lengths, usable, np.arange(network.destinations))


def _distances(network: Network, usable: Mask) -> Floats:
    """By site and destination. On small arrays Bellman and Ford's few passes beat Dijkstra's."""
    sites = np.flatnonzero(usable)
    if len(sites) ** 2 * network.destinations > SMALL:
        return trees_over(network, usable).distance.T
    lengths = network.lengths[sites]
    between, reach = lengths[:, sites], lengths[:, network.sites :].T
    for _ in sites:
        through = (reach[:, None, :] + between).min(axis=2)
        if (through >= reach).all():
            break
        reach = np.minimum(reach, through)
    distance = np.full((network.sites, network.destinations), math.inf)
    distance[sites] = reach.T
    return distance


def option_costs(network: Network, usable: Mask) -> Floats:
    """Of access and of the cheapest paths, if links were never full. Infinite if it cannot work."""
    distance = _distances(network, usable)
    demand = network.demand_mbps[network.option_user]
    routing = (np.where(demand > 0, distance[network.option_site], 0.0) * demand).sum(axis=1)
    too_big = exceeds(network.option_mbps, network.access_mbps[network.option_site])
    return np.where(usable[network.option_site] & ~too_big, network.option_cost + routing, math.inf)
