"""Round trips estimated from a topology in GraphML or GML, as the Internet Topology Zoo has them.

A link is as long as the great circle between its ends, and a pair's round trip is that of light
in fibre along the shortest path.
"""

import math
import re
import warnings
from collections import defaultdict
from itertools import combinations
from pathlib import Path
from typing import Any

from overlane.errors import InputError
from overlane.files.latency.samples import Samples, quoted
from overlane.files.tables import MAX_CELLS

EARTH_RADIUS_KM = 6371.0
FIBRE_KM_PER_MS = 200.0  # two thirds of the speed of light
LEAST_MS = 0.01  # between nodes at one point, since 0 would mean that there is no link
SAME_PLACE_KM = 50.0  # nodes with one label this near each other are routers of one city
MAX_NODES = math.isqrt(MAX_CELLS)  # every pair gets a value, as in a matrix
CHARACTERS_SAMPLED = 4000  # to tell the format

Point = tuple[float, float]  # latitude and longitude, in degrees
Graph = Any  # networkx's, which is imported only when it is needed

_GML_START = re.compile(r"(?m)^[ \t]*graph\s*\[")


def topology_format(text: str, path: Path) -> str | None:
    start, suffix = text[:CHARACTERS_SAMPLED], path.suffix.lower()
    if "<graphml" in start:
        return "GraphML"
    return "GML" if _GML_START.search(start) else {".graphml": "GraphML", ".gml": "GML"}.get(suffix)


def read_topology(text: str, path: Path, samples: Samples) -> None:
    import networkx as nx  # slow to import, and its GraphML reader imports numpy

    graph = _parse(text, path)
    nodes = {
        node: {str(k).lower(): v for k, v in data.items()} for node, data in graph.nodes.items()
    }
    labels = {node: _label(node, keys) for node, keys in nodes.items()}
    points = {n: at for n, keys in nodes.items() if (at := _point(keys, f"{path}: {labels[n]!r}"))}
    if len(points) < 2:
        raise InputError(
            f"{path}: round trips cannot be estimated, because {len(points)} of its "
            f"{len(nodes)} nodes have coordinates (Latitude and Longitude)"
        )
    junctions = [n for n, keys in nodes.items() if n not in points and not _is_external(keys)]
    links = _links(graph, points, junctions)
    if not links.number_of_edges():
        raise InputError(f"{path}: the file holds no round trips; no link joins two located nodes")
    samples.unit, samples.estimated = "ms", True
    samples.warnings.append(
        f"{path}: round trips are estimated from coordinates, not measured: light in fibre, at "
        f"{FIBRE_KM_PER_MS:g} km/ms along the shortest path. Real ones are longer"
    )
    try:
        places = _places({node: labels[node] for node in points}, points, samples)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    for a, ends in places.items():
        reached_km = nx.multi_source_dijkstra_path_length(links, set(ends), weight="km")
        for b, others in places.items():
            if a < b and (lengths := [reached_km[n] for n in others if n in reached_km]):
                samples.add_rtt(a, b, max(2 * min(lengths) / FIBRE_KM_PER_MS, LEAST_MS))
    unlocated = [n for n in nodes if n not in points and not _is_true(nodes[n].get("hyperedge"))]
    if names := [labels[node] for node in unlocated if labels[node] not in places]:
        samples.left_out = dict.fromkeys(names, "that node has no coordinates") | samples.left_out
        samples.warnings.append(f"{path}: left out, for lack of coordinates: {quoted(names)}")
    if (parts := nx.number_connected_components(links)) > 1:
        samples.warnings.append(f"{path}: it has {parts} parts, with no round trips between them")


def _parse(text: str, path: Path) -> Graph:
    import networkx as nx

    form = topology_format(text, path)
    try:
        with warnings.catch_warnings(action="ignore"):  # about ports and keys without a type
            if form == "GraphML":
                graph = nx.parse_graphml(text.lstrip(), force_multigraph=True)
            else:
                graph = nx.parse_gml(_for_networkx(text), label="id")
    except Exception as error:  # it passes on whatever its parser or a conversion raises
        raise InputError(f"{path}: not valid {form}: {error!s:.200}") from None
    if len(graph) > MAX_NODES:
        raise InputError(f"{path}: a topology may have at most {MAX_NODES:,} nodes")
    return nx.MultiGraph(graph)


def _for_networkx(gml: str) -> str:
    """It refuses parallel links unless they are declared, and reads `1e-05` as 1."""
    gml = _GML_START.sub(r"\g<0> multigraph 1 ", gml, count=1)
    return re.sub(r'("[^"]*")|(?<=\s)([+-]?\d+)(?=[eE][+-]?\d)', lambda x: x[1] or f"{x[2]}.0", gml)


def _label(node: object, keys: dict[str, Any]) -> str:
    given = (str(keys.get(key, "")).strip() for key in ("label", "name"))
    return " ".join(next((x for x in given if x not in ("", "None", "?")), str(node)).split())


def _is_true(value: object) -> bool:
    return str(value).lower() in ("1", "true")


def _is_external(keys: dict[str, Any]) -> bool:
    """The Zoo marks another operator's network so. No path of this one runs through it."""
    return not _is_true(keys.get("internal", 1))


def _point(keys: dict[str, Any], who: str) -> Point | None:
    given = [
        next((keys[name] for name in names if keys.get(name, "") != ""), None)
        for names in (("latitude", "lat"), ("longitude", "lon", "lng", "long"))
    ]
    if None in given:
        return None
    try:
        latitude, longitude = (float(str(each)) for each in given)
        if math.isnan(latitude + longitude):
            return None
        if abs(latitude) <= 90 and abs(longitude) <= 360:
            return latitude, longitude
    except ValueError:
        pass
    raise InputError(f"{who}: expected a latitude and a longitude in degrees, got {given!s:.60}")


def _distance_km(a: Point, b: Point) -> float:
    """The haversine formula."""
    north_a, east_a, north_b, east_b = map(math.radians, (*a, *b))
    across = math.cos(north_a) * math.cos(north_b) * math.sin((east_b - east_a) / 2) ** 2
    haversine = math.sin((north_b - north_a) / 2) ** 2 + across
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(haversine, 1)))


def _links(graph: Graph, points: dict[Any, Point], junctions: list[Any]) -> Graph:
    """Between located nodes. Those that meet at nodes without coordinates are joined directly."""
    import networkx as nx

    pairs = list(graph.subgraph(points).edges())
    for group in nx.connected_components(graph.subgraph(junctions)):
        pairs += combinations(nx.node_boundary(graph, group, points), 2)
    links: Graph = nx.Graph()
    links.add_nodes_from(points)
    links.add_edges_from(
        (a, b, {"km": _distance_km(points[a], points[b])}) for a, b in pairs if a != b
    )
    return links


def _places(
    labels: dict[Any, str], points: dict[Any, Point], samples: Samples
) -> dict[str, list[Any]]:
    """Each place's nodes. Distant nodes that share a label are told apart by their ids."""
    by_label = defaultdict(list)
    for node, label in labels.items():
        by_label[label].append(node)
    places = {}
    for label, nodes in by_label.items():
        if all(
            _distance_km(points[a], points[b]) < SAME_PLACE_KM for a, b in combinations(nodes, 2)
        ):
            places[samples.add_place(label)] = nodes
            continue
        named = {samples.add_place(f"{label}#{node}"): [node] for node in nodes}
        places |= named
        samples.left_out[label] = f"several nodes have that label, and are named {quoted(named)}"
        samples.warnings.append(f"{samples.source}: {label!r}: {samples.left_out[label]}")
    return places
