"""Orders links and streams by content, so that no search depends on a file's order or names.

Sorting by terms alone leaves links that differ only in who uses them. Colour refinement tells those
apart: each link's colour takes in those of its streams, and each stream's those of its links.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from overlane.solvers.refinement import Graph, Refinement, coloured, numbered
from overlane.solvers.teletraffic.network import Array
from overlane.solvers.teletraffic.problem import Link, Stream

L = TypeVar("L", bound=Link)


def canonical_order(links: Sequence[L], streams: Sequence[Stream]) -> tuple[list[L], list[Stream]]:
    numbers = {link.name: index for index, link in enumerate(links)}
    routes = [route for stream in streams for route in stream.routes]
    owners = [(index, n) for index, s in enumerate(streams) for n in range(len(s.routes))]
    owner, preference = np.array(owners, dtype=int).reshape(-1, 2).T
    on_link = np.array([numbers[name] for route in routes for name in route], dtype=int)
    on_route = np.repeat(np.arange(len(routes)), np.array([*map(len, routes)], dtype=int))
    link_rank, stream_rank = _by_terms(links), _by_terms(streams)
    of_links, of_streams, of_routes = numbered(len(links), len(streams), len(routes))
    keys = (link_rank, stream_rank, preference)
    colours = np.concatenate([coloured(part, len(key), [key]) for part, key in enumerate(keys)])
    tails = np.append(of_routes[on_route], of_routes)
    heads = np.append(of_links[on_link], of_streams[owner])
    refinement = Refinement(Graph(colours, tails, heads, ()))
    refinement.separate(of_links[np.unique(on_link)])
    return (
        [links[index] for index in refinement.order(of_links, link_rank)],
        [streams[index] for index in refinement.order(of_streams, stream_rank)],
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
