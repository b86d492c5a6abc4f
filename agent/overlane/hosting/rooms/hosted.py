"""The rooms that this node holds: claiming them, keeping them whole, and letting them go."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.rooms.arbiters import RoomArbiters
from overlane.hosting.rooms.causes import ABOUT_THE_ROOM, ELSEWHERE, NOT_HERE, undecided
from overlane.hosting.rooms.room import Room, places_for
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.rooms import RoomClaim, RoomContest, RoomId, RoomList, RoomMembers

MAX_ROOMS = 10_000  # all are listed to their arbiters at each review


class HostedRooms:
    """Owns this node's rooms. Admission control adds and removes their lanes."""

    def __init__(
        self,
        view: View,
        arbiters: RoomArbiters,
        services: Mapping[str, Service],
        instances: Instances,
        rpc: Rpc,
        tasks: Tasks,
    ) -> None:
        self.by_id: dict[RoomId, Room] = {}
        self.closed: Topic[Room, str] = Topic()  # with the reason; it still lists its lanes
        self._view = view
        self._arbiters = arbiters
        self._services = services
        self._instances = instances
        self._rpc = rpc
        self._tasks = tasks
        self._changed: set[Room] = set()  # since their ingresses were last told
        self._draining_since: float | None = None
        rpc.serve(calls.LIST_ROOMS, self._list)
        rpc.serve(calls.CONTEST_ROOM, self._contest)

    def find(self, id: RoomId) -> Room | None:
        """The room, unless it is here only until another host claims it."""
        room = self.by_id.get(id)
        if room and (why := self._why_over(room)):
            self.close(room, why)
            return None
        return room

    def takes_lanes(self, id: RoomId) -> bool:
        """A room that is here does so even while this node drains, until the deadline."""
        return self.find(id) is not None and not self._view.past_deadline(self._view.name)

    @asynccontextmanager
    async def entering(self, claim: RoomClaim, *, may_open: bool) -> AsyncIterator[Room]:
        """Holds the room for one request, and opens it first if the arbiter agrees."""
        room = self.by_id.get(claim.room) or self._open(claim)
        room.entering += 1
        try:
            if refusal := await asyncio.shield(room.claim):
                raise RefusedError(str(refusal), refusal.reasons, cause=refusal.cause)
            yield room
            room.used_at = time.monotonic()
        except RefusedError as error:
            if room.id.of_client and not room.lanes:  # better another instance than none
                room.used_at = None
            if may_open or room.used_at or error.cause in ABOUT_THE_ROOM:
                raise
            raise RefusedError(str(error), cause=NOT_HERE) from None
        finally:
            room.entering -= 1
            self._close_if_unused(room)

    def add_lane(self, room: Room, instance: Instance, id: str, ingress: str) -> None:
        room.instance, room.lanes[id] = instance, ingress
        instance.rooms.add(room.id)
        self._changed.add(room)

    def remove_lane(self, room: Room, id: str, *, served: bool) -> None:
        del room.lanes[id]
        if served:
            room.used_at = time.monotonic()
        self._close_if_unused(room)
        self._changed.add(room)

    def close(self, room: Room, why: str) -> None:
        if room.closed:
            return
        room.closed = True
        del self.by_id[room.id]
        self.closed.publish(room, why)
        if instance := room.instance:
            instance.rooms.discard(room.id)
            if instance.only_room is not None:
                instance.end(f"its room ended: {why}")

    async def sweep(self) -> None:
        state = self._view.out_of_service.get(self._view.name)
        draining = state is not None and state.draining
        self._draining_since = (self._draining_since or time.monotonic()) if draining else None
        async for id in in_slices(list(self.by_id)):
            if (room := self.find(id)) and room.may_leave != self._lets_go(room, len(room.lanes)):
                room.may_leave = not room.may_leave
                self._changed.add(room)
        if self._changed:
            await self._tell_ingresses()

    def _open(self, claim: RoomClaim) -> Room:
        if len(self.by_id) >= MAX_ROOMS:
            empty = (room for room in self.by_id.values() if room.is_empty)
            if (oldest := next(empty, None)) is None:
                raise RefusedError(f"it holds its limit of {MAX_ROOMS} rooms", cause="capacity")
            self.close(oldest, "another needed its place")
        room = Room(claim.room, places_for(claim), self._tasks.spawn(self._claim(claim)))
        self.by_id[room.id] = room
        return room

    async def _claim(self, claim: RoomClaim) -> RefusedError | None:
        arbiter = self._arbiters.of(claim.room) or self._view.name
        if self._view.is_cut_off(arbiter):
            why = f"no path leads from it to {arbiter}, the room's arbiter"
            return RefusedError(why, cause="room")
        try:
            host = await self._rpc.call(arbiter, calls.CLAIM_ROOM, claim)
        except RefusedError as error:
            return RefusedError(str(error), cause=error.cause)
        except OverlaneError as error:
            return undecided(f"the room's arbiter does not answer: {error}")
        if host == self._view.name:
            return None
        return RefusedError(f"the room is at {host}", {host: "it has the room"}, cause=ELSEWHERE)

    def _close_if_unused(self, room: Room) -> None:
        if room.is_empty and room.used_at is None:
            self.close(room, "its first lane was refused")

    def _why_over(self, room: Room) -> str | None:
        service = self._services.get(room.id.service)
        if service is None or (room.instance and room.instance.error):
            return "its instance has stopped"
        if not room.is_empty or room.used_at is None:
            return None
        if self._view.name in self._view.out_of_service or room.instance_is_down:
            return "it is empty, and its host takes no lanes"
        grace_s = service.idle_s if room.id.of_client else service.empty_room_s
        return "its last lane has left" if time.monotonic() - room.used_at >= grace_s else None

    def _contest(self, caller: str, contest: RoomContest) -> bool:
        """Whether this node keeps the room. If not, all its lanes are revoked at once."""
        room = self.find(contest.room)
        if room is None:
            return False
        if caller != self._arbiters.of(room.id):
            return True
        if contest.lost:
            self.close(room, "the room has another host")
        elif room.instance_is_down or self._lets_go(room, contest.lanes):
            self.close(room, "the room has moved")
        return not room.closed

    def _lets_go(self, room: Room, lanes: int) -> bool:
        """A draining host does so once no connection would be cut, to one with room for all."""
        if self._draining_since is None:
            return False
        if self._view.past_deadline(self._view.name):
            return True
        service, waited_s = self._services[room.id.service], time.monotonic() - self._draining_since
        flows_may_go = service.protocol == "udp" and waited_s >= (service.run.drain_s or 0)
        return lanes >= len(room.lanes) and (flows_may_go or not room.connections)

    async def _list(self, caller: str, as_arbiter: bool) -> RoomList:
        checksum = self._arbiters.checksum
        reports = [
            room.report()
            async for room in in_slices(list(self.by_id.values()))
            if (self._arbiters.of(room.id) == caller if as_arbiter else not room.id.of_client)
            and not room.closed
        ]
        return RoomList(checksum, tuple(reports))

    async def _tell_ingresses(self) -> None:
        """So that each can choose a next host for the whole room, when this one dies or drains."""
        changed, self._changed = self._changed, set()
        by_ingress = defaultdict(list)
        async for room in in_slices(changed):
            if not room.closed and (self._draining_since or not room.id.of_client):
                members = room.members()
                for ingress in members.ingresses:
                    by_ingress[ingress].append(members)
        for ingress, rooms in by_ingress.items():
            self._tasks.spawn(self._tell(ingress, tuple(rooms)))

    async def _tell(self, ingress: str, rooms: tuple[RoomMembers, ...]) -> None:
        try:
            await self._rpc.call(ingress, calls.NOTE_ROOM_MEMBERS, rooms)
        except OverlaneError:
            self._changed.update(filter(None, (self.by_id.get(each.room) for each in rooms)))
