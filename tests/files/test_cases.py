"""Whole problems and replays, with the files that they name."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from overlane.errors import InputError
from overlane.files.documents import read_document
from overlane.replay import file as replay_file
from overlane.solvers.runner import load, solve

CASES = Path(__file__).parent / "cases"
REFUSED = {
    "latency-prose": "holds no round trips",
    "latency-fping": r"does not say where it was measured from.*\{file: PATH, from: NAME\}",
}
PLACEMENT = {"kind": "placement", "servers": [{"name": "paris"}], "clients": [{"name": "home"}]}
CDN = read_document(CASES / "latency-clean.yaml")
REPLAY = {
    "nodes": [{"name": "home"}],
    "services": [{"name": "voice"}],
    "demand": [
        {"service": "voice", "ingress": "home", "arrivals": [3, 4], "step_s": 600, "holding_s": 9}
    ],
}
TOPOLOGY = """graph [
  node [ id 0 label "home" Latitude 0 Longitude 0 ]
  node [ id 1 label "paris" Latitude 0 Longitude 9 ]
  node [ id 2 label "oslo" Latitude 0 Longitude 27 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
]"""


def run(*words):
    command = [sys.executable, "-m", "overlane", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


def written(folder, content, latency, name="rtt.csv"):
    (folder / name).write_text(latency)
    (folder / "file.json").write_text(json.dumps(content | {"latency": name}))
    return folder / "file.json"


@pytest.mark.parametrize("path", sorted(CASES.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_case(path):
    if path.stem in REFUSED:
        with pytest.raises(InputError, match=REFUSED[path.stem]):
            solve(path)
    else:
        result = solve(path)
        assert result.objective == pytest.approx(100 if path.stem.startswith("demand") else 20)
        assert (result.status, result.warnings) == ("optimal", [])


@pytest.mark.parametrize(
    ("content", "read"),
    [
        (CDN, load),
        (CDN | {"max_rtt_ms": None}, load),
        (PLACEMENT, load),
        (REPLAY, replay_file.load),
    ],
)
def test_a_latency_file_with_none_of_the_names_is_an_error(tmp_path, content, read):
    with pytest.raises(InputError, match=r"rtt.csv has none of the names .* places are 'b', 'a'"):
        read(written(tmp_path, content, ",b\na,5\n"))


def test_the_command_exits_with_2_for_such_a_file(tmp_path):
    done = run("solve", written(tmp_path, CDN, ",b\na,5\n"))
    assert done.returncode == 2 and "none of the names" in done.stderr


@pytest.mark.parametrize(
    ("text", "side"),
    [
        ("Latency from home\nparis 12\noslo 35\n", "consumer"),
        ("paris is near\nhome 12 35\n", "site"),
    ],
)
def test_prose_that_has_some_of_the_names_is_an_error(tmp_path, text, side):
    with pytest.raises(InputError, match=f"no round trip for any {side}"):
        solve(written(tmp_path, CDN, text))


def test_a_table_of_something_else_draws_a_warning(tmp_path):
    result = solve(written(tmp_path, CDN, "city,lat,lon\nparis,48,2\noslo,59,10\nhome,50,5\n"))
    assert "no round trip between any site and any consumer" in result.warnings[0]


def test_one_name_or_an_inline_map_is_enough(tmp_path):
    result = solve(written(tmp_path, CDN, ",paris\nhome,12\n"))
    assert result.objective == 20 and "'oslo' is not in latency" in result.warnings[0]
    assert solve(CDN | {"latency": {}}).objective == 90


def test_a_demand_tables_warning_reaches_the_result(tmp_path):
    (tmp_path / "d.csv").write_text("slot,west,east,Kaikki\n1,10,30,40\n2,20,40,60\n")
    scenarios = [{"name": "usual", "demand_mbps": {"file": str(tmp_path / "d.csv")}}]
    result = solve({"kind": "cdn", "virtual": [{"name": "cloud"}], "scenarios": scenarios})
    assert "'Kaikki' is read as a consumer, but is the sum" in result.warnings[0]


@pytest.mark.parametrize(("command", "content"), [("solve", CDN), ("replay", REPLAY)])
def test_estimates_are_marked_in_the_terminal_the_json_and_the_report(tmp_path, command, content):
    path, report = written(tmp_path, content, TOPOLOGY, "net.gml"), tmp_path / "report.html"
    done = run(command, path, "--json", "--report", report)
    result = json.loads(done.stdout)
    for text in (done.stderr, " ".join(result["warnings"]), report.read_text()):
        assert "estimated from coordinates" in text
    assert command == "replay" or result["objective"] == 20  # paris is 10 ms away, and oslo 30
