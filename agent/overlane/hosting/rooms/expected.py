"""Capacity for the lanes that new rooms still expect, so that no two count on the same."""

import time
from collections.abc import Mapping
from typing import NamedTuple

from overlane.hosting.ledger import Ledger
from overlane.hosting.rooms.room import Room
from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane_protocol.calls.rooms import RoomClaim, RoomId

ARRIVE_WITHIN_S = 10.0  # of the instance's start; a lane that moves is there in a few


class _Expectation(NamedTuple):
    """What one room was opened for."""

    lanes: int
    lane_need: Resources
    until: float


class ExpectedLanes:
    """Only holds back other rooms, which can go elsewhere. A lane that is here comes first."""

    def __init__(self, ledger: Ledger, rooms: Mapping[RoomId, Room]) -> None:
        self._ledger = ledger
        self._rooms = rooms
        self._by_room: dict[RoomId, _Expectation] = {}

    def add(self, claim: RoomClaim, service: Service, instance_need: Resources) -> None:
        """Raises RefusedError unless all the room's lanes fit, beside those expected already."""
        if claim.lanes <= 1 or not any(service.host_need):
            return
        now = time.monotonic()
        until = now + service.start_timeout_s + ARRIVE_WITHIN_S
        wanted = self._by_room | {claim.room: _Expectation(claim.lanes, service.host_need, until)}
        need, waiting = instance_need, {}
        for id, each in wanted.items():
            here = len(self._rooms[id].lanes) if id in self._rooms else 0
            if here < each.lanes and each.until > now:
                need, waiting[id] = need.plus(each.lane_need.times(each.lanes - here)), each
        self._ledger.require(need)
        self._by_room = waiting

    def drop_unless_open(self, room: RoomId) -> None:
        if room not in self._rooms:
            self._by_room.pop(room, None)
