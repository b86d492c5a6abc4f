"""Where a lane's clients come in: its own port, and the hand-over to the data path."""

import itertools
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from overlane.errors import RefusedError
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import NO_ROOM, Lane, RoomRequest
from overlane.lanes.lane_ports import LanePorts
from overlane.lanes.tcp_ingress import TcpIngress
from overlane.lanes.udp_flows import UdpFlows
from overlane.runtime.datagrams import DatagramPort, UdpSource
from overlane.runtime.shares import Descriptors
from overlane.runtime.sockets import Acceptor, bind, bind_for_clients, refuse_connection
from overlane.state.catalog import LiveCatalog
from overlane_protocol.recovery import RateCheck

MAX_FLOWS_PER_LANE = 256  # each costs the host a socket; the least recently used is closed
ONE_WAY_S = 600.0  # for so long, replies alone keep the lane of a silent client


class LaneListeners:
    """Opens lanes with ports of their own, and hands what arrives to the TCP or UDP data path."""

    def __init__(
        self,
        catalog: LiveCatalog,
        ingress: Ingress,
        tcp_ingress: TcpIngress,
        flows: UdpFlows,
        descriptors: Descriptors,
    ) -> None:
        self._catalog = catalog
        self._ingress = ingress
        self._tcp_ingress = tcp_ingress
        self._flows = flows
        self._descriptors = descriptors
        self._numbers = itertools.count()
        self._ports = {
            "tcp": LanePorts("TCP", bind_for_clients, catalog),
            "udp": LanePorts("UDP", partial(bind, kind=socket.SOCK_DGRAM), catalog),
        }

    async def open(
        self,
        service: str,
        ttl_s: float,
        clients: frozenset[str],
        last_mile_ms: float,
        ip: str,
        room: RoomRequest = NO_ROOM,
    ) -> Lane:
        """The port is for those clients alone. It is taken first, so that a request that waits
        for its instance counts against its service's share."""
        protocol, client = self._catalog.service(service).protocol, min(clients, default="")
        ports = self._ports[protocol]
        with ExitStack() as held:
            try:
                sock = held.enter_context(ports.open(ip, service, client))
                held.callback(ports.release, sock.getsockname()[1])
                self._descriptors.take(sock, service, client)
            except RefusedError as error:
                self._ingress.note_refusal(service, error)
                raise
            lane = await self._ingress.open(service, ttl_s, clients, last_mile_ms, room)
            listener: Acceptor | DatagramPort
            if protocol == "tcp":
                listener = Acceptor(sock, partial(self._accepted, lane))
            else:
                listener = self._open_udp(lane, sock)
            lane.cleanups += listener.close, partial(ports.release, sock.getsockname()[1])
            held.pop_all()
        lane.address = listener.address
        return lane

    def admit(self, sock: socket.socket, service: str, client: str) -> bool:
        """Counts a new connection against its service's share, or else resets it."""
        return self._passes(self._descriptors.take, sock, service, client)

    def accept(self, lane: Lane, sock: socket.socket, client: str) -> None:
        """Passes on a connection that was admitted. An instance here takes a second socket."""
        another = self._descriptors.require_another
        if len(lane.path) > 1 or self._passes(another, sock, lane.service.name, client):
            self._tcp_ingress.accept(lane, sock)

    def begin_flow(self, lane: Lane, port: DatagramPort, sender: UdpSource) -> "Flow":
        return Flow(next(self._numbers) % 2**32, lane, self._flows, partial(port.reply, sender))

    def _passes(
        self,
        check: Callable[[socket.socket, str, str], None],
        sock: socket.socket,
        service: str,
        client: str,
    ) -> bool:
        try:
            check(sock, service, client)
        except RefusedError as error:
            self._ingress.note_refusal(service, error)
            refuse_connection(sock)
            return False
        return True

    def _accepted(self, lane: Lane, sock: socket.socket, peer: str) -> None:
        if peer not in lane.clients:
            refuse_connection(sock)
        elif self.admit(sock, lane.service.name, peer):
            self.accept(lane, sock, peer)

    def _open_udp(self, lane: Lane, sock: socket.socket) -> DatagramPort:
        flows: dict[UdpSource, Flow] = {}

        def received(data: bytes, sender: UdpSource) -> None:
            if sender not in flows:
                if sender.host not in lane.clients:
                    return
                if len(flows) >= MAX_FLOWS_PER_LANE:
                    flows.pop(min(flows, key=lambda other: flows[other].used_at)).close()
                flows[sender] = self.begin_flow(lane, port, sender)
            flows[sender].send(data)

        def close_flows() -> None:
            for flow in flows.values():
                flow.close()

        port = DatagramPort(sock, received)
        lane.cleanups.append(close_flows)
        return port


class Flow:
    """One client socket's datagrams. It moves with its lane, once its old host has drained it."""

    def __init__(
        self, id: int, lane: Lane, flows: UdpFlows, reply: Callable[[bytes], None]
    ) -> None:
        self.used_at = 0.0
        self._id = id
        self._lane = lane
        self._reservation = lane.reservation
        self._answered = False  # by that host; until then it has nothing to stay for
        self._flows = flows
        self._reply = reply
        self._rate = RateCheck()
        flows.clients[id] = self._replied

    def send(self, data: bytes) -> None:
        now = self.used_at = self._lane.used_at = time.monotonic()
        if self._reservation is not self._lane.reservation and not (
            self._answered and self._reservation.keeps_flows(now)
        ):
            self._reservation, self._answered = self._lane.reservation, False
        self._reservation.flow_used_at = now
        self._flows.send(self._reservation.id, self._id, self._rate, data)

    def close(self) -> None:
        del self._flows.clients[self._id]

    def _replied(self, data: bytes) -> None:
        if (now := time.monotonic()) - self.used_at < ONE_WAY_S:
            self._lane.used_at = self._reservation.flow_used_at = now
        self._answered = True
        self._reply(data)
