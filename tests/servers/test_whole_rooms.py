"""A room stays whole where capacity is short, or its next host does not work."""

import asyncio
import signal
from functools import partial

import pytest

from overlane.hosting.ledger import Ledger
from overlane.lanes.reservations import Reservations
from tests.servers.matches import EDGE, hosts_of, match_server, player, rooms, start, who
from tests.support import declare, eventually, member, open_lane


def star(**rtt_ms):
    """Servers at those round trips from the edges `x` and `y`."""
    nodes = [*rtt_ms, "x", "y"]
    return {a: {b: rtt_ms.get(a, 60) for b in nodes[n + 1 :]} for n, a in enumerate(nodes)}


async def pair(overlay, room, **fields):
    fields = {"room": room, "near": ["x", "y"], "ttl_s": 600} | fields
    return [await open_lane(overlay[name], "s", **fields) for name in "xy"]


@pytest.mark.parametrize("how", ["drain", "stop"])
async def test_rooms_that_move_together_do_not_count_on_the_same_capacity(overlay, how):
    small = {"capacity": {"cpu": 0.4}}
    nodes = {"first": {}, "x": EDGE, "y": EDGE}
    await start(overlay, nodes, star(first=10, b=20, c=30), lane={"cpu": 0.1})
    lanes = [lane for room in "1234" for lane in await pair(overlay, room)]
    await overlay.start_all({"b": small, "c": small})  # only now, or a room might open there
    await overlay.settled()
    for name in "bc":
        await eventually(partial(overlay[name].api.get, "/v1/services"))
    assert {lane["node"] for lane in lanes} == {"first"}
    if how == "drain":
        await overlay["x"].api.request("POST", "/v1/members/first/drain", {"deadline_s": 600})
    else:
        await overlay["first"].stop()
    hosts = await eventually(lambda: hosts_of(overlay, lanes), lambda now: "first" not in now)
    assert hosts[::2] == hosts[1::2] and sorted(hosts) == [*"bbbbcccc"]


async def test_new_rooms_leave_each_other_capacity_while_any_host_has_it(overlay):
    small = {"capacity": {"cpu": 0.2}}
    nodes = {"b": small, "c": small, "x": EDGE, "y": EDGE}
    await start(overlay, nodes, star(b=10, c=30), lane={"cpu": 0.1})
    asks = (open_lane(overlay["x"], "s", room=room, near=["y"]) for room in "12")
    assert {lane["node"] for lane in await asyncio.gather(*asks)} == {"b", "c"}
    assert await open_lane(overlay["y"], "s", room="1")
    assert await open_lane(overlay["x"], "s", room="3", near=["y"])  # it takes the last place


async def test_a_room_opened_without_near_has_a_place_for_a_second_lane(overlay):
    await start(overlay, {"a": {}}, instance={"max_lanes": 4})
    firsts, seconds = [[await open_lane(overlay["a"], "s", room=x) for x in "1234"] for _ in "12"]
    assert [await who(lane) for lane in firsts] == [await who(lane) for lane in seconds]


async def test_a_drain_keeps_a_room_whose_next_host_cannot_start_it(overlay, echo):
    nodes, run = {"first": {}, "b": {}, "x": EDGE, "y": EDGE}, {"first": echo, "b": "127.0.0.1:1"}
    await start(overlay, nodes, star(first=10, b=20), run={"endpoints": run})
    lanes, x = await pair(overlay, "r"), overlay["x"]
    await x.api.request("POST", "/v1/members/first/drain", {"deadline_s": 600})
    await eventually(lambda: x.api.get("/v1/services/s"), lambda s: "b" in s["instances"])
    assert await rooms(x) == {"r": ("first", 2)}
    await declare(x, "s", run={"endpoints": run | {"b": echo}}, rollout={"settle_s": 0})
    await eventually(lambda: hosts_of(overlay, lanes), lambda now: now == ["b", "b"])


async def test_a_drained_match_gets_one_new_server_which_knows_its_room(overlay):
    nodes = {"first": {}, "b": {}, "x": EDGE, "y": EDGE}
    await start(overlay, nodes, star(first=10, b=20), instance={"max_rooms": 1})
    lanes, x = [*await pair(overlay, "r"), *await pair(overlay, "r")], overlay["x"]
    await x.api.request("POST", "/v1/members/first/drain", {"deadline_s": 600})
    await eventually(lambda: hosts_of(overlay, lanes), lambda now: set(now) == {"b"})
    (answer,) = {await who(lane) for lane in lanes}
    lines = (await x.api.get("/v1/services/s/logs", node="b"))["lines"]
    assert answer.room == "r" and [line["text"] for line in lines].count("serving r") == 1


async def test_drained_rooms_fill_no_instance_beyond_max_rooms(overlay):
    nodes = {"first": {}, "b": {}, "x": EDGE, "y": EDGE}
    await start(overlay, nodes, star(first=10, b=20), instance={"max_rooms": 2})
    lanes, x = [lane for room in "123456" for lane in await pair(overlay, room)], overlay["x"]
    await x.api.request("POST", "/v1/members/first/drain", {"deadline_s": 600})
    await eventually(lambda: hosts_of(overlay, lanes), lambda now: set(now) == {"b"})
    assert sorted(room["instance"] for room in await x.api.get("/v1/rooms")) == [1, 1, 2, 2, 3, 3]


async def test_a_host_that_returns_does_not_take_back_a_room_that_has_left_it(processes):
    nodes = {"first": {}, "b": {}, "x": EDGE, "y": EDGE}
    await start(processes, nodes, star(first=10, b=20), instance={"max_lanes": 2})
    lanes, x = await pair(processes, "r"), processes["x"]
    async with player(lanes[0]["address"]) as before:
        assert await before()
        processes["first"].process.send_signal(signal.SIGSTOP)
        try:
            await eventually(lambda: hosts_of(processes, lanes), lambda now: now == ["b", "b"])
        finally:
            processes["first"].process.send_signal(signal.SIGCONT)
        assert await before() is None
    async with player(lanes[1]["address"]) as after:
        answer = await after()
        await eventually(lambda: member(x, "first"), lambda found: found["status"] == "alive")
        await eventually(lambda: processes["first"].api.get("/v1/rooms"), lambda x: len(x) == 1)
        await eventually(lambda: member(x, "first"), lambda found: not found["lanes"])
        assert await after() == await who(lanes[0]) == answer


async def test_renewals_that_waited_for_a_host_do_not_win_it_the_room_back(overlay, monkeypatch):
    def renew_all(ledger, now, expired=Ledger.expired):
        ledger.renew(list(ledger.grants), now)
        return expired(ledger, now)

    nodes = {"first": {}, "b": {}, "x": EDGE, "y": EDGE}
    await start(overlay, nodes, rtt_ms := star(first=10, b=20))
    lanes = await pair(overlay, "r")
    monkeypatch.setattr(Ledger, "expired", renew_all)
    monkeypatch.setattr(Reservations, "_notify", lambda *_: asyncio.sleep(0))  # releases are lost
    cut = [link for name in "bxy" for link in (("first", name), (name, "first"))]
    overlay.emulate(rtt_ms, dict.fromkeys(cut, 1))
    await eventually(lambda: hosts_of(overlay, lanes), lambda now: now == ["b", "b"])
    answer = await who(lanes[0])
    overlay.emulate(rtt_ms, dict.fromkeys(cut, 0))
    listed = partial(overlay["first"].api.get, "/v1/rooms")
    await eventually(listed, lambda all: [(x["node"], x["lanes"]) for x in all] == [("b", 2)])
    assert await who(lanes[1]) == answer


async def test_a_room_is_preempted_whole_and_moves(overlay):
    nodes = {"first": {"capacity": {"cpu": 0.2}, "labels": {"only": "here"}}, "b": {}}
    terms = {"lane": {"cpu": 0.1}, "preemptible": True}
    await start(overlay, nodes | {"x": EDGE, "y": EDGE}, star(first=10, b=20), **terms)
    lanes, x = await pair(overlay, "r"), overlay["x"]
    await declare(x, "urgent", run=match_server(), requires={"only": "here"}, priority=9, **terms)
    await open_lane(x, "urgent")
    await eventually(lambda: hosts_of(overlay, lanes), lambda now: now == ["b", "b"])


async def test_an_idle_instance_makes_way_for_a_match(overlay):
    terms = {"min_instances": 1, "max_instances": 1, "instance": {"max_rooms": 1}}
    await start(overlay, {"a": {}}, **terms)
    await eventually(lambda: overlay["a"].api.get("/v1/services/s"), lambda s: s["instances"])
    assert (await who(await open_lane(overlay["a"], "s", room="r"))).room == "r"


async def test_an_agent_that_has_just_restarted_joins_a_room(processes):
    await start(processes, {"a": {}, "b": {}, "x": EDGE}, {"a": {"b": 20, "x": 5}, "b": {"x": 5}})
    first = await open_lane(processes["b"], "s", room="r", near=["b"], ttl_s=600)
    for _ in range(2):
        await processes["a"].kill()
        await processes["a"].start()
        lane = await open_lane(processes["a"], "s", room="r", near=["b"])
        assert await who(lane) == await who(first)
