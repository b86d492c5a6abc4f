import asyncio
import json

import pytest

from overlane.errors import InputError, RefusedError
from tests.cluster.locked import start_locked
from tests.hosting.rig import alive
from tests.servers.matches import EDGE, hosts_of, match_server, metrics, player, rooms, start, who
from tests.support import declare, eventually, holds_nothing, open_lane, overlane

# The west and the east are too far apart for an SLA of 70 ms; the middle is near enough to both.
LINE = {"west": EDGE, "east": EDGE, "w": {}, "middle": {}, "e": {}}
PLACES = {"west": 0, "w": 6, "middle": 50, "e": 94, "east": 100}
LINE_MS = {a: {b: abs(x - y) for b, y in PLACES.items() if a < b} for a, x in PLACES.items()}


async def close(overlay, lane):
    await overlay[lane["path"][0]].api.request("DELETE", f"/v1/lanes/{lane['id']}")


async def test_lanes_that_ask_at_once_meet_in_one_instance(overlay):
    await start(overlay, LINE, LINE_MS, instance={"max_rooms": 3})
    asks = [(f"r{number}", name) for number in range(8) for name in LINE]
    # Each would choose another host, as each names only itself.
    lanes = await asyncio.gather(
        *(open_lane(overlay[name], "s", room=room, near=[name]) for room, name in asks)
    )
    met = {(lane["room"], lane["node"], (await who(lane)).pid) for lane in lanes}
    assert sorted(room for room, _, _ in met) == [f"r{number}" for number in range(8)]
    assert max([pid for *_, pid in met].count(pid) for *_, pid in met) <= 3
    assert await rooms(overlay["east"]) == {room: (node, 5) for room, node, _ in met}


async def test_the_host_suits_the_most_ingresses_and_then_the_furthest(overlay):
    await start(overlay, LINE, LINE_MS, max_rtt_ms=70)
    west, east = overlay["west"], overlay["east"]
    assert (await open_lane(west, "s"))["node"] == "w"
    assert (await open_lane(west, "s", room="all"))["node"] == "middle"
    assert (await open_lane(east, "s", room="all"))["node"] == "middle"
    assert (await open_lane(west, "s", room="both", near=["east"]))["node"] == "middle"
    assert (await open_lane(west, "s", room="local", near=["w"]))["node"] == "w"

    with pytest.raises(RefusedError, match="room 'local' of s, which is at w") as refusal:
        await open_lane(east, "s", room="local")
    assert list(refusal.value.reasons) == ["w"]
    assert "the SLA allows 70 ms" in refusal.value.reasons["w"]
    assert await rooms(east) == {"all": ("middle", 2), "both": ("middle", 1), "local": ("w", 1)}
    assert 'overlane_rooms{service="s"} 2.0' in await metrics(overlay["middle"])
    await holds_nothing(overlay["e"])

    shown = await overlane("rooms", agent=east)
    assert shown.out.splitlines()[1].split()[:6] == ["s", "all", "middle", "1", "2", "east,west"]
    assert len(json.loads((await overlane("rooms", "--json", agent=east)).out)) == 3


@pytest.mark.parametrize("min_instances", [0, 1])
async def test_a_single_instance_is_placed_as_a_room_is(overlay, min_instances):
    await start(overlay, LINE, LINE_MS, max_rtt_ms=70, max_instances=1, min_instances=min_instances)
    if min_instances:
        await eventually(
            lambda: overlay["west"].api.get("/v1/services/s"), lambda s: s["instances"]
        )
    lanes = [await open_lane(overlay[name], "s") for name in ("west", "east")]
    assert [lane["node"] for lane in lanes] == ["middle", "middle"]


async def test_a_client_with_its_own_round_trips_enters_nearest_to_its_room(overlay):
    await start(overlay, LINE, LINE_MS)
    first = await open_lane(overlay["east"], "s", room="r", near=["e"])
    client = {"rtt_ms": {"west": 1, "w": 2, "middle": 3, "east": 20}}
    second = await open_lane(overlay["west"], "s", room="r", client=client)
    assert (second["path"], second["room"]) == (["east", "e"], "r")
    assert await who(second) == await who(first)


async def test_a_wrong_first_try_does_not_take_the_last_place_at_the_ingress(overlay):
    nodes = LINE | {"west": EDGE | {"capacity": {"out_mbps": 1}}}
    await start(overlay, nodes, LINE_MS, lane={"request_mbps": 1})
    for number in range(8):
        await open_lane(overlay["east"], "s", room=f"r{number}", near=["e"])
        lane = await open_lane(overlay["west"], "s", room=f"r{number}", near=["w"])
        assert lane["node"] == "e"
        await close(overlay, lane)
    await holds_nothing(overlay["w"])


async def test_a_room_outlasts_its_last_lane_by_a_grace(overlay):
    await start(overlay, {"a": {}}, idle_s=0, room_grace_s=2, instance={"max_rooms": 1})
    a = overlay["a"]
    first = await who(lane := await open_lane(a, "s", room="final été"))
    assert first.room == "final été"
    await close(overlay, lane)
    assert await rooms(a) == {"final été": ("a", 0)}
    lane = await open_lane(a, "s", room="final été")
    assert await who(lane) == first
    await close(overlay, lane)
    await eventually(lambda: rooms(a), lambda now: not now)
    await eventually(lambda: asyncio.sleep(0, not alive(first.pid)))


async def test_a_match_server_is_used_for_no_other_room_or_lane(overlay):
    await start(overlay, {"a": {}}, room_grace_s=0, instance={"max_rooms": 1})
    lanes = [await open_lane(overlay["a"], "s", room=room) for room in ("1", "2", None)]
    answers = [await who(lane) for lane in lanes]
    assert [answer.room for answer in answers] == ["1", "2", None]
    await close(overlay, lanes[0])
    await eventually(lambda: asyncio.sleep(0, not alive(answers[0].pid)))
    later = await who(await open_lane(overlay["a"], "s", room="3"))
    assert later.room == "3" and len({later.pid, *(answer.pid for answer in answers)}) == 4


async def test_a_full_room_refuses_and_expected_lanes_keep_their_places(overlay):
    await start(overlay, {"a": {}, "b": EDGE}, instance={"max_lanes": 2})
    firsts = [await open_lane(overlay["a"], "s", room=room, near=["b"]) for room in "xy"]
    seconds = [await open_lane(overlay["b"], "s", room=room) for room in "xy"]
    assert [await who(lane) for lane in firsts] == [await who(lane) for lane in seconds]
    with pytest.raises(RefusedError) as refusal:
        await open_lane(overlay["b"], "s", room="x")
    assert refusal.value.reasons == {"a": "the room's instance is full (instance.max_lanes is 2)"}


async def test_a_room_opens_at_the_next_host_when_the_best_cannot_start_it(overlay, echo):
    run = {"endpoints": {"middle": "127.0.0.1:1", "w": echo, "e": echo}}
    await start(overlay, LINE, LINE_MS, run=run)
    lanes = await asyncio.gather(*(open_lane(overlay[name], "s", room="r") for name in LINE))
    assert {lane["node"] for lane in lanes} in ({"w"}, {"e"})


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"room": ""}, "room: expected a name"),
        ({"room": "a\0b"}, "room: expected a name"),
        ({"room": "x" * 101}, "room: expected a name"),
        ({"room": "r", "near": ["lisbn"]}, "near: there is no node 'lisbn'; did you mean 'lisbon'"),
        ({"room": "r", "near": "lisbon"}, "near: "),
    ],
)
async def test_a_bad_request_names_its_field(overlay, fields, cause):
    await start(overlay, {"lisbon": {}})
    with pytest.raises(InputError, match=cause):
        await open_lane(overlay["lisbon"], "s", **fields)


async def test_a_draining_host_keeps_a_room_until_it_can_move_whole(overlay):
    # The second best host has room for one lane only.
    nodes = LINE | {"small": {"capacity": {"cpu": 0.1}}}
    rtt_ms = LINE_MS | {"small": {name: abs(x - 52) for name, x in PLACES.items()}}
    await start(overlay, nodes, rtt_ms, lane={"cpu": 0.1})
    west, east = overlay["west"], overlay["east"]
    lanes = [await open_lane(west, "s", room="r", near=["east"])]
    async with player(lanes[0]["address"]) as ask:
        before = await ask()
        plain = await open_lane(overlay["middle"], "s")
        await west.api.request("POST", "/v1/members/middle/drain", {"deadline_s": 600})
        await eventually(lambda: hosts_of(overlay, [plain]), lambda now: now != ["middle"])
        await close(overlay, plain)
        lanes.append(await open_lane(east, "s", room="r"))
        assert await who(lanes[1]) == await ask() == before
        assert await hosts_of(overlay, lanes) == ["middle", "middle"]
    await eventually(lambda: hosts_of(overlay, lanes), lambda now: now in (["w"] * 2, ["e"] * 2))
    assert await who(lanes[0]) == await who(lanes[1]) != before
    await holds_nothing(overlay["middle"])


async def test_at_a_drain_s_deadline_a_room_moves_and_no_connection_stays_behind(overlay):
    await start(overlay, LINE, LINE_MS)
    lanes = [await open_lane(overlay[name], "s", room="r") for name in ("west", "east")]
    async with player(lanes[0]["address"]) as one, player(lanes[1]["address"]) as other:
        before = await one()
        await overlay["w"].api.request("POST", "/v1/members/middle/drain", {"deadline_s": 1})
        await eventually(lambda: hosts_of(overlay, lanes), lambda now: "middle" not in now)
        assert await one() is None and await other() is None
    assert await who(lanes[0]) == await who(lanes[1]) != before


async def test_the_planner_moves_no_lane_of_a_room(overlay, echo):
    costs = {"in": EDGE, "cheap": {"cost": {"per_hour": 1}}, "dear": {"cost": {"per_hour": 9}}}
    await start(overlay, costs, run={"endpoints": {"dear": echo}}, lane={"cpu": 0.01})
    entry, run = overlay["in"], {"endpoints": {"dear": echo, "cheap": echo}}
    lanes = [await open_lane(entry, "s", room=room, ttl_s=600) for room in ("r", "r", None)]
    await declare(entry, "s", run=run, lane={"cpu": 0.01})
    assert (await entry.api.request("POST", "/v1/plan"))["actions"] == []
    for lane in lanes[:2]:
        await close(overlay, lane)
    actions = (await entry.api.request("POST", "/v1/plan"))["actions"]
    assert [(each["action"], each["node"]) for each in actions] == [("standby", "dear")]


async def test_rooms_meet_in_a_locked_overlay(overlay):
    op = await start_locked(overlay, "b", entry="edge")
    await declare(op, "s", run=match_server())
    await eventually(lambda: overlay["entry"].api.get("/v1/services"))
    lanes = [await open_lane(overlay[name], "s", room="r") for name in ("op", "entry")]
    assert await who(lanes[0]) == await who(lanes[1])
