"""Makes links behave as a latency file says. The rest of the agent learns of it only by measuring.

A datagram is delayed or dropped by its sender. A TCP connection is delayed in both directions by
the end that dialled it: loss shows as a retransmission's delay, and a cut as silence.
"""

import asyncio
import logging
import random
import socket
from collections import deque
from collections.abc import Callable
from pathlib import Path

from overlane.errors import InputError
from overlane.files.latency.node_links import read_links
from overlane.transport.buffered_socket import READ_BYTES, BufferedSocket

POLL_S = 0.2  # a change takes two polls, and must apply within a second
IN_FLIGHT_BYTES = 16 * 1024 * 1024  # bounds a connection's memory, and so its rate on a long link

log = logging.getLogger(__name__)


class Emulator:
    """Owns this node's row of the latency file, and delays or drops what the two ports send."""

    def __init__(self, name: str, path: Path) -> None:
        self._name = name
        self._path = path
        self._loaded = self._seen = self._signature()
        self._read()

    async def poll(self) -> None:
        """Reads the file again once a change to it has come to rest."""
        before, self._seen = self._seen, self._signature()
        if self._seen == before != self._loaded:
            self._loaded = before
            try:
                await asyncio.to_thread(self._read)
            except InputError as error:
                log.warning("the emulated links stay as they were: %s", error)

    def link(self, peer: str, *, outward: bool) -> tuple[float, float]:
        """The one-way delay in seconds, and the loss."""
        links = self._links
        if peer not in links.rtt_ms:
            return 0.0, 1.0
        losses = links.loss_out if outward else links.loss_in
        return links.rtt_ms[peer] / 2000, losses.get(peer, 0.0)

    def send(self, peer: str, transmit: Callable[[], None]) -> None:
        delay_s, loss = self.link(peer, outward=True)
        if random.random() >= loss:
            asyncio.get_running_loop().call_later(delay_s, transmit)

    def wrap(self, peer: str, dialled: socket.socket) -> socket.socket:
        """A socket to use instead of the dialled one."""
        ours, theirs = socket.socketpair()
        for sock in (ours, theirs):
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * READ_BYTES)
        outward = _DelayLine(lambda: self._stream_link(peer, outward=True))
        inward = _DelayLine(lambda: self._stream_link(peer, outward=False))
        outward.start(BufferedSocket(theirs, outward), inward)
        inward.start(BufferedSocket(dialled, inward), outward)
        return ours

    def _stream_link(self, peer: str, *, outward: bool) -> tuple[float, float]:
        delay_s, loss = self.link(peer, outward=outward)
        _, loss_back = self.link(peer, outward=not outward)
        return delay_s, 1.0 if loss_back == 1 else loss  # TCP needs both directions

    def _signature(self) -> tuple[int, int, int] | None:
        try:
            stat = self._path.stat()
        except OSError:
            return None
        return stat.st_ino, stat.st_size, stat.st_mtime_ns

    def _read(self) -> None:
        self._links = read_links(self._path, self._name)
        for warning in self._links.warnings:
            log.warning("%s", warning)


class _DelayLine:
    """One direction of a connection: what it reads, the opposite line's socket later writes."""

    GIVE_UP_S = 30.0  # a longer cut closes the connection, as TCP would time out

    def __init__(self, link: Callable[[], tuple[float, float]]) -> None:
        self._link = link
        self._loop = asyncio.get_running_loop()
        self._queue: deque[tuple[float, bytes]] = deque()  # empty bytes close the connection
        self._queued_bytes = 0

    def start(self, source: BufferedSocket, opposite: "_DelayLine") -> None:
        self.source = source
        self._opposite = opposite
        source.read_up_to(READ_BYTES)

    def received(self, data: bytes) -> None:
        self._enqueue(data)

    def ended(self) -> None:
        self._enqueue(b"")

    def failed(self, error: OSError) -> None:
        self._enqueue(b"")

    def drained(self) -> None:
        self._opposite.throttle()

    def throttle(self) -> None:
        self.source.read_up_to(
            IN_FLIGHT_BYTES - self._queued_bytes - self._opposite.source.buffered
        )

    def _enqueue(self, data: bytes) -> None:
        delay_s, loss = self._link()
        due = self._loop.time() + delay_s + (2 * delay_s if random.random() < loss else 0)
        if not self._queue:
            self._loop.call_at(due, self._deliver)
        self._queue.append((due, data))
        self._queued_bytes += len(data)
        self.throttle()

    def _deliver(self) -> None:
        now = self._loop.time()
        sink = self._opposite.source
        cut = self._link()[1] == 1
        if cut and now - self._queue[0][0] < self.GIVE_UP_S:
            self._loop.call_later(POLL_S, self._deliver)
            return
        while self._queue and self._queue[0][0] <= now:
            _, data = self._queue.popleft()
            self._queued_bytes -= len(data)
            if cut or not data:
                self.source.close()
                sink.close()
            sink.write(data)
        if self._queue:
            self._loop.call_at(self._queue[0][0], self._deliver)
        self.throttle()
