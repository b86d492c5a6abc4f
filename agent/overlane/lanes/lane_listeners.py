"""Where a lane's clients come in: its own port, and the hand-over to the data path."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from overlane.errors import RefusedError
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import NO_ROOM, Lane, RoomRequest
from overlane.lanes.lane_flows import LaneFlows
from overlane.lanes.lane_ports import LanePorts
from overlane.lanes.tcp_ingress import TcpIngress
from overlane.lanes.udp_flows import UdpFlows
from overlane.runtime.acceptor import Acceptor, Peer
from overlane.runtime.datagrams import DatagramPort, UdpSource
from overlane.runtime.shares import Descriptors
from overlane.runtime.sockets import address_of, refuse_connection
from overlane.state.catalog import LiveCatalog

MAX_FLOWS_PER_LANE = 256  # each costs the host a socket; the least recently used is closed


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
        self._ports = LanePorts(catalog)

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
        transports, client = self._catalog.service(service).transports, min(clients, default="")
        with ExitStack() as held:
            try:
                port, sockets = self._ports.open(ip, transports, service, client)
                release = held.callback(partial(self._ports.release, port, transports))
                for sock in sockets.values():
                    held.enter_context(sock)
                for sock in sockets.values():
                    self._descriptors.take(sock, service, client)
            except RefusedError as error:
                self._ingress.note_refusal(service, error)
                raise
            lane = await self._ingress.open(service, ttl_s, clients, last_mile_ms, room)
            if tcp := sockets.get("tcp"):
                lane.cleanups.append(Acceptor(tcp, partial(self._accepted, lane)).close)
            if udp := sockets.get("udp"):
                lane.cleanups.append(self._open_udp(lane, udp).close)
            lane.cleanups.append(release)
            held.pop_all()
        lane.address = address_of(sock)
        return lane

    def admit(self, sock: socket.socket, service: str, client: str) -> bool:
        """Counts a new connection against its service's share, or else resets it."""
        return self._passes(self._descriptors.take, sock, service, client)

    def accept(self, lane: Lane, sock: socket.socket, peer: Peer) -> None:
        """Passes on a connection that was admitted. An instance here takes a second socket."""
        another = self._descriptors.require_another
        if len(lane.path) > 1 or self._passes(another, sock, lane.service.name, peer.host):
            self._tcp_ingress.accept(lane, sock, peer)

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

    def _accepted(self, lane: Lane, sock: socket.socket, peer: Peer) -> None:
        if peer.host not in lane.clients:
            refuse_connection(sock)
        elif self.admit(sock, lane.service.name, peer.host):
            self.accept(lane, sock, peer)

    def _open_udp(self, lane: Lane, sock: socket.socket) -> DatagramPort:
        flows = LaneFlows(lane, self._flows, MAX_FLOWS_PER_LANE)

        def received(data: bytes, sender: UdpSource) -> None:
            if not flows.send(sender, data) and sender.host in lane.clients:
                flows.begin(sender, port)
                flows.send(sender, data)

        port = DatagramPort(sock, received)
        return port
