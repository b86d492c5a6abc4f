import asyncio
import random

import pytest

from overlane.errors import NotFoundError, RefusedError
from overlane.testbed.echo import echo_service
from tests.support import (
    connect,
    declare,
    eventually,
    exchange,
    holds_nothing,
    member,
    open_lane,
    round_trip_ms,
)

DETOUR = {"a": {"relay": 35, "b": 240}, "relay": {"b": 35}}


async def test_a_socket_through_a_detour_beats_the_direct_link(processes):
    processes.emulate(DETOUR)
    await processes.start_all({"a": {"role": "edge"}, "relay": {"role": "relay"}, "b": {}})
    await processes.settled()
    await declare(processes["b"], **echo_service("echo", max_rtt_ms=100))
    await eventually(lambda: processes["a"].api.get("/v1/services"))
    lane = await open_lane(processes["a"], "echo")
    assert lane["path"] == ["a", "relay", "b"]
    assert await eventually(lambda: round_trip_ms(lane["address"]), lambda ms: ms < 80) >= 70
    assert (await processes["a"].api.get("/v1/routes/b", max_rtt_ms=300))["path"] == ["a", "b"]


async def test_racing_ingresses_get_exactly_the_hosts_capacity(processes, echo):
    ingresses = {f"e{i}": {"role": "edge"} for i in range(3)}
    await processes.start_all({"host": {"capacity": {"cpu": 1.7}}, **ingresses})
    await processes.settled()
    await declare(processes["host"], "s", run={"endpoints": {"host": echo}}, lane={"cpu": 0.1})
    for name in ingresses:
        await eventually(lambda name=name: processes[name].api.get("/v1/services"))
    asks = [open_lane(processes[name], "s") for name in ingresses for _ in range(20)]
    answers = await asyncio.gather(*asks, return_exceptions=True)
    refusals = [answer for answer in answers if isinstance(answer, RefusedError)]
    assert sum(isinstance(answer, dict) for answer in answers) == 17
    assert {error.reasons["host"] for error in refusals} == {"not enough cpu (needs 0.1, 0 free)"}


async def test_a_failed_reservation_leaves_nothing_held(processes):
    processes.emulate(DETOUR)
    narrow = {"role": "relay", "capacity": {"in_mbps": 1}}
    await processes.start_all({"a": {"role": "edge"}, "relay": narrow, "b": {}})
    await processes.settled()
    needs = {"lane": {"cpu": 0.5, "reply_mbps": 2}, "instance": {"memory_mib": 64}}
    await declare(processes["a"], **echo_service("s", max_rtt_ms=100, **needs))
    with pytest.raises(RefusedError) as refusal:
        await open_lane(processes["a"], "s")
    assert refusal.value.reasons == {"b": "relay, on the way: not enough in_mbps (needs 2, 1 free)"}
    for agent in processes.agents.values():
        await holds_nothing(agent)


async def test_bytes_cross_a_chain_of_relays_whole(overlay, echo):
    overlay.emulate({"a": {"r1": 2}, "r1": {"r2": 2}, "r2": {"r3": 2}, "r3": {"b": 2}})
    await overlay.start_all({name: {} for name in ("a", "r1", "r2", "r3", "b")})
    await overlay.settled()
    await declare(overlay["a"], "s", run={"endpoints": {"b": echo}})
    lane = await open_lane(overlay["a"], "s")
    assert lane["path"] == ["a", "r1", "r2", "r3", "b"]
    sent = [random.randbytes(size) for size in (0, 1, 70_000, 12_000_000)]
    assert await asyncio.gather(*(exchange(lane["address"], data) for data in sent)) == sent
    await eventually(lambda: overlay["a"].api.get("/v1/lanes"), lambda x: not x[0]["connections"])


async def test_an_instance_starts_on_demand_and_stops_when_idle(overlay):
    agent = await overlay.start("solo")
    await declare(agent, **echo_service("s", idle_s=0.2, instance={"memory_mib": 64}))
    lane = await open_lane(agent, "s")
    data = random.randbytes(5_000_000)
    assert await exchange(lane["address"], data) == data
    await eventually(lambda: member(agent, "solo"), lambda m: m["used"]["memory_mib"] == 64)
    await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    await holds_nothing(agent)
    assert (await member(agent, "solo"))["instances"] == {}


async def test_only_an_idle_lane_expires(overlay, echo):
    agent = await overlay.start("solo")
    await declare(agent, "s", run={"endpoints": {"solo": echo}})
    used = await open_lane(agent, "s", ttl_s=1)
    _, writer = await connect(used["address"])
    idle = await open_lane(agent, "s", ttl_s=1.5)
    left = await eventually(lambda: agent.api.get("/v1/lanes"), lambda lanes: len(lanes) < 2)
    assert [lane["id"] for lane in left] == [used["id"]]
    with pytest.raises(NotFoundError):
        await agent.api.request("PUT", f"/v1/lanes/{idle['id']}")
    writer.close()
    await eventually(lambda: agent.api.get("/v1/lanes"), lambda lanes: not lanes)


async def test_a_refusal_says_what_each_server_lacks(overlay):
    overlay.emulate({"a": {"far": 60, "small": 2, "plain": 2, "locked": 2}})
    gpu = {"labels": {"gpu": True}}
    await overlay.start_all(
        {
            "a": {"role": "edge"},
            "far": gpu,
            "small": gpu | {"capacity": {"memory_mib": 100}},
            "plain": {},
            "locked": gpu | {"drivers": []},
        }
    )
    await overlay.settled()
    terms = {"requires": {"gpu": "true"}, "max_rtt_ms": 30, "instance": {"memory_mib": 512}}
    await declare(overlay["a"], **echo_service("s", **terms))
    with pytest.raises(RefusedError) as refusal:
        await open_lane(overlay["a"], "s")
    reasons = refusal.value.reasons
    assert "the SLA allows 30 ms" in reasons.pop("far")
    assert reasons == {
        "small": "not enough memory_mib (needs 512, 100 free)",
        "plain": "lacks the label gpu=true",
        "locked": "its config does not allow the process driver",
    }


async def test_a_running_instance_is_preferred_to_a_nearer_idle_server(overlay, echo):
    overlay.emulate({"a": {"x": 4, "y": 20}, "b": {"x": 20, "y": 4}, "x": {"y": 30}})
    await overlay.start_all({"x": {}, "y": {}, "a": {"role": "edge"}, "b": {"role": "edge"}})
    await overlay.settled()
    await declare(overlay["a"], "s", run={"endpoints": {"x": echo, "y": echo}})
    assert (await open_lane(overlay["a"], "s"))["node"] == "x"
    await eventually(
        lambda: overlay["b"].api.get("/v1/services"), lambda s: s and s[0]["instances"]
    )
    assert (await open_lane(overlay["b"], "s"))["node"] == "x"


async def test_what_a_killed_ingress_reserved_expires(processes, echo):
    await processes.start_all({"host": {}, "a": {"role": "edge"}})
    await processes.settled()
    await declare(processes["a"], "s", run={"endpoints": {"host": echo}}, lane={"cpu": 0.5})
    lane = await open_lane(processes["a"], "s")
    reader, _ = await connect(lane["address"])
    await eventually(lambda: member(processes["host"], "host"), lambda m: m["used"]["cpu"] == 0.5)
    await processes["a"].kill()
    with pytest.raises(ConnectionResetError):
        await reader.read()
    await holds_nothing(processes["host"])
