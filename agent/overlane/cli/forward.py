"""A local port that leads to a lane, wherever the lane's own address is at the moment."""

import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from overlane.client import Lane
from overlane.errors import RefusedError
from overlane.runtime.acceptor import Acceptor, Peer
from overlane.runtime.datagrams import ConnectedUdp, DatagramPort, UdpSource
from overlane.runtime.shares import Descriptors
from overlane.runtime.sockets import (
    address_of,
    bind,
    bind_both,
    bind_for_clients,
    limit_unsent,
    refuse_connection,
    start_connecting,
)
from overlane.transport.splice import Splice

MAX_SENDERS = 256  # each costs a socket; beyond this the longest silent one is closed
COMPLAIN_EVERY_S = 5.0  # so that a flood of refusals does not fill the terminal


@contextmanager
def forward(address: str, lane: Lane) -> Iterator[str]:
    """Listens for TCP, UDP or both, as the service is, and gives the address that it took."""
    tcp = udp = None
    if lane.protocol == "both":
        tcp, udp = bind_both(address, for_clients=True)
    elif lane.protocol == "udp":
        udp = bind(address, socket.SOCK_DGRAM)
    else:
        tcp = bind_for_clients(address)
    with ExitStack() as forwarders:
        for sock, forwarder in (tcp, _TcpForwarder), (udp, _UdpForwarder):
            if sock is not None:
                address = address_of(sock)
                forwarders.callback(forwarder(sock, lane).close)
        yield address


class _TcpForwarder:
    """Splices each connection to the lane, and keeps some descriptors for renewing the lane."""

    def __init__(self, sock: socket.socket, lane: Lane) -> None:
        self._lane = lane
        self._descriptors = Descriptors()
        self._quiet_until = 0.0
        self.close = Acceptor(sock, self._accepted).close

    def _accepted(self, sock: socket.socket, peer: Peer) -> None:
        try:
            self._descriptors.require_another(sock, self._lane.service)
            limit_unsent(onward := start_connecting(self._lane.address))
        except RefusedError:
            self._refuse(sock, "too many files are open; raise the hard limit (ulimit -Hn)")
        except OSError as error:
            self._refuse(sock, f"cannot reach {self._lane.address}: {error.strerror}")
        else:
            Splice(sock, onward, lambda _: None)

    def _refuse(self, sock: socket.socket, why: str) -> None:
        if (now := time.monotonic()) >= self._quiet_until:
            self._quiet_until = now + COMPLAIN_EVERY_S
            print(f"A connection was refused: {why}.", file=sys.stderr)
        refuse_connection(sock)


class _UdpForwarder:
    """Forwards UDP to the lane, with a socket for each sender so that it gets its own replies."""

    def __init__(self, sock: socket.socket, lane: Lane) -> None:
        self._lane = lane
        self._links: dict[tuple[UdpSource, str], ConnectedUdp] = {}  # the longest silent first
        self._port = DatagramPort(sock, self._received)

    def close(self) -> None:
        self._port.close()
        for link in self._links.values():
            link.close()

    def _received(self, data: bytes, sender: UdpSource) -> None:
        key = sender, self._lane.address
        try:
            link = self._links.pop(key, None) or ConnectedUdp(
                self._lane.address, partial(self._port.reply, sender)
            )
        except OSError:
            return  # UDP may lose a datagram
        if len(self._links) >= MAX_SENDERS:
            self._links.pop(next(iter(self._links))).close()
        self._links[key] = link
        link.send(data)
