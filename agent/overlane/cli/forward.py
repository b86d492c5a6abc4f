"""A local port that leads to a lane, wherever the lane's own address is at the moment."""

import socket
import sys
import time
from functools import partial

from overlane.client import Lane
from overlane.errors import RefusedError
from overlane.runtime.datagrams import ConnectedUdp, DatagramPort, UdpSource
from overlane.runtime.shares import Descriptors
from overlane.runtime.sockets import (
    Acceptor,
    bind,
    bind_for_clients,
    limit_unsent,
    refuse_connection,
    start_connecting,
)
from overlane.transport.splice import Splice

MAX_SENDERS = 256  # each costs a socket; beyond this the longest silent one is closed
COMPLAIN_EVERY_S = 5.0  # so that a flood of refusals does not fill the terminal


def forward(address: str, lane: Lane) -> "_TcpForwarder | _UdpForwarder":
    return (_UdpForwarder if lane.protocol == "udp" else _TcpForwarder)(address, lane)


class _TcpForwarder:
    """Splices each connection to the lane, and keeps some descriptors for renewing the lane."""

    def __init__(self, address: str, lane: Lane) -> None:
        self._lane = lane
        self._descriptors = Descriptors()
        self._quiet_until = 0.0
        acceptor = Acceptor(bind_for_clients(address), self._accepted)
        self.address, self.close = acceptor.address, acceptor.close

    def _accepted(self, sock: socket.socket, client: str) -> None:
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

    def __init__(self, address: str, lane: Lane) -> None:
        self._lane = lane
        self._links: dict[tuple[UdpSource, str], ConnectedUdp] = {}  # the longest silent first
        self._port = DatagramPort(bind(address, socket.SOCK_DGRAM), self._received)
        self.address = self._port.address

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
