"""Cheapest paths to many destinations at once, and the commodities that follow them."""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.design.network import Network, exceeds
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

MAX_BELLMAN_FORD_CELLS = 30_000  # sites² × destinations; above this Dijkstra's is quicker
TREE_CELLS = 40_000  # trees × sites grown at a time: fits the cache, and lets a run stop soon

Paths = tuple[Indices, Indices, Indices]  # commodities; and for each step, its path and its arc


@dataclass(frozen=True)
class Trees:
    """Shortest-path trees, which give by tree and site the distance and the next node."""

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
    """Dijkstra's algorithm on all trees at once. `tolls[tree, site]` is added at each site."""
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
    next_node = np.full(distance.shape, -1, np.intp)
    next_node[:, sites] = toward
    return Trees(distance, next_node)


def trees_over(network: Network, usable: Mask) -> Trees:
    return cheapest_trees(network.lengths, usable, np.arange(network.destinations))


def _distances(network: Network, usable: Mask) -> Floats:
    """By site and destination. On small arrays, Bellman-Ford's few passes are quicker."""
    sites = np.flatnonzero(usable)
    if len(sites) ** 2 * network.destinations > MAX_BELLMAN_FORD_CELLS:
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
    """Each option's access and cheapest paths, if links were never full. Infinite if unusable."""
    distance = _distances(network, usable)
    demand = network.demand_mbps[network.option_user]
    routing = (np.where(demand > 0, distance[network.option_site], 0.0) * demand).sum(axis=1)
    too_big = exceeds(network.option_mbps, network.access_mbps[network.option_site])
    return np.where(usable[network.option_site] & ~too_big, network.option_cost + routing, math.inf)


class Commodities:
    """Owns the demand as commodities: a commodity is what one option sends to one destination.

    A group is a set of commodities of which at most one is chosen. It holds a user's commodities
    to one destination, or just one commodity if users have several homes.
    """

    def __init__(self, network: Network, options: Mask | bool = True) -> None:
        self.network = network
        self.possible = options & np.isfinite(option_costs(network, network.all_sites))
        demand = network.demand_mbps[network.option_user] * self.possible[:, None]
        self.option, self.destination = np.nonzero(demand)
        self.start = network.option_site[self.option]
        self.mbps: Floats = demand[self.option, self.destination]
        owner = network.option_user[self.option] if network.homes == 1 else self.option
        _, first, self.group = np.unique(
            owner * network.destinations + self.destination, return_index=True, return_inverse=True
        )
        self.groups = len(first)
        self.group_mbps, self.group_destination = self.mbps[first], self.destination[first]

    def trees(self, lengths: Floats, usable: Mask, tolls: Floats, run: SolverRun) -> Trees | None:
        """A tree for each group, which pays `tolls[group, site]`. None if time ran out."""
        destination = self.group_destination
        distance, toward = np.full(tolls.shape, math.inf), np.full(tolls.shape, -1)
        tolled = (tolls * usable).any(axis=1)
        if not tolled.all():
            untolled = cheapest_trees(lengths, usable, np.arange(self.network.destinations))
            distance, toward = untolled.distance[destination], untolled.toward[destination]
        step = 1 + TREE_CELLS // (1 + int(usable.sum()))
        for some in np.split(np.flatnonzero(tolled), range(step, int(tolled.sum()), step)):
            if run.over:
                return None
            per_mbps = tolls[some] / self.group_mbps[some, None]
            own = cheapest_trees(lengths, usable, destination[some], per_mbps)
            distance[some], toward[some] = own.distance, own.toward
        return Trees(distance, toward)

    def paths(self, trees: Trees, chosen: Indices) -> Paths:
        return chosen, *trees.follow(self.network, self.group[chosen], self.start[chosen])

    def costs(self, trees: Trees) -> Floats:
        costs: Floats = self.mbps * trees.distance[self.group, self.start]
        return costs
