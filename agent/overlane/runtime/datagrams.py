"""UDP sockets toward clients and instances, on the event loop."""

import asyncio
import socket
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from overlane.runtime.sockets import DATAGRAM_BUFFER_BYTES, address_of, family_of, plain_host
from overlane_protocol.address import split_address

MAX_BYTES = 65_535  # the most that UDP carries
READS_PER_TURN = 64  # of the event loop, so that a flood cannot starve the timers or other clients
IP_PKTINFO = 8  # on Linux; the socket module names it only from Python 3.12
# A plain `recv` takes the largest size from the heap and then shrinks it, which fragments the heap.
_SCRATCH = memoryview(bytearray(MAX_BYTES))

Ancillary = tuple[tuple[int, int, bytes], ...]


def note_local_addresses(sock: socket.socket) -> None:
    """Has a socket on every interface say to which address each datagram came, if it can."""
    if sys.platform != "linux" or sock.getsockname()[0] not in ("0.0.0.0", "::"):
        return
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


def from_same_address(received: Sequence[tuple[int, int, bytes]]) -> Ancillary:
    """For `sendmsg`. The interface is left out, as the route back may take another."""
    return tuple(
        (level, kind, bytes(4) + info[4:] if level == socket.IPPROTO_IP else info[:16] + bytes(4))
        for level, kind, info in received
    )


class UdpSource(NamedTuple):
    """Where a datagram came from, and the local address that it was sent to."""

    address: tuple[Any, ...]
    arrived_at: Ancillary = ()  # a reply must leave from the same address

    @property
    def host(self) -> str:
        return plain_host(self.address[0])


class DatagramPort:
    """Takes datagrams from anyone, and answers them."""

    def __init__(self, sock: socket.socket, received: Callable[[bytes, UdpSource], object]) -> None:
        self.address = address_of(sock)
        self._sock = sock
        self._received = received
        note_local_addresses(sock)
        asyncio.get_running_loop().add_reader(sock.fileno(), self._read)

    def reply(self, to: UdpSource, data: bytes) -> None:
        try:
            self._sock.sendmsg([data], to.arrived_at, 0, to.address)
        except OSError:
            return  # UDP may lose a datagram

    def close(self) -> None:
        _close(self._sock)
        self._received = _drop

    def _read(self) -> None:
        for _ in range(READS_PER_TURN):
            try:
                count, arrived_at, _, address = self._sock.recvmsg_into([_SCRATCH], 64)
            except OSError:
                return
            source = UdpSource(address, from_same_address(arrived_at) if arrived_at else ())
            self._received(bytes(_SCRATCH[:count]), source)


class ConnectedUdp:
    """Sends datagrams to one server, and takes its replies.

    A server may reply from other ports of its host. If its first reply comes from the port that
    was called, as is usual, no other port is listened to after that.
    """

    def __init__(self, address: str, received: Callable[[bytes], object]) -> None:
        host, port = split_address(address)
        self._received = received
        self._answered = self._connected = False
        with socket.socket(family_of(host), socket.SOCK_DGRAM) as route:
            route.connect((host, port))
            local, self._server = route.getsockname(), route.getpeername()
        self._sock = socket.socket(family_of(host), socket.SOCK_DGRAM)
        try:
            self._sock.setblocking(False)
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, DATAGRAM_BUFFER_BYTES)
            self._sock.bind((local[0], 0, *local[2:]))
        except OSError:
            self._sock.close()
            raise
        asyncio.get_running_loop().add_reader(self._sock.fileno(), self._read)

    def send(self, data: bytes) -> None:
        try:
            if self._connected:
                self._sock.send(data)
            else:
                self._sock.sendto(data, self._server)
        except OSError:
            return

    def close(self) -> None:
        _close(self._sock)
        self._received = _drop

    def _read(self) -> None:
        try:
            for _ in range(READS_PER_TURN):
                count, source = self._sock.recvfrom_into(_SCRATCH)
                if source[0] != self._server[0] or (self._connected and source != self._server):
                    continue
                if not self._answered and source == self._server:
                    self._sock.connect(source)
                    self._connected = True
                self._answered = True
                self._received(bytes(_SCRATCH[:count]))
        except OSError:
            return


def _drop(*datagram: object) -> None:
    """Replaces a closed socket's receiver, or their cycle would wait for a full collection."""


def _close(sock: socket.socket) -> None:
    if sock.fileno() >= 0:
        asyncio.get_running_loop().remove_reader(sock.fileno())
        sock.close()
