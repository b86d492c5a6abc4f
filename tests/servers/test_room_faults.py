import asyncio
import os
import signal
from functools import partial

import pytest

from overlane.errors import RefusedError, UnreachableError
from overlane.hosting.rooms.arbiters import MAX_ARBITERS
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from tests.servers.matches import EDGE, hosts_of, match_server, player, rooms, start, who
from tests.servers.rollouts import reaches
from tests.support import declare, eventually, member, open_lane

ROOMS = [f"r{number}" for number in range(12)]  # so that every server arbitrates some


async def test_a_room_moves_whole_to_suit_its_ingresses_when_its_host_dies(processes):
    places = {"west": 0, "w": 4, "first": 40, "second": 50, "east": 80}
    rtt_ms = {a: {b: abs(x - y) for b, y in places.items() if a < b} for a, x in places.items()}
    nodes = {name: {} for name in places} | {"west": EDGE, "east": EDGE}
    await start(processes, nodes, rtt_ms)
    lanes = [
        await open_lane(processes[name], "s", room=room, near=["east", "west"], ttl_s=600)
        for room in ROOMS
        for name in ("west", "east")
    ]
    assert {lane["node"] for lane in lanes} == {"first"}
    await processes["first"].kill()
    latecomer = await open_lane(processes["w"], "s", room="r0", near=["east", "west"])
    await eventually(lambda: hosts_of(processes, lanes), lambda now: set(now) == {"second"})
    assert len({await who(lane) for lane in [*lanes, latecomer]}) == 1
    await processes["first"].start()  # it stops what it left


async def test_a_new_arbiter_learns_the_rooms_before_it_opens_any(overlay):
    await start(overlay, {"host": {}, "b": {}})
    for room in ROOMS:
        await open_lane(overlay["host"], "s", room=room, near=["host"], ttl_s=600)
    held = {room: node for room, (node, _) in (await rooms(overlay["b"])).items()}

    async def join_all(agent):
        await eventually(lambda: agent.api.get("/v1/services"))
        asks = (open_lane(agent, "s", room=room, near=[agent.name]) for room in ROOMS)
        assert {lane["room"]: lane["node"] for lane in await asyncio.gather(*asks)} == held

    for number in range(MAX_ARBITERS):
        await join_all(await overlay.start(f"new-{number}"))
    for name in overlay.agents.keys() - {"host", *held.values()}:
        await overlay[name].stop()
    await overlay["new-0"].start()  # with the catalog on its disk, and no members yet
    await join_all(overlay["new-0"])


async def test_of_the_two_hosts_that_a_partition_gave_a_room_the_older_stays(overlay):
    await start(overlay, {"a": {}, "b": {}}, {"a": {"b": 20}})
    overlay.emulate({}, {("a", "b"): 1, ("b", "a"): 1})
    for name, other in ("ab", "ba"):
        await eventually(lambda: member(overlay[name], other), lambda m: m["status"] == "dead")  # noqa: B023
    older = {room: "ab"[number % 2] for number, room in enumerate(ROOMS)}
    lanes = [await open_lane(overlay[older[x]], "s", room=x, ttl_s=600) for x in ROOMS]
    await eventually(lambda: overlay["b"].api.get("/v1/rooms"), lambda all: all[-1]["age_s"] > 1)
    younger = {"a": "b", "b": "a"}
    lanes += [await open_lane(overlay[younger[older[x]]], "s", room=x, ttl_s=600) for x in ROOMS]
    async with player(lanes[0]["address"]) as stays, player(lanes[12]["address"]) as leaves:
        assert (before := await stays()) != await leaves()
        overlay.emulate({}, {("a", "b"): 0, ("b", "a"): 0})
        await eventually(lambda: hosts_of(overlay, lanes), lambda now: now == [*older.values()] * 2)
        assert (await stays(), await leaves(), await who(lanes[12])) == (before, None, before)


async def test_a_host_that_is_only_slow_keeps_its_room(processes):
    await start(processes, {"a": {}, "b": {}, "c": {}}, {"a": {"b": 20, "c": 20}, "b": {"c": 20}})
    first = await open_lane(processes["a"], "s", room="r", near=["a"])
    processes["a"].process.send_signal(signal.SIGSTOP)
    try:
        joining = asyncio.create_task(open_lane(processes["b"], "s", room="r", near=["b"]))
        await eventually(lambda: member(processes["b"], "a"), lambda m: m["status"] != "alive")
    finally:
        processes["a"].process.send_signal(signal.SIGCONT)
    lanes = [first, await joining]
    await eventually(lambda: hosts_of(processes, lanes), lambda now: now == ["a", "a"])


async def test_a_rollout_does_not_part_a_room_s_connections(overlay):
    terms = {"rollout": {"settle_s": 0}}
    await start(overlay, {"a": {}}, run=match_server(VERSION="1"), **terms)
    a = overlay["a"]
    lane, other = await open_lane(a, "s", room="busy"), await open_lane(a, "s", room="quiet")
    async with player(lane["address"]) as ask:
        old = await ask()
        await declare(a, "s", run=match_server(VERSION="2"), **terms)
        await eventually(lambda: who(other), lambda answer: answer.version == "2")
        assert await who(await open_lane(a, "s", room="busy")) == await ask() == old
    await eventually(lambda: who(lane), lambda answer: answer.version == "2")


async def test_servers_with_no_path_between_them_hold_rooms_and_split_none(overlay):
    # An edge passes gossip on, but no lanes or calls.
    await start(overlay, {"between": EDGE, "a": {}, "b": {}}, {"between": {"a": 5, "b": 9}})
    for name in "ab":
        down = partial(overlay[name].api.get, "/v1/overview")
        await eventually(down, lambda overview: overview["down"] == [["a", "b"]])
    lanes = [await open_lane(overlay["between"], "s", room=room, ttl_s=600) for room in ROOMS]

    async def is_refused(lane):
        with pytest.raises(RefusedError) as refusal:
            await open_lane(overlay["b" if lane["node"] == "a" else "a"], "s", room=lane["room"])
        assert refusal.value.reasons[lane["node"]] == "no path leads there"

    await asyncio.gather(*map(is_refused, lanes))
    assert await rooms(overlay["between"]) == {x["room"]: (x["node"], 1) for x in lanes}


async def test_a_canary_that_crashes_leaves_a_match_on_its_old_server(overlay):
    await start(overlay, {"a": {}}, run=match_server(VERSION="1"))
    a = overlay["a"]
    lane, other = await open_lane(a, "s", room="busy"), await open_lane(a, "s", room="quiet")
    async with player(lane["address"]) as ask:
        old = await ask()
        await declare(a, "s", run=match_server(VERSION="2"), rollout={"settle_s": 600})
        canary = await eventually(lambda: who(other), lambda answer: answer.version == "2")
        os.kill(canary.pid, signal.SIGKILL)
        await reaches(a, "failed")
        assert await ask() == old
    assert await who(other) == await who(lane) == old


async def test_a_lane_enters_by_another_relay_when_the_hosts_answer_is_lost(overlay, monkeypatch):
    relay, call = {"role": "relay"}, Rpc.call
    rtt_ms = {"in": {"near": 2, "far": 10}, "host": {"near": 2, "far": 10}}
    await start(overlay, {"in": EDGE, "near": relay, "far": relay, "host": {}}, rtt_ms)
    first = await open_lane(overlay["in"], "s", room="r")

    async def losing(rpc, node, what, arguments, **terms):
        """The relay passes the request on, and then nothing more."""
        if what is calls.RELEASE and node == "host":
            raise UnreachableError("lost")
        answer = await call(rpc, node, what, arguments, **terms)
        if what is calls.RESERVE_IN_ROOM and "near" in arguments[0].path:
            raise UnreachableError("lost")
        return answer

    monkeypatch.setattr(Rpc, "call", losing)
    second = await open_lane(overlay["in"], "s", room="r")
    assert second["path"] == ["in", "far", "host"] and await who(second) == await who(first)
    assert [room["lanes"] for room in await overlay["host"].api.get("/v1/rooms")] == [2]
