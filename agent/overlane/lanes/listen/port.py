"""One service's open `listen` port, and its clients until they have their lanes.

| `protocol` | A lane is for                                                                   |
|------------|---------------------------------------------------------------------------------|
| tcp        | one connection                                                                  |
| udp        | one source address and port                                                     |
| both       | one IP address, since nothing else ties a client's connections to its datagrams |
"""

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
from overlane.lanes.lane_listeners import LaneListeners
from overlane.lanes.lane_ports import bind_each
from overlane.lanes.listen.client_lanes import OPENING_TTL_S, ClientKey, ClientLanes, OpenPort
from overlane.lanes.listen.loop_detector import LoopDetector
from overlane.lanes.traffic.lane_ends import LaneEnds
from overlane.model.catalog import Transport
from overlane.runtime.acceptor import Acceptor, Peer
from overlane.runtime.datagrams import DatagramPort, UdpSource
from overlane.runtime.events import EventLog
from overlane.runtime.hangups import unwatch, watch
from overlane.runtime.shares import Descriptors, Shares
from overlane.runtime.sockets import has_sent_end, peek, refuse_connection
from overlane.runtime.tasks import Tasks

MAX_WAITING_DATAGRAMS = 32  # of one client, while its lane opens: enough for a handshake
WAITING_BYTES = 64 * 1024 * 1024  # for all UDP clients whose lanes are opening
WAITING_CLIENT_BYTES = 4096  # what one costs beside its datagrams, in tasks and calls
REFUSED_QUIET_S = 1.0  # after a refusal, or each datagram would be a new request
LOOP_QUIET_S = 2.0  # a loop's forwarder is refused for so long, or the loop would begin again


@dataclass(frozen=True)
class ListenContext:
    """What every `listen` port is given."""

    ingress: Ingress
    lanes: ClientLanes
    listeners: LaneListeners
    ends: LaneEnds
    descriptors: Descriptors
    waiting_bytes: Shares
    events: EventLog
    tasks: Tasks


class ListenPort:
    """Owns the sockets of one port number, one for each transport of its service."""

    def __init__(
        self, service: str, address: str, transports: tuple[Transport, ...], context: ListenContext
    ) -> None:
        sockets = bind_each(address, transports)
        try:
            for sock in sockets.values():
                context.descriptors.take(sock, service)
        except RefusedError:
            for sock in sockets.values():
                sock.close()
            raise
        port = OpenPort(service, address, by_ip=len(sockets) > 1)
        kinds = {"tcp": _TcpListener, "udp": _UdpListener}
        self._listeners = [kinds[each](port, sock, context) for each, sock in sockets.items()]

    def close(self) -> None:
        for listener in self._listeners:
            listener.close()


class _Listener:
    """Lets each client of one socket onto a lane, unless that client has come round a loop."""

    close: Callable[[], None]

    def __init__(self, port: OpenPort, context: ListenContext) -> None:
        self._port = port
        self._service = port.service
        self._context = context
        self._loops = LoopDetector(self._break_loop, context.tasks)
        self._last_client = ""
        self._forwarder: tuple[str, float] = "", 0.0  # of the latest loop, and until when

    def _is_forwarder(self, client: str) -> bool:
        forwarder, until = self._forwarder
        return client == forwarder and time.monotonic() < until

    async def _admits(
        self, lane: Lane, client: str, ended: Callable[[], bool], sent: Callable[[], bytes]
    ) -> bool:
        self._last_client = client
        end = self._context.ends.get(lane.reservation.id)
        replies = end.replies if end else None
        before = replies.passed_bytes if replies else 0  # to others that share the lane
        admitted = await self._loops.admits(
            lambda: replies is None or replies.passed_bytes > before, ended, sent
        )
        return admitted and lane.id in self._context.ingress.lanes

    def _break_loop(self, since: float) -> None:
        service, client = self._service, self._last_client
        self._forwarder = client, time.monotonic() + LOOP_QUIET_S
        message = (
            f"{service}: a loop was broken: what is sent to its server comes back from {client} "
            f"to its own listen port, {self._port.address}."
        )
        self._context.events.emit("listen", message, logging.WARNING, service=service, cause="loop")


class _TcpListener(_Listener):
    """A connection that is reset while it waits gives its lane up. A loop unwinds from its
    refused end, so a mistake cuts no open connection."""

    def __init__(self, port: OpenPort, sock: socket.socket, context: ListenContext) -> None:
        super().__init__(port, context)
        self.close = Acceptor(sock, self._accepted).close

    def _accepted(self, sock: socket.socket, peer: Peer) -> None:
        self._loops.note_arrival()
        if self._is_forwarder(peer.host):
            refuse_connection(sock)
        elif self._context.listeners.admit(sock, self._service, peer.host):
            wait = self._join_lane if self._port.by_ip else self._open_own_lane
            waiting = self._context.tasks.spawn(wait(sock, peer))
            waiting.add_done_callback(partial(self._end_wait, sock))
            watch(sock, waiting.cancel)

    async def _open_own_lane(self, sock: socket.socket, peer: Peer) -> bool:
        ingress, admitted = self._context.ingress, False
        try:
            lane = await ingress.open_for_listen_port(self._service, OPENING_TTL_S, peer.host)
        except OverlaneError:
            return False  # the ingress has counted and logged the refusal
        lane.address = self._port.address
        try:
            admitted = await self._admits_connection(lane, sock, peer)
        finally:
            if not admitted:
                ingress.close(lane)
        if admitted:
            lane.per_connection, lane.ttl_s = True, 0
            self._hand_over(lane, sock, peer)
        return admitted

    async def _join_lane(self, sock: socket.socket, peer: Peer) -> bool:
        async with self._context.lanes.joining((self._port, peer.host), peer.host) as client:
            if client is None or not await self._admits_connection(client.lane, sock, peer):
                return False
            client.used = True
            self._hand_over(client.lane, sock, peer)
            return True

    async def _admits_connection(self, lane: Lane, sock: socket.socket, peer: Peer) -> bool:
        return await self._admits(lane, peer.host, partial(has_sent_end, sock), partial(peek, sock))

    def _hand_over(self, lane: Lane, sock: socket.socket, peer: Peer) -> None:
        unwatch(sock)
        self._context.listeners.accept(lane, sock, peer)

    def _end_wait(self, sock: socket.socket, waiting: asyncio.Task[bool]) -> None:
        if waiting.cancelled() or waiting.exception() or not waiting.result():
            unwatch(sock)
            refuse_connection(sock)


class _UdpListener(_Listener):
    """Each source address is a flow. Its first datagrams are kept while it waits for its lane."""

    def __init__(self, port: OpenPort, sock: socket.socket, context: ListenContext) -> None:
        super().__init__(port, context)
        self._waiting: dict[UdpSource, list[bytes]] = {}
        self._socket = DatagramPort(sock, self._received)
        self.close = self._socket.close

    def _key(self, sender: UdpSource) -> ClientKey:
        return self._port, sender.host if self._port.by_ip else sender

    def _received(self, data: bytes, sender: UdpSource) -> None:
        client = self._context.lanes.open.get(self._key(sender))
        if client and client.flows.send(sender, data):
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
            if self._is_forwarder(sender.host) or not await self._join_lane(sender, early):
                await asyncio.sleep(REFUSED_QUIET_S)
        finally:
            del self._waiting[sender]
            cost = sum(map(len, early)) + WAITING_CLIENT_BYTES
            self._context.waiting_bytes.release(self._service, sender.host, cost)

    async def _join_lane(self, sender: UdpSource, early: list[bytes]) -> bool:
        async with self._context.lanes.joining(self._key(sender), sender.host) as client:
            if client is None or not await self._admits(
                client.lane, sender.host, lambda: False, lambda: early[0]
            ):
                return False
            client.used = True
            client.flows.begin(sender, self._socket)
            for data in early:
                client.flows.send(sender, data)
            return True

    def _break_loop(self, since: float) -> None:
        self._context.lanes.end_unanswered(self._port, since)
        super()._break_loop(since)
