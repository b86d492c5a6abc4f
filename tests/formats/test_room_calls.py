"""The calls about rooms and permits, as revision 6 sent them. Never remake these fixtures."""

import json
from pathlib import Path

import pytest

from overlane.policy.selection import rendezvous_rank
from overlane_protocol import codec
from overlane_protocol.calls.instances import CanaryRequest, StartRequest
from overlane_protocol.calls.rooms import RoomClaim, RoomContest, RoomId, RoomLocation, RoomMembers
from tests.protocol.test_calls import TABLE

RECORDED = json.loads((Path(__file__).parent / "6/rooms.json").read_text())
ROOM = RoomId(service="voice", name="final", of_client=False)


def read(name):
    request, result = (codec.unpack(bytes.fromhex(part)) for part in RECORDED[name].values())
    call = TABLE[request[0]]
    return codec.validate(call.arguments, request[1]), codec.validate(call.result, result)


@pytest.mark.parametrize(
    ("name", "arguments", "result"),
    [
        ("room.find", ROOM, "tokyo"),
        ("room.claim", RoomClaim(room=ROOM, lanes=2), "tokyo"),
        ("room.contest", RoomContest(room=ROOM, lanes=2, lost=False), True),
        (
            "room.members",
            (RoomMembers(ROOM, ingresses=("oslo", "paris"), lanes=2, may_leave=False),),
            None,
        ),
        ("room.locate", (ROOM,), (RoomLocation(room=ROOM, host="tokyo"),)),
        ("permit.another", StartRequest(service="voice", running=2), None),
        ("permit.canary", CanaryRequest("voice", stamp_ms=7, canaries=1, limit=2), True),
    ],
)
def test_a_short_call(name, arguments, result):
    assert read(name) == (arguments, result)


def test_the_calls_that_open_and_list():
    asked, _ = read("room.reserve")
    assert (asked.request.path, asked.claim.room, asked.may_open) == (
        ("paris", "tokyo"),
        ROOM,
        True,
    )
    asked, lane = read("room.open")
    assert (asked.opening.last_mile_ms, asked.near, lane.room) == (4, ("oslo",), "final")
    (report,) = read("room.list")[1].rooms
    assert (report.room, report.lanes, report.age_s, report.instance) == (ROOM, 2, 1.5, 3)


def test_every_release_must_pick_the_same_arbiter():
    assert rendezvous_rank("rooms", "paris") == 13239185589311473791
