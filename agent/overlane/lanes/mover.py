"""Changes a lane's path or host. The new is reserved before the old is released."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from overlane.errors import RefusedError
from overlane.lanes.host_selection import HostSelector
from overlane.lanes.lane import Lane
from overlane.lanes.placement import PlacementRequest
from overlane.lanes.reservations import Reservation, Reservations
from overlane.lanes.room_entry import RoomEntry
from overlane.model.run import Run
from overlane.runtime.events import EventLog

EVENTS_PER_S = 10  # one failure may move thousands of lanes; the metrics count them all


def _flows_stay_s(run: Run, reason: str) -> float:
    """How long UDP flows stay with a host that their lane has left."""
    if reason == "unready":
        return math.inf  # the host ends those that its endpoint no longer answers
    if reason == "unfit":
        return run.drain_within_s
    if reason in ("draining", "plan"):
        return run.drain_s or 0.0  # only if asked for, as it holds up the operator
    return 0.0  # the old host or the way there is what is wrong


class LaneMover:
    """Moves lanes for the SLA monitor, the planner and `TcpIngress`, and counts the moves."""

    def __init__(
        self,
        lanes: Mapping[str, Lane],
        selector: HostSelector,
        entry: RoomEntry,
        reservations: Reservations,
        events: EventLog,
    ) -> None:
        self.moves: Counter[tuple[str, str]] = Counter()  # by "path" or "host", and reason
        self._lanes = lanes
        self._selector = selector
        self._entry = entry
        self._reservations = reservations
        self._events = events
        self._emitted: Counter[int] = Counter()  # events, by second
        self._leaving: dict[Lane, asyncio.Event] = {}

    async def reroute(
        self, lane: Lane, reservation: Reservation, request: PlacementRequest, reason: str
    ) -> bool:
        """Another path to the same host. Open connections follow, and lose nothing."""
        if reservation.changing:
            return False
        before, reservation.changing = reservation.path, True
        try:
            with suppress(RefusedError):
                await self._selector.reserve_path(reservation, request, before[-1])
                reservation.revoked_by = None
                for connection in lane.connections_on(reservation):
                    connection.use_current_path()
                if reservation.path != before:
                    self._note(lane, "path", reason, before, reservation.path)
                return True
        finally:
            reservation.changing = False
        return False

    async def relocate(self, lane: Lane, request: PlacementRequest, reason: str) -> None:
        """Another host, or RefusedError. Open TCP connections stay behind, unless in a room."""
        request = replace(request, first_id=lane.reservation.lane_key)
        reservation = await self._entry.select_host(request, lane.room_request)
        if lane.id not in self._lanes:
            self._reservations.release(reservation)
            return
        old, lane.reservation = lane.reservation, reservation
        old.flows_until = time.monotonic() + _flows_stay_s(lane.service.run, reason)
        if old.room and not old.room.id.of_client:  # a host that is only silent may come back
            old.flows_until = 0.0
            for connection in lane.connections_on(old):
                connection.reset()
        lane.old_reservations.append(old)
        self.release_unused(lane)
        self._note(lane, "host", reason, old.path, reservation.path)

    async def leave_host(self, lane: Lane) -> bool:
        """For a lane whose endpoint accepts no connection. Those that ask at once share a move."""
        before = lane.reservation
        if moved := self._leaving.get(lane):
            await moved.wait()
        else:
            self._leaving[lane] = asyncio.Event()
            request = PlacementRequest(lane.service, lane.max_path_ms, exclude_host=lane.path[-1])
            try:
                with suppress(RefusedError):
                    await self.relocate(lane, request, "refused")
            finally:
                self._leaving.pop(lane).set()
        return lane.reservation is not before

    def release_unused(self, lane: Lane) -> None:
        for old in list(lane.old_reservations):
            if not (any(lane.connections_on(old)) or old.keeps_flows(time.monotonic())):
                lane.old_reservations.remove(old)
                self._reservations.release(old)

    def emit(self, lane: Lane, message: str, level: int = logging.INFO, **fields: object) -> None:
        second = int(time.monotonic())
        self._emitted = Counter({second: self._emitted[second] + 1})
        if self._emitted[second] <= EVENTS_PER_S:
            text = f"a lane of {lane.service.name} {message}"
            self._events.emit(
                "lane", text, level, lane=lane.id, service=lane.service.name, **fields
            )

    def _note(
        self, lane: Lane, what: str, reason: str, before: tuple[str, ...], after: tuple[str, ...]
    ) -> None:
        self.moves[what, reason] += 1
        message = f"moved from {' > '.join(before)} to {' > '.join(after)} ({reason})"
        self.emit(lane, message, path=after, reason=reason)
