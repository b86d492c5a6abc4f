from types import SimpleNamespace

import pytest

from overlane.errors import OverlaneError
from overlane.hosting.rooms import splits
from overlane.hosting.rooms.splits import SplitResolver
from overlane_protocol.calls.rooms import RoomId, RoomLocation, RoomReport

ROOM = RoomId("s", "r")
SILENT, DEAD = "silent", "dead"


def resolver(hosts):
    """`hosts` says where each ingress has its lanes, if anywhere."""

    async def call(ingress, call, rooms, timeout_s):
        if hosts[ingress] in (SILENT, DEAD):
            raise OverlaneError("no answer")
        return tuple(RoomLocation(room, hosts[ingress]) for room in rooms if hosts[ingress])

    return SplitResolver(lambda name: hosts[name] != DEAD, SimpleNamespace(call=call))


async def verdict(resolver):
    """The old host holds lanes from x and y, and the new one from z."""
    old, new = RoomReport(ROOM, ("x", "y"), 2, 60.0, 1), RoomReport(ROOM, ("z",), 1, 1.0, 1)
    stays, leave = (await resolver.resolve({ROOM: {"new": new, "old": old}}))[ROOM]
    return stays, list(leave)


@pytest.mark.parametrize(
    ("x", "y", "z", "stays", "leaves"),
    [
        ("old", "old", "new", "old", "new"),
        ("new", "old", "new", "old", "new"),
        (SILENT, "old", "new", "old", "new"),
        ("new", "new", "new", "new", "old"),
        (None, "new", "new", "new", "old"),
        (None, None, None, "old", "new"),
    ],
)
async def test_the_older_host_stays_unless_its_ingresses_have_left(x, y, z, stays, leaves):
    assert await verdict(resolver({"x": x, "y": y, "z": z})) == (stays, [leaves])


@pytest.mark.parametrize(("x", "stays", "leaves"), [(SILENT, "old", "new"), (DEAD, "new", "old")])
async def test_an_ingress_that_does_not_answer_is_waited_for(monkeypatch, x, stays, leaves):
    asking = resolver({"x": x, "y": "new", "z": "new"})
    assert await verdict(asking) == ("new", [])
    monkeypatch.setattr(splits, "PATIENCE_S", 0)
    assert await verdict(asking) == (stays, [leaves])


async def test_an_arbiter_that_reaches_no_ingress_yet_ends_nothing():
    assert (await verdict(resolver(dict.fromkeys("xyz", SILENT))))[1] == []
