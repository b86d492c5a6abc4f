"""Transit-stub networks, after the model of GT-ITM (Georgia Tech Internetwork Topology Models).

The sizes and chances are those of its sample `ts100`; other sizes have more or fewer transit sites.
"""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.kind import Floats, Indices

# The sample's values.
TRANSIT_DOMAIN_SITES = 4
STUBS_PER_TRANSIT_SITE = 3
STUB_DOMAIN_SITES = 8
DOMAIN_LINK_CHANCE = 0.5  # that two transit domains are joined
TRANSIT_LINK_CHANCE = 0.6
STUB_LINK_CHANCE = 0.42

# GT-ITM's own, which no parameter changes.
AREA_PER_SITE = 80.0  # so the plane grows with the network
AREA_PER_STUB_SITE = 16.0  # in the largest stub domain that could be drawn
TRANSIT_SPREAD = 0.5  # a transit domain's side, as a share of the plane's
MOVES_PER_PART = 3  # how far sizes stray from their mean


@dataclass(frozen=True)
class Topology:
    """Sites on a square, and the pairs of them that are linked."""

    side: float
    places: Floats
    pairs: Indices
    access_sites: Indices  # those that are not only for transit

    def distances(self, place: Floats) -> Floats:
        distances: Floats = np.linalg.norm(self.places - place, axis=1)
        return distances


def transit_stub(sites: int, stub_link_chance: float, random: np.random.Generator) -> Topology:
    """The transit sites come first. One link joins each stub domain to its transit site."""
    side = math.sqrt(sites * AREA_PER_SITE)
    transit = max(1, round(sites / (1 + STUBS_PER_TRANSIT_SITE * STUB_DOMAIN_SITES)))
    places = np.empty((sites, 2))
    domains = max(1, round(transit / TRANSIT_DOMAIN_SITES))
    places[:transit], backbone = _backbone(transit, domains, side, random)
    pairs = [backbone]
    stub_side = min(_stub_side(transit, domains), side)
    for parent, domain in _stub_domains(transit, sites, random):
        lowest, highest = np.clip(places[parent] - [[stub_side], [0]], 0, side - stub_side)
        corner = random.uniform(lowest, highest)
        places[domain] = corner + random.uniform(0, stub_side, (len(domain), 2))
        pairs.append(domain[_connected_graph(len(domain), stub_link_chance, random)])
        pairs.append(np.array([[parent, random.choice(domain)]]))
    access_sites = np.arange(transit if sites > transit else 0, sites)
    return Topology(side, places, np.unique(np.vstack(pairs), axis=0), access_sites)


def _stub_side(transit: int, domains: int) -> float:
    """Of a stub domain's square. A part is largest if every move at every level adds to it."""
    most_transit_sites = transit / domains + MOVES_PER_PART * domains
    most_stubs = STUBS_PER_TRANSIT_SITE + MOVES_PER_PART * most_transit_sites
    return math.sqrt((STUB_DOMAIN_SITES + MOVES_PER_PART * most_stubs) * AREA_PER_STUB_SITE)


def _backbone(
    sites: int, count: int, side: float, random: np.random.Generator
) -> tuple[Floats, Indices]:
    """The places and links of the transit domains. Two that are joined have up to two links."""
    domains = _uneven_parts(np.arange(sites), count, random)
    domain_side = side * TRANSIT_SPREAD
    places, pairs = [], []
    for domain in domains:
        corner = np.clip(random.uniform(0, side, 2) - domain_side / 2, 0, side - domain_side)
        places.append(corner + random.uniform(0, domain_side, (len(domain), 2)))
        pairs.append(domain[_connected_graph(len(domain), TRANSIT_LINK_CHANCE, random)])
    for a, b in _connected_graph(len(domains), DOMAIN_LINK_CHANCE, random):
        pairs.append(np.column_stack([random.choice(domains[end], 2) for end in (a, b)]))
    return np.vstack(places), np.vstack(pairs)


def _stub_domains(
    transit: int, sites: int, random: np.random.Generator
) -> list[tuple[int, Indices]]:
    """Each stub domain's transit site, and its own sites."""
    count = min(transit * STUBS_PER_TRANSIT_SITE, sites - transit)
    if not count:
        return []
    equal = np.array_split(np.arange(transit, sites), count)
    return [
        (parent, domain)
        for parent, stubs in enumerate(_uneven_parts(np.arange(count), transit, random))
        for domain in _uneven_parts(np.hstack([equal[s] for s in stubs]), len(stubs), random)
    ]


def _uneven_parts(items: Indices, parts: int, random: np.random.Generator) -> list[Indices]:
    """Equal parts, after some moves of one item between random parts. None is left empty."""
    sizes = [len(part) for part in np.array_split(items, parts)]
    for giver, taker in random.integers(parts, size=(MOVES_PER_PART * parts, 2)):
        if sizes[giver] > 1:
            sizes[giver] -= 1
            sizes[taker] += 1
    return np.split(items, np.cumsum(sizes)[:-1])


def _connected_graph(nodes: int, link_chance: float, random: np.random.Generator) -> Indices:
    """The pairs of a random graph, drawn again until it is connected."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and a solve needs none

    while True:
        linked = np.triu(random.random((nodes, nodes)) < link_chance, 1)
        if connected_components(linked, directed=False)[0] == 1:
            return np.argwhere(linked)
