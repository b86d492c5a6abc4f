"""Whole agents follow their preferences, and a replay's overlay chooses as they do."""

import asyncio

import pytest

from overlane.errors import RefusedError
from overlane.lanes.ingress import Refusal
from overlane.node import agent
from overlane.policy import rerouting
from tests.cluster.test_leases import lease
from tests.replay.overlays import EDGE, ONE_MBPS, RELAY, virtual
from tests.support import declare, eventually, exchange, member, open_lane


@pytest.fixture
def lanes_of(monkeypatch):
    """The lanes layer of each agent in this process, by name."""
    wired, wire_lanes = {}, agent.wire_lanes

    def wire(base, *layers):
        wired[base.config.name] = wire_lanes(base, *layers)
        return wired[base.config.name]

    monkeypatch.setattr(agent, "wire_lanes", wire)
    return wired


async def test_agents_and_a_virtual_overlay_fill_the_same_paths_in_turn(overlay, echo, lanes_of):
    cores = {"dear": 8, "mid": 2, "cheap": 8}
    nodes = {"in": EDGE} | {name: {"capacity": {"cpu": cpu}} for name, cpu in cores.items()}
    links = {"in": {"dear": 4, "mid": 70, "cheap": 80}, "dear": {"cheap": 90}}
    leases = {"cheap/in": 2, "in/mid": 3, "dear/in": 2}
    service = {"lane": {"reply_mbps": 1, "cpu": 1}, "max_rtt_ms": 2000}
    overlay.emulate(links)
    await overlay.start_all(nodes)
    await overlay.settled()
    ingress, twin = overlay["in"], virtual(nodes, links, {"s": service}, leases)
    run = {"endpoints": dict.fromkeys(cores, echo)}
    await declare(ingress, "s", run=run, **service)
    for name, mbps in leases.items():
        await lease(overlay, *name.split("/"), capacity_mbps=mbps)
    refusals, opened = [], []
    lanes_of["in"].ingress.lane_refused.subscribe(refusals.append)

    async def open_both():
        expected = await twin.open("in", "s")
        if isinstance(expected, Refusal):
            with pytest.raises(RefusedError):
                await open_lane(ingress, "s")
            assert refusals[-1][1:] == expected[1:]
            return expected.cause
        lane = await open_lane(ingress, "s", ttl_s=600)
        assert tuple(lane["path"]) == expected.path
        opened.append((lanes_of["in"].ingress.lane(lane["id"]), expected))
        return " ".join(expected.path[1:])

    assert await open_both() == "dear"
    for preferences in (lanes_of["in"].preferences, twin.preferences["in"]):
        preferences.set("s", [("in", "cheap"), ("in", "mid")])
    assert [await open_both() for _ in range(4)] == ["cheap", "cheap", "mid", "mid"]
    await eventually(lambda: member(ingress, "cheap"), lambda x: x["lanes"] == 2)
    assert [await open_both() for _ in range(2)] == ["dear cheap", "lease"]
    # The lane opens before gossip can say that the lease has room again.
    await lanes_of["in"].ingress.close(opened[1][0])
    twin.close(opened[1][1])
    assert await open_both() == "cheap"


async def test_a_lane_keeps_a_preferred_detour_and_returns_to_one(
    overlay, echo, lanes_of, monkeypatch
):
    monkeypatch.setattr(rerouting, "BETTER", rerouting.BETTER._replace(hold_down_s=0))
    overlay.emulate({"a": {"b": 4, "r1": 10, "r2": 20}, "b": {"r1": 10, "r2": 20}})
    await overlay.start_all({"a": EDGE, "r1": RELAY, "r2": RELAY, "b": {}})
    await overlay.settled()
    a, preferences, ids = overlay["a"], lanes_of["a"].preferences, {}
    for name in ("kept", "dropped"):
        await declare(a, name, run={"endpoints": {"b": echo}}, max_rtt_ms=2000, **ONE_MBPS)
        preferences.set(name, [("a", "r1", "b"), ("a", "r2", "b")])
        ids[name] = (lane := await open_lane(a, name, ttl_s=600))["id"]
        assert lane["path"] == ["a", "r1", "b"]

    def comes_to(name, *path):
        url = f"/v1/lanes/{ids[name]}"
        return eventually(lambda: a.api.get(url), lambda lane: tuple(lane["path"]) == path)

    preferences.set("dropped", [])
    await comes_to("dropped", "a", "b")  # so the monitor has judged both
    assert lanes_of["a"].ingress.lane(ids["kept"]).reservation.version == 1
    await overlay["r1"].stop()
    lane = await comes_to("kept", "a", "r2", "b")
    assert await exchange(lane["address"], b"steered") == b"steered"
    assert lanes_of["a"].mover.moves == {("path", "better"): 1, ("path", "broken"): 1}


async def test_a_burst_and_a_clients_first_lane_are_steered(overlay, echo, lanes_of):
    await overlay.start_all({"in": EDGE, "b": {}, "c": {}, "z": {}})
    await overlay.settled()
    ingress, run = overlay["in"], {"endpoints": dict.fromkeys("bcz", echo)}
    for name, terms in (("s", ONE_MBPS), ("sticky", {"affinity": "client"})):
        await declare(ingress, name, run=run, **terms)
    await lease(overlay, "c", "in", capacity_mbps=5)
    await lease(overlay, "in", "z", capacity_mbps=4)
    lanes_of["in"].preferences.set("s", [("in", "c"), ("in", "z")])
    burst = await asyncio.gather(*(open_lane(ingress, "s") for _ in range(8)))
    assert sorted(lane["node"] for lane in burst) == list("ccccczzz")
    for client, preferred, host in (("1", "b", "b"), ("1", "z", "b"), ("2", "z", "z")):
        lanes_of["in"].preferences.set("sticky", [("in", preferred)])
        lane = await lanes_of["in"].ingress.open_for_listen_port("sticky", 600, f"127.0.0.{client}")
        assert lane.path == ("in", host)
