"""A problem's links and streams as arrays."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from overlane.solvers.kind import or_infinity
from overlane.solvers.teletraffic.deadline import Deadline
from overlane.solvers.teletraffic.problem import Link, Stream

Array = NDArray[Any]


def incidence(rows: Sequence[Sequence[int]], columns: int) -> csr_array:
    """A matrix with a 1 in each column that a row lists."""
    starts = np.cumsum([0, *map(len, rows)])
    indices = np.fromiter(chain.from_iterable(rows), dtype=int)
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(rows), columns))


class Network:
    """Holds links, streams and routes as arrays, for every method and model to work on.

    A call's width is the circuits that it takes. A link class is one link with one width, since
    each width has its own blocking. Routes are numbered across all streams, and streams that offer
    nothing are left out. Work on the network ends at its `deadline`.
    """

    def __init__(
        self,
        links: Sequence[Link],
        streams: Sequence[Stream],
        max_blocking: float | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        self.deadline = deadline or Deadline(math.inf)
        self.deadline.check()
        self.links = links
        self.streams = streams = [stream for stream in streams if stream.load > 0]
        self.max_blocking = max_blocking if streams and max_blocking != 1 else None
        self.cost = np.array([link.cost for link in links], dtype=float)
        self.max_capacity = np.array([or_infinity(link.max_capacity) for link in links])
        self.rate = np.array([stream.rate for stream in streams], dtype=float)
        # Without the last digits of rate times holding, which depend on the unit of time.
        self.load = np.array([f"{stream.load:.14g}" for stream in streams], dtype=float)
        self.charge = np.array([stream.charge for stream in streams], dtype=float)
        self.width = np.array([stream.circuits for stream in streams], dtype=int)
        self.limit = np.array([1.0 if s.max_blocking is None else s.max_blocking for s in streams])
        self.work = self.load * self.width  # the load in circuits
        self.revenue = self.rate * self.charge
        self.has_limit = (self.limit < 1) | (self.max_blocking is not None)

        numbers = {link.name: index for index, link in enumerate(links)}
        self.routes = [
            sorted(map(numbers.__getitem__, route)) for s in streams for route in s.routes
        ]
        counts = [len(stream.routes) for stream in streams]
        self.routes_of = [range(*ends) for ends in pairwise(np.cumsum([0, *counts]).tolist())]
        self.route_stream = np.repeat(np.arange(len(streams)), np.array(counts, dtype=int))
        self.is_first_route = np.diff(self.route_stream, prepend=-1) > 0
        self.route_links = incidence(self.routes, len(links))
        self.stream_routes = incidence(self.routes_of, len(self.routes))
        self.stream_links = (self.stream_routes @ self.route_links).sign()

        on_route = np.repeat(self.route_stream, np.diff(self.route_links.indptr))
        widths, rank = np.unique(self.width, return_inverse=True)
        keys = self.route_links.indices.astype(int) * len(widths) + rank[on_route]
        classes, self._class_of_entry = np.unique(keys, return_inverse=True)
        self.class_link, rank = np.divmod(classes, len(widths) or 1)
        self.class_width = widths[rank]
        self.widths: list[list[int]] = [[] for _ in links]
        for link, width in zip(self.class_link.tolist(), self.class_width.tolist(), strict=True):
            self.widths[link].append(width)
        self.widest = np.array([max(widths, default=0) for widths in self.widths], dtype=int)

    @cached_property
    def route_classes(self) -> csr_array:
        """The link classes on each route."""
        entries = self.route_links.data, self._class_of_entry, self.route_links.indptr
        return csr_array(entries, shape=(len(self.routes), len(self.class_link)), copy=True)

    @cached_property
    def unit(self) -> Array:
        """The smallest change to each link that can be bought and that can affect a call."""
        shared = [math.gcd(*widths) or 1 for widths in self.widths]
        steps = [link.step for link in self.links]
        return np.array([s if g % s else g for g, s in zip(shared, steps, strict=True)], dtype=int)

    @cached_property
    def load_std(self) -> Array:
        """The standard deviation of each link's load, were it offered all that may use it."""
        return np.asarray(np.sqrt(self.stream_links.T @ (self.work * self.width)))

    @cached_property
    def ample(self) -> Array:
        """So many circuits that each link blocks nothing, to within rounding."""
        circuits = self.stream_links.T @ self.work + 8 * self.load_std + 12 * self.widest
        return self.rounded_up(circuits)

    @cached_property
    def upper(self) -> Array:
        """The most of each link that can be bought and is of use."""
        most = np.minimum(self.ample, self.max_capacity).astype(int)
        return np.asarray(most // self.unit * self.unit)

    def rounded_up(self, circuits: Array) -> Array:
        return np.asarray(np.ceil(circuits / self.unit).astype(int) * self.unit)

    @cached_property
    def route_cost(self) -> Array:
        """The cost of one circuit along each route."""
        return np.asarray(self.route_links @ self.cost)

    @cached_property
    def least_cost(self) -> Array:
        """The cost of carrying each stream on its cheapest route, with no circuit ever idle."""
        costs = self.route_cost.tolist()
        cheapest = [min(costs[own.start : own.stop], default=0.0) for own in self.routes_of]
        return np.asarray(self.work * cheapest)

    @cached_property
    def limits(self) -> csr_array:
        """A row for each blocking limit, scaled so that `limits @ blocking <= 1` meets them."""
        limited = np.flatnonzero(self.limit < 1).tolist()
        entries = [(row, stream, 1 / self.limit[stream]) for row, stream in enumerate(limited)]
        rows = len(limited)
        if self.max_blocking is not None:
            shares = self.rate / self.rate.sum() / self.max_blocking
            entries += [(rows, stream, share) for stream, share in enumerate(shares)]
            rows += 1
        row, column, value = np.array(entries).reshape(-1, 3).T
        indices = (row.astype(int), column.astype(int))
        return csr_array((value, indices), shape=(rows, len(self.streams)))

    def violation(self, blocking: Array) -> Array:
        """How far the limits are exceeded, for each column of blockings. Zero meets them all."""
        return np.asarray(np.maximum(self.limits @ blocking - 1 - 1e-12, 0).sum(axis=0))

    def profit(self, capacity: Array, blocking: Array) -> float:
        return float(self.revenue @ (1 - blocking) - self.cost @ capacity)

    def network_blocking(self, blocking: Array) -> float:
        """Equation 14 of the adaptation paper."""
        return float(self.rate @ blocking / self.rate.sum()) if self.streams else 0.0

    def purchasable(self, capacity: Array) -> Array:
        steps = np.array([link.step for link in self.links], dtype=int)
        return np.asarray((capacity % steps == 0) & (capacity <= self.max_capacity))

    def nearest_purchasable(self, capacity: Array) -> Array:
        return np.asarray(np.clip(np.rint(capacity / self.unit) * self.unit, 0, self.upper), int)

    def by_link(self, values: Array) -> dict[str, Any]:
        return dict(zip((link.name for link in self.links), values.tolist(), strict=True))

    def by_stream(self, values: Array) -> dict[str, Any]:
        return dict(zip((stream.name for stream in self.streams), values.tolist(), strict=True))

    @cached_property
    def components(self) -> list["Component"]:
        """The connected components. A stream with no route is in none of them."""
        if not self.routes:
            return []
        _, label = connected_components(self.stream_links.T @ self.stream_links, directed=False)
        members: dict[int, list[int]] = {}
        for stream, routes in enumerate(self.routes_of):
            if routes:
                members.setdefault(label[self.routes[routes[0]][0]], []).append(stream)
        return [Component(self, np.flatnonzero(label == n), s) for n, s in members.items()]

    def parts(self) -> list["Component"]:
        """The components, with all single links as one, since one model evaluates them at once."""
        single = [c for c in self.components if len(c.links) == 1]
        if len(single) < 2:
            return self.components
        links = np.concatenate([c.link_indices for c in single])
        streams = np.concatenate([c.stream_indices for c in single]).tolist()
        return [Component(self, links, streams), *(c for c in self.components if len(c.links) > 1)]


class Component(Network):
    """Links and streams that share no route with the rest, with their indices in the whole."""

    def __init__(self, whole: Network, links: Array, streams: list[int]) -> None:
        own = [whole.streams[i] for i in streams]
        super().__init__([whole.links[i] for i in links], own, deadline=whole.deadline)
        self.link_indices, self.stream_indices = links, np.array(streams)
        self.route_indices = np.array([r for stream in streams for r in whole.routes_of[stream]])
