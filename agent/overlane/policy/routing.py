"""Paths: the fewest hops that meet a bound on the round trip, and then the lowest round trip.

This replaces the placement paper's algorithm 3. A search by hop count that keeps the best round
trip for each node is exact, where Yen's algorithm gives up after K paths.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import pairwise, permutations
from typing import NamedTuple

# A path whose links all stay under one of these beats any path whose links do not.
LOSS_CEILINGS = (0.04, 0.15, 1.0)
MAX_HOPS = 31  # a channel's header names at most 32 nodes


class Link(NamedTuple):
    """The measurements of one edge of the graph."""

    rtt_ms: float
    loss: float = 0.0
    udp_only: bool = False


Graph = Mapping[str, Mapping[str, Link]]


class Route(NamedTuple):
    """A path, both ends included, with its total round trip."""

    path: tuple[str, ...]
    rtt_ms: float
    loss: float = 0.0  # of the worst link


def detour_limit_ms(rtt_ms: float) -> float:
    return 1.5 * rtt_ms + 20


def measure(graph: Graph, path: Sequence[str]) -> Route | None:
    """A given path as the graph has it now, or None if a link is missing."""
    rtt_ms = loss = 0.0
    for a, b in pairwise(path):
        link = graph.get(a, {}).get(b)
        if link is None:
            return None
        rtt_ms, loss = rtt_ms + link.rtt_ms, max(loss, link.loss)
    return Route(tuple(path), rtt_ms, loss)


def without(graph: Graph, links: Iterable[Collection[str]]) -> Graph:
    rest = dict(graph)
    for ends in links:
        for a, b in permutations(ends):
            rest[a] = {other: link for other, link in rest.get(a, {}).items() if other != b}
    return rest


class _BellmanFord:
    """Holds the best route of each hop count under one loss ceiling, extended on demand."""

    def __init__(
        self, graph: Graph, source: str, can_relay: Callable[[str], bool], ceiling: float, udp: bool
    ) -> None:
        self._graph = graph
        self._udp = udp
        self._can_relay = can_relay
        self._ceiling = ceiling
        self._best_ms = {source: 0.0}
        self._layers = [{source: Route((source,), 0.0)}]

    def within(self, target: str, bound_ms: float) -> Route | None:
        hops = 0
        while hops < len(self._layers) or self._extend():
            route = self._layers[hops].get(target)
            if route is not None and route.rtt_ms <= bound_ms:
                return route
            hops += 1
        return None

    def least_ms(self, target: str) -> float:
        return self.all_least_ms().get(target, math.inf)

    def all_least_ms(self) -> dict[str, float]:
        while self._extend():
            pass
        return self._best_ms

    def _extend(self) -> bool:
        if not self._layers[-1] or len(self._layers) > MAX_HOPS:
            return False
        layer: dict[str, Route] = {}
        best_ms = self._best_ms
        for node, (path, rtt_ms, loss) in self._layers[-1].items():
            if len(path) > 1 and not self._can_relay(node):
                continue
            for neighbour, link in self._graph.get(node, {}).items():
                total_ms = rtt_ms + link.rtt_ms
                shorter = total_ms < best_ms.get(neighbour, math.inf)
                if shorter and link.loss < self._ceiling and (self._udp or not link.udp_only):
                    best_ms[neighbour] = total_ms
                    layer[neighbour] = Route((*path, neighbour), total_ms, max(loss, link.loss))
        self._layers.append(layer)
        return True


class Router:
    """Finds routes from one source. It caches its searches, so a changed graph needs a new one."""

    def __init__(
        self, graph: Graph, source: str, can_relay: Callable[[str], bool], protocol: str = "tcp"
    ) -> None:
        udp = protocol == "udp"
        self._searches = [_BellmanFord(graph, source, can_relay, c, udp) for c in LOSS_CEILINGS]

    def route(self, target: str, max_rtt_ms: float | None = None) -> Route | None:
        """With no bound, takes the fewest hops that are not much slower than the fastest way."""
        for search in self._searches:
            bound_ms = max_rtt_ms
            if bound_ms is None:
                bound_ms = detour_limit_ms(search.least_ms(target))
            if route := search.within(target, bound_ms):
                return route
        return None

    def least_rtts_ms(self) -> dict[str, float]:
        """Of the fastest route to each node that has one."""
        return self._searches[-1].all_least_ms()

    def fastest(self, target: str) -> Route | None:
        search = self._searches[-1]
        return search.within(target, search.least_ms(target))
