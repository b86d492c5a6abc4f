"""`plan export` writes a live overlay's history as a replay."""

import asyncio
import json
import sys
import time

import pytest

from overlane.model.catalog import STANDBY
from overlane.policy.selection import why_not_host
from overlane.replay.file import load
from tests.release import RELEASE_1_0, python_path_of
from tests.support import declare, eventually, open_lane, overlane

EDGE = "..Édge (1): #a"


async def test_the_history_of_every_ingress_becomes_a_replay(overlay, echo, tmp_path, monkeypatch):
    plan = {"hour_s": 6, "every_s": 900, "hook": {"command": ["true", "hook-secret"]}}
    host = {"cost": {"per_hour": 3}, "capacity": {"cpu": 2}, "plan": plan}
    nodes = {EDGE: {"role": "edge", "plan": plan}, "b": host, "007": {"drivers": [], "plan": plan}}
    await overlay.start_all(nodes)
    await overlay.settled()
    edge, b, out = overlay[EDGE], overlay["b"], tmp_path / "out"
    assert (await b.api.get("/v1/plan/replay"))["warnings"] == [
        "No replay: the overlay has no history of lanes yet."
    ]

    await declare(edge, "s", run={"endpoints": {"b": echo}}, lane={"cpu": 1}, max_blocking=0.02)
    server = (
        "import socket, sys, time; s = socket.create_server(('127.0.0.1', int(sys.argv[1]))); "
        "time.sleep(600)"
    )
    run = {"command": [sys.executable, "-Sc", server, "{port}"], "env": {"A": "env-secret"}}
    await declare(b, "p", run=run)
    await b.api.request("PUT", "/v1/leases/b/007", {"capacity_mbps": 3})
    began_s = time.time()
    opens = (open_lane(edge, "s", ttl_s=600) for _ in range(5))
    lanes = await asyncio.gather(*opens, return_exceptions=True)
    assert sum(isinstance(lane, dict) for lane in lanes) == 2
    await open_lane(b, "p", ttl_s=600)
    monkeypatch.setattr("overlane.api.overlay.NodeState", lambda **_: STANDBY)
    await b.api.request("POST", "/v1/members/007/drain")
    await overlay["007"].stop()
    await eventually(lambda: b.api.get("/v1/members"), lambda x: "left" in (m["status"] for m in x))
    held_s = time.time() - began_s

    done = await overlane("plan", "export", out, "--json", agent=b)
    assert json.loads(done.out)["replay"] == str(out / "replay.yaml")
    scenario, warnings = load(out / "replay.yaml")
    assert [warning for warning in warnings if "ends before any plan" not in warning] == []
    arrivals = {(t.ingress, t.service): t.arrivals.sum() for t in scenario.traces}
    assert arrivals == pytest.approx({(EDGE, "s"): 5, ("b", "p"): 1}, abs=0.01)
    holding_s = {trace.service: trace.holding_s for trace in scenario.traces}
    assert held_s / 2 < holding_s["s"] < time.time() - began_s
    assert began_s - 12 < scenario.start_s < began_s + held_s
    for service in scenario.services.values():  # one has no endpoint at 007, and one no driver
        assert [n for n, x in scenario.nodes.items() if not why_not_host(service, n, x)] == ["b"]
    assert (scenario.nodes["b"].cost.per_hour, scenario.nodes["b"].capacity.cpu) == (3, 2)
    assert scenario.graph[EDGE].keys() == {"b", "007"}
    assert scenario.leases["007/b"].capacity_mbps == 3
    assert (scenario.config.hour_s, scenario.config.every_s) == (6, 900)
    files = [file for file in out.rglob("*") if file.is_file()]
    assert {"1-s-dge-1-a.csv", "2-p-b.csv"} < {file.name for file in files}
    assert [file for file in files if "-secret" in file.read_text()] == []
    replayed = await overlane("replay", out / "replay.yaml", "--json")
    assert replayed.status == 0 and json.loads(replayed.out)["services"].keys() == {"s", "p"}


async def test_with_no_plan_and_no_history_nothing_is_written(overlay, tmp_path):
    done = await overlane("plan", "export", tmp_path / "out", agent=await overlay.start("a"))
    assert done.status == 1 and "no history of lanes yet" in done.err
    assert not (tmp_path / "out").exists()


async def test_release_1_0_gives_its_problems_alone(processes, echo, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("old")
    await declare(old, "s", run={"endpoints": {"old": echo}})
    await open_lane(old, "s", ttl_s=600)
    await old.api.request("POST", "/v1/plan")
    done = await overlane("plan", "export", tmp_path / "out", "--json", agent=old)
    assert done.status == 0 and "this agent's release exports none" in done.err
    assert "placement" in json.loads(done.out) and "replay" not in json.loads(done.out)
