import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial

import pytest

from overlane.errors import RefusedError
from tests.servers.matches import EDGE, match_server, metrics, player, rooms, start, who
from tests.support import eventually, free_port, member, open_lane, overlane


async def test_a_full_instance_gets_another_beside_it_with_its_own_reservation(overlay):
    nodes = {"near": {"capacity": {"memory_mib": 3500}}, "far": {}, "in": EDGE}
    rtt_ms = {"in": {"near": 5, "far": 40}, "near": {"far": 40}}
    await start(overlay, nodes, rtt_ms, idle_s=0, instance={"max_lanes": 2, "memory_mib": 1000})
    entry = overlay["in"]
    lanes = await asyncio.gather(*(open_lane(entry, "s") for _ in range(8)))
    served = Counter([(lane["node"], (await who(lane)).pid) for lane in lanes])
    assert sorted((node, n) for (node, _), n in served.items()) == [("far", 2), *[("near", 2)] * 3]
    await eventually(lambda: member(entry, "near"), lambda m: m["used"]["memory_mib"] == 3000)
    report = (await entry.api.get("/v1/services/s"))["instances"]["near"]
    assert (report["count"], report["lanes"], report["full"]) == (3, 6, True)
    assert (await entry.api.get("/v1/status"))["instances"]["ready"] == 4
    assert "near (ready, 3 instances)" in (await overlane("services", agent=entry)).out
    assert 'overlane_instances{service="s",status="ready"} 3.0' in await metrics(overlay["near"])

    kept = next(lane for lane in lanes if lane["node"] == "near")
    for lane in lanes:
        if lane is not kept:
            await entry.api.request("DELETE", f"/v1/lanes/{lane['id']}")
    await eventually(lambda: member(entry, "near"), lambda m: m["used"]["memory_mib"] == 1000)
    assert await who(await open_lane(entry, "s")) == await who(kept)


async def test_max_instances_counts_those_on_one_node_too(overlay):
    await start(overlay, {"a": {}, "b": {}}, max_instances=3, instance={"max_lanes": 1})
    asks = (open_lane(overlay[name], "s") for name in "ab" * 4)
    outcomes = await asyncio.gather(*asks, return_exceptions=True)
    refusals = [each for each in outcomes if isinstance(each, RefusedError)]
    assert len({await who(lane) for lane in outcomes if lane not in refusals}) == 3
    assert len(refusals) == 5
    assert all("max_instances is 3" in why for x in refusals for why in x.reasons.values())


async def test_a_fixed_port_allows_one_instance_on_each_node(overlay):
    run = match_server() | {"port": free_port()}
    await start(overlay, {"a": {}}, run=run, instance={"max_lanes": 1})
    await open_lane(overlay["a"], "s")
    with pytest.raises(RefusedError) as refusal:
        await open_lane(overlay["a"], "s")
    assert refusal.value.reasons == {
        "a": "its instance is full, and a fixed run.port allows no other"
    }


async def listening(overlay, rtt_ms, **terms):
    """The addresses of the `listen` port at the nodes `a` and `b`."""
    port, hosts = free_port(), {"a": "127.0.1.1", "b": "127.0.1.2"}
    nodes = {name: {"listen_host": host} for name, host in hosts.items()}
    await start(overlay, nodes, rtt_ms, listen=port, affinity="client", **terms)
    return [f"{host}:{port}" for host in hosts.values()]


async def visit(address, source):
    async with player(address, source) as ask:
        return (await ask()).pid


async def test_one_address_keeps_to_one_instance_at_any_ingress(overlay):
    at = await listening(overlay, {"a": {"b": 20}}, instance={"max_lanes": 4, "max_rooms": 1})
    sources = [f"127.0.0.{number}" for number in range(2, 12)]
    first = [await visit(at[0], source) for source in sources]
    assert len(set(first)) == 3  # a client that is remembered keeps its place
    async with AsyncExitStack() as stack:
        asks = [await stack.enter_async_context(player(at[1], x)) for x in reversed(sources)]
        assert [(await ask()).pid for ask in asks][::-1] == first
        assert (await asks[0]()).room is None and not await rooms(overlay["a"])
    assert len(set(await asyncio.gather(*(visit(x, "127.0.0.99") for x in at * 2)))) == 1


async def test_an_address_that_also_enters_beyond_the_sla_is_served_there(overlay):
    at = await listening(overlay, {"a": {"b": 60}}, max_rtt_ms=30)
    pids = [await visit(address, "127.0.0.2") for address in at * 2]
    assert pids[0] != pids[1] and pids[:2] == pids[2:]


async def test_an_address_keeps_to_its_second_instance_when_the_first_is_near_again(overlay):
    at = await listening(overlay, {"a": {"b": 60}}, max_rtt_ms=30)
    await visit(at[0], "127.0.0.2")
    async with player(at[1], "127.0.0.2") as ask:
        pid = (await ask()).pid
        overlay.emulate({"a": {"b": 5}})
        await overlay.settled()
        assert await visit(at[1], "127.0.0.2") == pid


async def test_new_clients_go_to_one_instance_after_a_partition_gave_it_two(overlay):
    await start(overlay, {"a": {}, "b": {}}, {"a": {"b": 20}}, max_instances=1)
    overlay.emulate({}, {("a", "b"): 1, ("b", "a"): 1})
    for name, other in ("ab", "ba"):
        await eventually(partial(member, overlay[name], other), lambda m: m["status"] == "dead")
    lanes = [await open_lane(overlay[name], "s", room=name, ttl_s=600) for name in "ab"]
    assert [lane["node"] for lane in lanes] == ["a", "b"]
    overlay.emulate({}, {("a", "b"): 0, ("b", "a"): 0})
    await overlay.settled()
    for name in "ab":
        listed = partial(overlay[name].api.get, "/v1/services/s")
        await eventually(listed, lambda service: len(service["instances"]) == 2)
    assert len({(await open_lane(overlay[name], "s"))["node"] for name in "ab"}) == 1
