"""TCP connections that carry datagrams, to and from peers that UDP does not reach."""

import asyncio
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from overlane.runtime.sockets import notice_breaks, peer_address_of, start_connecting
from overlane.transport.hellos import Hellos
from overlane_protocol.address import TUNNEL_FROM, TUNNEL_TO, without_prefix
from overlane_protocol.envelope import ANYONE, RejectedError
from overlane_protocol.frames import Hello, Intent
from overlane_protocol.traversal import MAPPING_LIFE_S
from overlane_protocol.tunnel import TunnelQueue, TunnelReader

MAX_TUNNELS = 2048  # in each direction: one for every member that there can be
UNSENT_BYTES = 4096  # that the kernel may hold, where nothing can be dropped: 33 ms at 1 Mb/s
READ_BYTES = 128 * 1024  # about as many datagrams as the UDP port reads in one turn
IDLE_S = MAPPING_LIFE_S + 5  # by then gossip has given its address up
# Linux adds to its last unsent segment, beyond UNSENT_BYTES, until a write ends it. Small datagrams
# must share one all the same, since the congestion window counts segments.
SEGMENT_BYTES = 1200
_END_SEGMENT = socket.MSG_EOR if sys.platform == "linux" else 0


class _Tunnel:
    """Owns one connection. It gives the kernel only what that can send at once."""

    def __init__(
        self,
        sock: socket.socket,
        hello: bytes,
        received: Callable[[bytes], None],
        on_close: Callable[[], None],
    ) -> None:
        self.heard_at = time.monotonic()
        self._sock = sock
        self._received = received
        self._on_close = on_close
        self._queue, self._reader = TunnelQueue(), TunnelReader()
        self._unsent = hello  # it has left the queue, and must follow what was written
        self._blocked = False
        self._segment_bytes = 0  # written since the last end of a segment
        self._loop = asyncio.get_running_loop()
        notice_breaks(sock)
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
        self._loop.add_reader(sock.fileno(), self._read)
        self._set_blocked(True)  # until it has connected

    @property
    def dropped(self) -> int:
        return self._queue.dropped + self._reader.dropped

    def send(self, datagram: bytes) -> None:
        self._queue.put(datagram, time.monotonic())
        if not self._blocked:
            self._write()

    def close(self) -> None:
        if self._sock.fileno() >= 0:
            self._set_blocked(False)
            self._loop.remove_reader(self._sock.fileno())
            self._sock.close()
            self._on_close()

    def _write(self) -> None:
        try:
            while data := self._unsent or self._queue.take(UNSENT_BYTES // 2, time.monotonic()):
                self._unsent = data
                full = self._segment_bytes + len(data) >= SEGMENT_BYTES
                count = self._sock.send(data, _END_SEGMENT if full else 0)
                self._segment_bytes = 0 if full else self._segment_bytes + count
                self._unsent = data[count:]
        except BlockingIOError:
            self._set_blocked(True)
        except OSError:
            self.close()
        else:
            self._set_blocked(False)

    def _set_blocked(self, blocked: bool) -> None:
        if blocked and not self._blocked:
            self._loop.add_writer(self._sock.fileno(), self._write)
        elif self._blocked and not blocked:
            self._loop.remove_writer(self._sock.fileno())
        self._blocked = blocked

    def _read(self) -> None:
        try:
            if not (data := self._sock.recv(READ_BYTES)):
                raise ConnectionResetError
            self.heard_at = time.monotonic()
            datagrams = list(self._reader.feed(data, self.heard_at))
        except BlockingIOError:
            return
        except (OSError, RejectedError):
            self.close()
            return
        for datagram in datagrams:
            self._received(datagram)


class Tunnels:
    """Owns the tunnels, by their addresses. To gossip each is one more address of a peer."""

    def __init__(self, hellos: Hellos, source_host: str) -> None:
        self._hellos = hellos
        self._source_host = source_host
        self._tunnels: dict[str, _Tunnel] = {}
        self._dropped = 0  # by tunnels that have closed
        self._receive: Callable[[bytes, str], None] = lambda datagram, source: None
        hellos.listen(Intent.TUNNEL, self._accepted)

    def __len__(self) -> int:
        return len(self._tunnels)

    @property
    def dropped(self) -> int:
        return self._dropped + sum(tunnel.dropped for tunnel in self._tunnels.values())

    def start(self, receive: Callable[[bytes, str], None]) -> None:
        self._receive = receive

    def send(self, address: str, datagram: bytes) -> None:
        if address not in self._tunnels and address.startswith(TUNNEL_TO):
            with suppress(OSError):  # to the protocol it is loss like any other
                sock = start_connecting(without_prefix(address), self._source_host)
                self._add(address, sock, self._hellos.make(ANYONE, Intent.TUNNEL))
        if tunnel := self._tunnels.get(address):
            tunnel.send(datagram)

    def sweep(self) -> None:
        now = time.monotonic()
        for tunnel in [each for each in self._tunnels.values() if now - each.heard_at > IDLE_S]:
            tunnel.close()

    def close(self) -> None:
        for tunnel in list(self._tunnels.values()):
            tunnel.close()

    def _accepted(self, sock: socket.socket, hello: Hello, session: bytes) -> None:
        address = TUNNEL_FROM + peer_address_of(sock)
        if former := self._tunnels.get(address):
            former.close()
        self._add(address, sock, b"")

    def _add(self, address: str, sock: socket.socket, hello: bytes) -> None:
        def closed() -> None:
            self._dropped += self._tunnels.pop(address).dropped

        if len(self._tunnels) >= 2 * MAX_TUNNELS:
            sock.close()
        else:
            tunnel = _Tunnel(sock, hello, lambda data: self._receive(data, address), closed)
            self._tunnels[address] = tunnel
