"""The lanes that enter the overlay at this node."""

import asyncio
import logging
import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable

from overlane.catalog import LiveCatalog
from overlane.errors import NotFoundError, OverlaneError, RefusedError
from overlane.events import Events
from overlane.lanes.lane import Lane
from overlane.lanes.placer import Placer
from overlane.lanes.reservations import Reservation, Reservations
from overlane.lanes.tcp import Departures, turn_away
from overlane.mesh.view import View
from overlane.policy.routing import measure
from overlane.sockets import Acceptor, bind, reset_on_close
from overlane_protocol.address import join_address

MAX_LANES = 50_000


class Ingress:
    def __init__(
        self,
        view: View,
        catalog: LiveCatalog,
        placer: Placer,
        reservations: Reservations,
        departures: Departures,
        events: Events,
    ) -> None:
        self.lanes: dict[str, Lane] = {}
        self.opened: Counter[str] = Counter()  # by service
        self.refused: Counter[tuple[str, str]] = Counter()  # by service and cause
        self.on_open: list[Callable[[Lane, float], None]] = []  # with the seconds that it took
        self._view = view
        self._catalog = catalog
        self._placer = placer
        self._reservations = reservations
        self._departures = departures
        self._events = events

    def lane(self, id: str) -> Lane:
        if id not in self.lanes:
            raise NotFoundError(f"There is no lane {id!r} at {self._view.name}.")
        return self.lanes[id]

    async def open(self, name: str, ttl_s: float, client: str, local_host: str) -> Lane:
        """Opens a lane that listens on `local_host`, for `client` alone."""
        started_at = time.monotonic()
        service = self._catalog.service(name)
        id = secrets.token_hex(8)
        try:
            if len(self.lanes) >= MAX_LANES:
                raise RefusedError(
                    f"This ingress has its limit of {MAX_LANES} lanes.", cause="busy"
                )
            held = await self._placer.place(
                service, service.max_rtt_ms, lambda *loss: self._lost(id, *loss)
            )
        except RefusedError as error:
            self.refused[name, error.cause] += 1
            raise
        lane = self.lanes[id] = Lane(id, service, held, ttl_s, client)
        try:
            self._listen(lane, local_host)
        except OverlaneError:
            self.close(lane)
            raise
        route = measure(self._view.graph, lane.path)
        lane.rtt_ms = route.rtt_ms if route else 0.0
        self.opened[name] += 1
        for listener in self.on_open:
            listener(lane, time.monotonic() - started_at)
        return lane

    def close(self, lane: Lane) -> asyncio.Task[None]:
        """The task ends when the owners have been told."""
        del self.lanes[lane.id]
        lane.stop_listening()
        for connection in list(lane.connections):
            connection.reset()
        return self._reservations.release(lane.reservation)

    async def close_all(self) -> None:
        await asyncio.gather(*map(self.close, list(self.lanes.values())))

    def sweep(self) -> None:
        now = time.monotonic()
        for lane in list(self.lanes.values()):
            if lane.has_expired(now) or lane.service.name not in self._catalog.services:
                self.close(lane)

    def _listen(self, lane: Lane, host: str) -> None:
        def accepted(sock: socket.socket, peer: str) -> None:
            if peer == lane.client:
                self._departures.carry(lane, sock)
            else:
                turn_away(sock)

        sock = bind(join_address(host, 0), socket.SOCK_STREAM)
        reset_on_close(sock, True)  # if this agent is killed, no client takes it for an end of file
        acceptor = Acceptor(sock, accepted)
        lane.address, lane.stop_listening = acceptor.address, acceptor.close

    def _lost(self, id: str, held: Reservation, node: str, why: str) -> None:
        if lane := self.lanes.get(id):
            self._events.emit("lane", f"lane {id} was lost at {node}: {why}", logging.WARNING)
            self.close(lane)
