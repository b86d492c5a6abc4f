"""Orders links and streams by content, so that no search depends on a file's order or names.

Sorting by terms alone leaves links that differ only in who uses them. Colour refinement tells those
apart: each link's colour takes in those of its streams, and each stream's those of its links.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from overlane.solvers.teletraffic.network import Array
from overlane.solvers.teletraffic.problem import Link, Stream

L = TypeVar("L", bound=Link)

_MAX_VISITS = 5_000_000  # to links on routes, in all rounds; any ties left keep the file's order
_MAX_ROUNDS = 400  # for small networks, where a round costs its overhead and not its visits


def canonical_order(links: Sequence[L], streams: Sequence[Stream]) -> tuple[list[L], list[Stream]]:
    numbers = {link.name: index for index, link in enumerate(links)}
    routes = [route for stream in streams for route in stream.routes]
    owners = [(index, n) for index, s in enumerate(streams) for n in range(len(s.routes))]
    owner, preference = np.array(owners, dtype=int).reshape(-1, 2).T
    on_link = np.array([numbers[name] for route in routes for name in route], dtype=int)
    on_route = np.repeat(np.arange(len(routes)), np.array([*map(len, routes)], dtype=int))
    link_colour, stream_colour = _by_terms(links), _by_terms(streams)
    for _ in range(min(_MAX_ROUNDS, 2 + _MAX_VISITS // (1 + len(on_link)))):
        route_colour = _refined(preference, on_route, link_colour[on_link])
        stream_colour = _refined(stream_colour, owner, route_colour)
        route_colour = _refined(route_colour, np.arange(len(routes)), stream_colour[owner])
        before, link_colour = link_colour, _refined(link_colour, on_link, route_colour[on_route])
        if (before != link_colour).any():
            continue
        tied = on_link[np.bincount(link_colour)[link_colour[on_link]] > 1]
        if not len(tied):
            break
        # The tied links are symmetric, so it does not matter which is put first.
        first = tied[link_colour[tied].argmin()]
        link_colour = 2 * link_colour + (np.arange(len(links)) != first)
    return (
        [links[index] for index in link_colour.argsort(kind="stable")],
        [streams[index] for index in stream_colour.argsort(kind="stable")],
    )


def _by_terms(items: Sequence[Link] | Sequence[Stream]) -> Array:
    """Ranks by every number in them. A change of units keeps the ranks."""
    names = "name", "routes"
    terms = [
        tuple(-1 if x is None else x for key, x in vars(item).items() if key not in names)
        for item in items
    ]
    ranks = {each: rank for rank, each in enumerate(sorted(set(terms)))}
    return np.array([ranks[each] for each in terms], dtype=int)


def _refined(colour: Array, member: Array, neighbour_colour: Array) -> Array:
    """Splits each colour by the colours of its members' neighbours, through a sum of hashes."""
    hashes = np.random.default_rng(0).integers(2**32, size=neighbour_colour.max(initial=0) + 1)
    sums = np.bincount(member, hashes[neighbour_colour], len(colour)).astype(int)
    return np.asarray(np.unique(colour << 40 | sums % 2**40, return_inverse=True)[1])
