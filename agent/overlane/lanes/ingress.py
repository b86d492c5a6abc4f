"""The lanes that enter the overlay at this node."""

import asyncio
import logging
import secrets
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary
from zlib import crc32

from overlane.errors import NotFoundError, RefusedError
from overlane.lanes.lane import NO_ROOM, Connection, Lane, RoomRequest
from overlane.lanes.lease_prices import LeasePriceCache
from overlane.lanes.placement import NoHostError, PlacementRequest, refused_path
from overlane.lanes.reservations import Reservation, Reservations
from overlane.lanes.room_entry import RoomEntry
from overlane.lanes.traffic.lane_ends import LaneEnds
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.policy.routing import measure
from overlane.runtime.events import EventLog
from overlane.runtime.shares import Shares
from overlane.runtime.slices import in_slices
from overlane.runtime.topic import Topic
from overlane.state.catalog import LiveCatalog
from overlane_protocol.calls.rooms import RoomId

MAX_LANES = 57_000  # bounds memory and every sweep; one client's share of it is over 50,000
OPENS_PER_TURN = 32  # of the event loop, for a service: all who wait for it are ready at once
CLOSES_PER_TURN = 100  # when a service goes; each is a call to every owner
REFUSAL_EVENT_EVERY_S = 5.0  # for a service, so that an overload does not flood the log
MAX_WAIT_S = 60.0  # for capacity: a machine may have to boot, and a client will not wait for ever


def lane_prefix(ingress: str) -> str:
    """Lane ids begin with this, so that any agent can tell whose they are."""
    return f"{crc32(ingress.encode()):08x}"


class Refusal(NamedTuple):
    """A lane that was refused, as the planner's history needs it."""

    service: Service
    cause: str
    causes: Mapping[str, str]  # by server
    path: tuple[str, ...]  # that it would have taken, if a lease's room or price stopped it


@dataclass
class CapacityWait:
    """A new lane that no server has taken. A subscriber that can get it capacity sets `retry`."""

    request: PlacementRequest
    retry: asyncio.Future[bool] | None = None  # ends by saying whether to try again
    asks: int = 0  # how often capacity has been sought for it
    waited_s: float = 0.0


class Ingress:
    """Owns the table of lanes: it opens them, expires them and closes them."""

    def __init__(
        self,
        view: View,
        catalog: LiveCatalog,
        entry: RoomEntry,
        reservations: Reservations,
        prices: LeasePriceCache,
        ends: LaneEnds,
        events: EventLog,
    ) -> None:
        self.lanes: dict[str, Lane] = {}
        self.opened: Counter[str] = Counter()  # by service
        self.refused: Counter[tuple[str, str]] = Counter()  # by service and cause
        self.lane_opened: Topic[Lane, float] = Topic()  # with the seconds that it took to reserve
        self.capacity_wanted: Topic[CapacityWait, NoHostError] = Topic()
        self.placed_at_once: Topic[str] = Topic()  # a lane of that service wanted none
        self.lane_waited: Topic[float] = Topic()  # seconds, for capacity, whatever came of it
        self.waiting: Counter[str] = Counter()  # for capacity, by service; not yet counted above
        self.lane_refused: Topic[Refusal] = Topic()
        self.lane_closed: Topic[Lane] = Topic()
        self._view = view
        self._catalog = catalog
        self._entry = entry
        self._reservations = reservations
        self._prices = prices
        self._ends = ends
        self._events = events
        self._shares = Shares(MAX_LANES, "lanes")  # those that are opening count too
        self._by_service: dict[str, dict[str, Lane]] = {}
        self._turns: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()
        self._quiet_until: dict[str, float] = {}
        catalog.changed.subscribe(self._follow_catalog)

    def lane(self, id: str) -> Lane:
        if id not in self.lanes:
            raise NotFoundError(f"There is no lane {id!r} at {self._view.name}.")
        return self.lanes[id]

    async def open(
        self,
        name: str,
        ttl_s: float,
        clients: frozenset[str],
        last_mile_ms: float = 0.0,
        room: RoomRequest = NO_ROOM,
    ) -> Lane:
        service = self._catalog.service(name)
        client = min(clients, default="")
        try:
            self._shares.take(name, client)
            try:
                reservation, started_at = await self._reserve(service, last_mile_ms, room)
            except BaseException:
                self._shares.release(name, client)
                raise
        except RefusedError as error:
            self.note_refusal(name, error)
            raise
        current = self._catalog.services[name]
        id = lane_prefix(self._view.name) + secrets.token_hex(8)
        lane = self.lanes[id] = Lane(
            id, current, reservation, ttl_s, clients, last_mile_ms, room.near
        )
        self._by_service.setdefault(name, {})[id] = lane
        route = measure(self._view.graph, lane.path)
        lane.rtt_ms = last_mile_ms + (route.rtt_ms if route else 0.0)
        self.opened[name] += 1
        self._prices.count_demand(current, lane.path, admitted=True)
        self._ends.opened(reservation.id, last_mile_ms)
        self.lane_opened.publish(lane, time.monotonic() - started_at)
        return lane

    async def open_for_listen_port(self, name: str, ttl_s: float, client: str) -> Lane:
        sticky = self._catalog.service(name).affinity == "client"
        room = RoomRequest(RoomId(name, client, of_client=True)) if sticky else NO_ROOM
        return await self.open(name, ttl_s, frozenset([client]), room=room)

    async def _reserve(
        self, service: Service, last_mile_ms: float, room: RoomRequest
    ) -> tuple[Reservation, float]:
        """Also returns when the try that succeeded began."""
        limit_ms = None if service.max_rtt_ms is None else service.max_rtt_ms - last_mile_ms
        request = PlacementRequest(service, limit_ms, require_profit=True, may_preempt=True)
        reservation, started_at = await self._select_host(request, room)
        try:
            await self._take_turn(service.name)
            current = self._catalog.services.get(service.name)
            if current is None or current.protocol != service.protocol:
                message = f"{service.name} was changed or deleted meanwhile."
                raise RefusedError(message, cause="catalog")
        except BaseException:
            self._reservations.release(reservation)
            raise
        return reservation, started_at

    async def _select_host(
        self, request: PlacementRequest, room: RoomRequest
    ) -> tuple[Reservation, float]:
        wait, deadline = CapacityWait(request), time.monotonic() + MAX_WAIT_S
        try:
            while True:
                started_at = time.monotonic()
                try:
                    reservation = await self._entry.select_host(request, room)
                    break
                except NoHostError as error:
                    if not await self._wait_for_capacity(wait, error, deadline):
                        raise
        finally:
            if wait.waited_s:
                self.lane_waited.publish(wait.waited_s)
        if not wait.asks:
            self.placed_at_once.publish(request.service.name)
        return reservation, started_at

    async def _wait_for_capacity(
        self, wait: CapacityWait, error: NoHostError, deadline: float
    ) -> bool:
        """Whether to try again."""
        self.capacity_wanted.publish(wait, error)
        retry, wait.retry = wait.retry, None
        if retry is None:
            return False
        service, began_at = wait.request.service.name, time.monotonic()
        self.waiting[service] += 1
        try:
            await asyncio.wait([retry], timeout=deadline - began_at)  # other lanes may share it
        finally:
            self.waiting -= Counter([service])
        wait.waited_s += time.monotonic() - began_at
        return retry.done() and not retry.cancelled() and retry.result()

    async def _take_turn(self, service: str) -> None:
        turns = self._turns.setdefault(service, asyncio.Semaphore(OPENS_PER_TURN))
        await turns.acquire()
        asyncio.get_running_loop().call_soon(turns.release)

    def close(self, lane: Lane) -> asyncio.Future[None] | None:
        """The future ends when the owners have been told."""
        if self.lanes.pop(lane.id, None) is None:
            return None
        name = lane.service.name
        self._shares.release(name, min(lane.clients, default=""))
        siblings = self._by_service.get(name, {})  # gone already if the service has
        if siblings.pop(lane.id, None) and not siblings:
            del self._by_service[name]
        for cleanup in lane.cleanups:
            cleanup()
        lane.cleanups.clear()  # they refer to the lane, and a cycle waits for a full collection
        for connection in list(lane.connections):
            connection.reset()
        self.lane_closed.publish(lane)
        for reservation in filter(None, (*lane.old_reservations, lane.backup)):
            self._reservations.release(reservation)
        return self._reservations.release(lane.reservation)

    def connection_ended(self, lane: Lane, connection: Connection) -> None:
        lane.connections.discard(connection)
        lane.touch()
        if lane.per_connection and not lane.connections:
            self.close(lane)

    async def close_all(self) -> None:
        told = [self.close(lane) async for lane in in_slices(list(self.lanes.values()))]
        await asyncio.gather(*(each for each in told if each and not each.done()))

    async def sweep(self) -> None:
        now = time.monotonic()
        async for lane in in_slices([x for x in self.lanes.values() if x.has_expired(now)]):
            if lane.has_expired(now):
                self.close(lane)

    def _follow_catalog(self) -> None:
        now = time.monotonic()
        self._quiet_until = {name: at for name, at in self._quiet_until.items() if at > now}
        for name, lanes in list(self._by_service.items()):
            service, known = self._catalog.services.get(name), next(iter(lanes.values())).service
            if service is None or service.protocol != known.protocol:
                self._close_in_turns(list(self._by_service.pop(name).values()))
            elif service is not known:
                for lane in lanes.values():
                    lane.service = service

    def _close_in_turns(self, lanes: list[Lane]) -> None:
        for _ in range(min(len(lanes), CLOSES_PER_TURN)):
            self.close(lanes.pop())
        if lanes:
            asyncio.get_running_loop().call_soon(self._close_in_turns, lanes)

    def note_refusal(self, name: str, error: RefusedError) -> None:
        """Counts and logs it, unless the service has gone."""
        if (service := self._catalog.services.get(name)) is None:
            return
        self.refused[service.name, error.cause] += 1
        causes = error.causes if isinstance(error, NoHostError) else {}
        path = refused_path(self._view, service, causes)
        self._prices.count_demand(service, path, admitted=False)
        self.lane_refused.publish(Refusal(service, error.cause, causes, path))
        if (now := time.monotonic()) >= self._quiet_until.get(service.name, 0):
            self._quiet_until[service.name] = now + REFUSAL_EVENT_EVERY_S
            details = {"service": service.name, "cause": error.cause, "reasons": error.reasons}
            self._events.emit("refusal", str(error), logging.WARNING, **details)
