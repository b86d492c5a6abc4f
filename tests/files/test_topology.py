import math
import subprocess
import sys

import pytest

from overlane.errors import InputError
from tests.files.problems import latency_of
from tests.files.test_workbooks import workbook

DEGREE_MS = 2 * (2 * math.pi * 6371 / 360) / 200  # there and back along the equator


def at(label, east, north=0.0):
    return {"label": label, "Latitude": float(north), "Longitude": float(east), "Internal": 1}


def gml(nodes, edges):
    def keys(node):
        return " ".join(f'{k} "{v}"' if type(v) is str else f"{k} {v}" for k, v in node.items())

    lines = [f"  node [ id {n} {keys(node)} ]" for n, node in enumerate(nodes)]
    lines += [f"  edge [ source {a} target {b} LinkSpeedRaw 1e+10 ]" for a, b in edges]
    return "\n".join(["graph [", '  Network "Test"', *lines, "]"])


def graphml(nodes, edges):
    kinds = {str: "string", float: "double", int: "int"}
    types = {key: kinds[type(value)] for node in nodes for key, value in node.items()}
    lines = [
        f'<key attr.name="{k}" attr.type="{t}" for="node" id="{k}"/>' for k, t in types.items()
    ]
    lines.append('<graph edgedefault="undirected">')
    for n, node in enumerate(nodes):
        data = "".join(f'<data key="{key}">{value}</data>' for key, value in node.items())
        lines.append(f'<node id="{n}">{data}</node>')
    lines += [f'<edge source="{a}" target="{b}"/>' for a, b in edges]
    start = '<?xml version="1.0" encoding="utf-8"?>'
    start += '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    return "\n".join([start, *lines, "</graph></graphml>"])


@pytest.fixture(params=[gml, graphml])
def read(request, latency_from):
    return lambda nodes, edges: latency_from(request.param(nodes, edges))


def degrees(latency, place):
    return pytest.approx({b: ms / DEGREE_MS for b, ms in latency.rtt_ms[place].items()})


def test_a_link_is_a_great_circle_of_fibre(read):
    latency = read([at("London", -0.1278, 51.5074), at("New York", -74.006, 40.7128)], [(0, 1)])
    assert latency.rtt_ms["London"] == {"New York": pytest.approx(55.7, abs=0.05)}  # 5,570 km
    assert len(latency.warnings) == 1 and "estimated from coordinates" in latency.warnings[0]


def test_a_pair_takes_the_shortest_path_not_the_straight_line(read):
    nodes = [at("a", 0), at("b", 10), at("Zürich", 4), at("d", -30)]
    latency = read(nodes, [(0, 1), (0, 1), (1, 0), (1, 2), (2, 2), (0, 3), (3, 2)])
    assert degrees(latency, "a") == {"b": 10, "Zürich": 16, "d": 30}


def test_nodes_without_coordinates(read):
    junction = {"label": "None", "hyperedge": 1, "Internal": 1}
    nodes = [at("a", 0), at("b", 5), at("c", 7), junction, {"label": "depot", "Internal": 1}]
    nodes += [{"label": "Transit", "Internal": 0}, at("far", 50)]
    latency = read(nodes, [(0, 3), (3, 1), (3, 4), (4, 2), (0, 5), (5, 6)])
    assert degrees(latency, "a") == {"b": 5, "c": 7}
    assert set(latency.rtt_ms) == {"a", "b", "c", "far"}
    assert "lack of coordinates: 'depot', 'Transit'" in latency.warnings[1]
    assert "2 parts" in latency.warnings[2]
    with pytest.raises(
        ValueError, match="'depot', which is not in latency; that node has no coord"
    ):
        latency.require("depot", "a node is at")


def test_a_repeated_label_is_one_place_only_in_one_city(read):
    nodes = [at("a", 0), at("b", 3), at("b", 3), at("c", 6), at("c", 9), at("a2", 0)]
    latency = read(nodes, [(0, 1), (1, 2), (2, 3), (3, 4), (0, 5)])
    assert degrees(latency, "b") == {"a": 3, "a2": 3, "c#3": 3, "c#4": 6}
    assert latency.rtt_ms["a"]["a2"] == 0.01
    assert "are named 'c#3', 'c#4'" in latency.warnings[1]


def test_measurements_replace_estimates(tmp_path):
    (tmp_path / "net.gml").write_text(gml([at("a", 0), at("b", 1), at("c", 2)], [(0, 1), (1, 2)]))
    (tmp_path / "b.txt").write_text("a : 9\n")
    latency = latency_of(["net.gml", {"file": "b.txt", "from": "b"}], tmp_path)
    assert latency.rtt_ms["b"] == {"a": 9, "c": pytest.approx(DEGREE_MS)}


@pytest.mark.parametrize(
    ("nodes", "edges", "cause"),
    [
        ([{"label": "a"}, {"label": "b"}], [(0, 1)], "0 of its 2 nodes have coordinates"),
        ([at("a", 0), at("b", 1)], [], "no link joins two located nodes"),
        ([at("a", 0), at("b", 1, 120)], [(0, 1)], "'b': expected a latitude and a longitude"),
    ],
)
def test_a_fault_is_named(read, nodes, edges, cause):
    with pytest.raises(InputError, match=cause):
        read(nodes, edges)


@pytest.mark.parametrize("form", [gml, graphml])
def test_a_damaged_topology_is_read_soundly_or_refused(latency_from, damaged, form):
    text, refused = form([at("a", 0), at("b", 1), at("c", 2)], [(0, 1), (1, 2)]), 0
    for data in damaged(text, 150):
        try:
            rtt_ms = latency_from(data, f"net.{form.__name__}").rtt_ms
        except InputError:
            refused += 1
        else:
            assert all(0 < ms < 1000 for row in rtt_ms.values() for ms in row.values())
    assert 0 < refused < 150


EMULATE = """
import asyncio, sys
from pathlib import Path
from overlane.transport.emulation import Emulator

async def main(path, *later):
    emulator = Emulator("a", path)
    print(round(emulator.link("b", outward=True)[0] * 2000, 2))
    for other in later:
        other.replace(path)
        await emulator.poll()
        await emulator.poll()
        print(round(emulator.link("b", outward=True)[0] * 2000, 2))
    print(*sorted({"numpy", "openpyxl", "networkx"} & sys.modules.keys()))

asyncio.run(main(*map(Path, sys.argv[1:])))
"""


def test_an_agent_emulates_topologies_and_workbooks_without_their_libraries(tmp_path):
    files = {
        "net": graphml([at("a", 0), at("b", 9)], [(0, 1)]).encode(),
        "book": workbook([[None, "b"], ["a", 12]]),
        "broken": workbook([])[:500],
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    command = [sys.executable, "-c", EMULATE, *(tmp_path / name for name in files)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["10.01", "12.0", "12.0"]
    assert "estimated from coordinates" in done.stderr and "workbook is damaged" in done.stderr
