"""Reserves a lane's place in a room: at the host that has it, or else at the best for a new one."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext, suppress
from dataclasses import replace
from weakref import WeakValueDictionary

from overlane.errors import InputError, OverlaneError, RefusedError, suggest
from overlane.hosting.rooms.arbiters import RoomArbiters
from overlane.hosting.rooms.causes import ELSEWHERE, NOT_HERE, UNDECIDED
from overlane.hosting.rooms.directory import CUT_OFF_S
from overlane.lanes.host_selection import HostSelector
from overlane.lanes.lane import RoomRequest
from overlane.lanes.placement import NoHostError, PlacementRequest
from overlane.lanes.reservations import JoinedRoom, Reservation, Reservations
from overlane.mesh.view import View
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.rooms import RoomId, RoomLocation, RoomMembers

PATIENCE_S = 20.0  # for a death to be found, and for a new arbiter to ask the servers
FIRST_RETRY_S = 0.05  # doubled at each try, as many lanes may be waiting for one death
LONGEST_RETRY_S = 1.0


class _HostIsSilentError(RefusedError):
    """The room's host does not answer. Only its death would free the room."""


class _CutOffError(RefusedError):
    """No path leads to the room's host, though others reach it."""


class _OutOfReachError(RefusedError):
    """The host of a client's other lanes is beyond the SLA from here."""


def _is_cut_off(error: RefusedError) -> bool:
    """The lane from the room's host, or a host from its arbiter. After a restart that passes."""
    from_arbiter = isinstance(error, NoHostError) and "room" in error.causes.values()
    return from_arbiter or isinstance(error, _CutOffError)


class RoomEntry:
    """Chooses hosts as `HostSelector` does, but within rooms. Knows the rooms that lanes are in."""

    def __init__(
        self,
        view: View,
        arbiters: RoomArbiters,
        selector: HostSelector,
        reservations: Reservations,
        is_joining: Callable[[], bool],
        rpc: Rpc,
    ) -> None:
        self._view = view
        self._arbiters = arbiters
        self._selector = selector
        self._reservations = reservations
        self._is_joining = is_joining
        self._rpc = rpc
        self._rooms = WeakValueDictionary[RoomId, JoinedRoom]()  # while a reservation is in each
        rpc.serve(calls.LOCATE_ROOMS, self._locate)
        rpc.serve(calls.NOTE_ROOM_MEMBERS, self._note_members)

    async def select_host(self, request: PlacementRequest, asked: RoomRequest) -> Reservation:
        id, me = asked.id, self._view.name
        request = replace(request, near=asked.near and asked.near | {me})
        if id is None:
            return await self._selector.select_host(request)
        local = id._replace(name=f"{id.name} at {me}")
        if not (id.of_client and local in self._rooms and not request.first_id):
            with suppress(_OutOfReachError):  # one address that enters in two places is two clients
                return await self._select_in(request, id)
        return await self._select_in(request, local)

    async def require_known(self, near: Collection[str]) -> None:
        """An agent that has just started may have yet to hear of those nodes."""
        while unknown := [name for name in near if name not in self._view.nodes]:
            if not self._is_joining():
                hint = suggest(unknown[0], self._view.nodes)
                raise InputError(f"the request: near: there is no node {unknown[0]!r:.110}{hint}")
            await asyncio.sleep(FIRST_RETRY_S)

    async def _select_in(self, request: PlacementRequest, id: RoomId) -> Reservation:
        room = self._rooms.setdefault(id, JoinedRoom(id))
        async with room.moving if request.draining else nullcontext():  # one start will do
            reservation = await self._keep_trying(replace(request, room=room), room)
            if room.host != reservation.path[-1]:
                room.host, room.may_leave = reservation.path[-1], False
            return reservation

    async def _keep_trying(self, request: PlacementRequest, room: JoinedRoom) -> Reservation:
        began_at, pause_s = time.monotonic(), FIRST_RETRY_S
        while True:
            try:
                return await self._enter(request, room)
            except RefusedError as error:
                waited_s = time.monotonic() - began_at
                if isinstance(error, _HostIsSilentError) or error.cause in (UNDECIDED, NOT_HERE):
                    if waited_s > PATIENCE_S:
                        message = f"The host of {room} is not known for now: {error}"
                        raise RefusedError(message, error.reasons, cause="room") from None
                elif waited_s > CUT_OFF_S or not _is_cut_off(error):
                    raise
                room.host = ""
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_RETRY_S)

    async def _enter(self, request: PlacementRequest, room: JoinedRoom) -> Reservation:
        """Joins the host that is said to have the room. If it has not, a claim settles it."""
        found = room.host if self._may_have_it(room.host, request) else None
        try:
            outcome = found or await self._find_or_open(request, room)
            if isinstance(outcome, Reservation):
                return outcome
            try:
                return await self._join(request, room, outcome)
            except RefusedError as error:
                if error.cause != NOT_HERE:
                    raise
            return await self._selector.select_host(request)
        except RefusedError as error:
            if error.cause != ELSEWHERE:
                raise
            host = next(iter(error.reasons), "")
        if host == request.exclude_host:
            raise RefusedError(f"{host} keeps {room}.", cause="room")
        return await self._join(request, room, host)

    async def _find_or_open(self, request: PlacementRequest, room: JoinedRoom) -> Reservation | str:
        """A reservation at the best host, or the name of another that has the room.

        The arbiter and that host are asked at once, so a room costs one more round trip at most.
        """
        tried: list[str] = []
        watched = replace(request, on_ask=tried.append)
        opening = asyncio.create_task(self._selector.select_host(watched))
        finding = asyncio.create_task(self.find(room.id))
        taken = False
        try:
            await asyncio.wait((opening, finding), return_when=asyncio.FIRST_COMPLETED)
            if not opening.done() or isinstance(opening.exception(), NoHostError):
                host = await finding
                on_its_way = tried[-1:] == [host] and not opening.done()
                if self._may_have_it(host, request) and not on_its_way:
                    opening.cancel()
                    await asyncio.wait([opening])  # it gives back what the join may need
                    return host
            reservation, taken = await opening, True
            return reservation
        finally:
            finding.cancel()
            if not taken:
                opening.cancel()
                opening.add_done_callback(self._release_unwanted)
            del opening  # or it makes a cycle with its error's traceback

    def _release_unwanted(self, opening: asyncio.Task[Reservation]) -> None:
        if not (opening.cancelled() or opening.exception()):
            self._reservations.release(opening.result())

    async def find(self, room: RoomId) -> str:
        """The host that the arbiter last heard of, if any."""
        if (arbiter := self._arbiters.of(room)) and not self._view.is_cut_off(arbiter):
            with suppress(OverlaneError):  # a claim finds out too
                return await self._rpc.call(arbiter, calls.FIND_ROOM, room)
        return ""

    async def _join(self, request: PlacementRequest, room: JoinedRoom, host: str) -> Reservation:
        try:
            return await self._selector.select_host(replace(request, room_host=host))
        except NoHostError as error:
            silent = error.causes.get(host, "unreachable") == "unreachable"
            if silent and not self._view.is_cut_off(host):  # it may be dying, or not yet measured
                raise _HostIsSilentError(f"{host} does not answer", error.reasons) from None
            too_far = error.cause in ("sla", "unreachable") and not request.first_id
            kind = _CutOffError if silent else RefusedError
            message = f"This lane cannot join {room}, which is at {host}."
            if too_far and room.id.of_client:
                raise _OutOfReachError(message) from None
            raise kind(message, error.reasons, cause="room") from None

    def _may_have_it(self, host: str, request: PlacementRequest) -> bool:
        return self._view.is_present(host) and host != request.exclude_host

    def _locate(self, arbiter: str, ids: Iterable[RoomId]) -> tuple[RoomLocation, ...]:
        rooms = filter(None, map(self._rooms.get, ids))
        return tuple(RoomLocation(room.id, room.host) for room in rooms if room.host)

    def _note_members(self, host: str, rooms: Iterable[RoomMembers]) -> None:
        for members in rooms:
            if (room := self._rooms.get(members.room)) and room.host in ("", host):
                room.ingresses, room.lanes = frozenset(members.ingresses), members.lanes
                room.may_leave = members.may_leave and bool(members.ingresses)
