"""One service's open `listen` port, and its clients until they have their lanes."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from overlane.errors import OverlaneError, RefusedError
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Lane
from overlane.lanes.lane_listeners import Flow, LaneListeners
from overlane.lanes.loop_detector import LoopDetector
from overlane.lanes.traffic.lane_ends import LaneEnds
from overlane.runtime.datagrams import DatagramPort, UdpSource
from overlane.runtime.events import EventLog
from overlane.runtime.hangups import unwatch, watch
from overlane.runtime.shares import Descriptors, Shares
from overlane.runtime.sockets import (
    Acceptor,
    bind,
    bind_for_clients,
    has_sent_end,
    peek,
    refuse_connection,
)
from overlane.runtime.tasks import Tasks

MAX_WAITING_DATAGRAMS = 32  # of one client, while its lane opens: enough for a handshake
WAITING_BYTES = 64 * 1024 * 1024  # for all UDP clients whose lanes are opening
WAITING_CLIENT_BYTES = 4096  # what one costs beside its datagrams, in tasks and calls
REFUSED_QUIET_S = 1.0  # after a refusal, or each datagram would be a new request
LOOP_QUIET_S = 2.0  # a loop's forwarder is refused for so long, or the loop would begin again
UNUSED_TTL_S = 30.0  # as long as a NAT commonly keeps an idle UDP mapping


@dataclass(frozen=True)
class ListenContext:
    """What every `listen` port is given."""

    ingress: Ingress
    listeners: LaneListeners
    ends: LaneEnds
    descriptors: Descriptors
    waiting_bytes: Shares
    events: EventLog
    tasks: Tasks


class _ListenPort:
    """Opens a lane for each client of a port, unless that client has come round a loop."""

    def __init__(self, service: str, address: str, context: ListenContext) -> None:
        self._service = service
        self._address = address
        self._context = context
        self._loops = LoopDetector(self._break_loop, context.tasks)
        self._last_client = ""
        self._forwarder: tuple[str, float] = "", 0.0  # of the latest loop, and until when

    def _counted(self, sock: socket.socket) -> socket.socket:
        try:
            self._context.descriptors.take(sock, self._service)
        except RefusedError:
            sock.close()
            raise
        return sock

    async def _open_lane(
        self, client: str, ended: Callable[[], bool], sent: Callable[[], bytes]
    ) -> Lane | None:
        ingress, (forwarder, until) = self._context.ingress, self._forwarder
        if client == forwarder and time.monotonic() < until:
            return None
        try:
            lane = await ingress.open_for_listen_port(self._service, UNUSED_TTL_S, client)
        except OverlaneError:
            return None  # the ingress has counted and logged the refusal
        lane.address, self._last_client = self._address, client
        end, admitted = self._context.ends.get(lane.reservation.id), False
        replies = end.replies if end else None
        try:
            admitted = await self._loops.admits(
                lambda: replies is None or replies.passed_bytes > 0, ended, sent
            )
        finally:
            if not admitted:
                ingress.close(lane)
        return lane if lane.id in ingress.lanes else None

    def _break_loop(self, since: float) -> None:
        context, service, client = self._context, self._service, self._last_client
        self._forwarder = client, time.monotonic() + LOOP_QUIET_S
        # A TCP loop unwinds from its refused end, so a mistake cuts no open connection.
        for lane in [x for x in context.ingress.lanes_of(service) if not x.per_connection]:
            end = context.ends.get(lane.reservation.id)
            new_here = lane.address == self._address and lane.used_at >= since
            if new_here and not (end and end.replies.passed_bytes):
                context.ingress.close(lane)
        message = (
            f"{service}: a loop was broken: what is sent to its server comes back from {client} "
            f"to its own listen port, {self._address}."
        )
        context.events.emit("listen", message, logging.WARNING, service=service, cause="loop")


class TcpListenPort(_ListenPort):
    """Each connection is a lane. One that is reset while it waits gives its lane up."""

    def __init__(self, service: str, address: str, context: ListenContext) -> None:
        super().__init__(service, address, context)
        self.close = Acceptor(self._counted(bind_for_clients(address)), self._accepted).close

    def _accepted(self, sock: socket.socket, client: str) -> None:
        self._loops.note_arrival()
        if self._context.listeners.admit(sock, self._service, client):
            waiting = self._context.tasks.spawn(self._wait_for_lane(sock, client))
            waiting.add_done_callback(partial(self._end_wait, sock))
            watch(sock, waiting.cancel)

    async def _wait_for_lane(self, sock: socket.socket, client: str) -> bool:
        lane = await self._open_lane(client, partial(has_sent_end, sock), partial(peek, sock))
        if lane is not None:
            unwatch(sock)
            lane.per_connection, lane.ttl_s = True, 0
            self._context.listeners.accept(lane, sock, client)
        return lane is not None

    def _end_wait(self, sock: socket.socket, waiting: asyncio.Task[bool]) -> None:
        if waiting.cancelled() or waiting.exception() or not waiting.result():
            unwatch(sock)
            refuse_connection(sock)


class UdpListenPort(_ListenPort):
    """Each source address is a lane. Its first datagrams are kept while the lane opens."""

    def __init__(self, service: str, address: str, context: ListenContext) -> None:
        super().__init__(service, address, context)
        self._flows: dict[UdpSource, Flow] = {}
        self._waiting: dict[UdpSource, list[bytes]] = {}
        self._port = DatagramPort(self._counted(bind(address, socket.SOCK_DGRAM)), self._received)
        self.close = self._port.close

    def _received(self, data: bytes, sender: UdpSource) -> None:
        if flow := self._flows.get(sender):
            flow.send(data)
            return
        early = self._waiting.get(sender, [])
        if len(early) >= MAX_WAITING_DATAGRAMS:
            return
        cost = len(data) + (0 if early else WAITING_CLIENT_BYTES)
        try:
            self._context.waiting_bytes.take(self._service, sender.host, cost)
        except RefusedError as error:
            if not early:
                self._context.ingress.note_refusal(self._service, error)
            return
        if not early:
            self._loops.note_arrival()
            self._waiting[sender] = early
            self._context.tasks.spawn(self._wait_for_lane(sender, early))
        early.append(data)

    async def _wait_for_lane(self, sender: UdpSource, early: list[bytes]) -> None:
        try:
            lane = await self._open_lane(sender.host, lambda: False, lambda: early[0])
            if lane is None:
                await asyncio.sleep(REFUSED_QUIET_S)
                return
            flow = self._context.listeners.begin_flow(lane, self._port, sender)
            self._flows[sender] = flow
            lane.cleanups.append(lambda: self._flows.pop(sender).close())
            for data in early:
                flow.send(data)
        finally:
            del self._waiting[sender]
            cost = sum(map(len, early)) + WAITING_CLIENT_BYTES
            self._context.waiting_bytes.release(self._service, sender.host, cost)
