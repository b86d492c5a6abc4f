"""Passing on a reset only after what was sent before it.

A server may answer and close without reading the whole request, which resets the connection. Its
client can still read that answer on a direct connection, so it must through a lane.
"""

import asyncio
import socket
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

from overlane.runtime.sockets import refuse_connection
from overlane.transport.tcp_state import unacknowledged_bytes

STALL_S = 0.4  # with no progress
# In all, for what a client sent before it left. `connect`, the ingress and the host may each wait
# so long, and the server must still see the reset within a second.
REQUEST_LINGER_S = 0.25
ANSWER_LINGER_S = 10.0  # in all, for an answer that a slow client is still reading
POLL_S = 0.005  # no event says that the peer has acknowledged everything
READ_BYTES = 256 * 1024  # about what a socket takes in one poll


class LingerClock:
    """Says when to stop waiting: after a stall, or at the deadline."""

    def __init__(self, within_s: float) -> None:
        self._loop = asyncio.get_running_loop()
        self._deadline = self._loop.time() + within_s
        self.progressed()

    def progressed(self) -> None:
        self._until = min(self._deadline, self._loop.time() + STALL_S)

    @property
    def left_s(self) -> float:
        return max(0.0, self._until - self._loop.time())


class LingeringReset:
    """Owns a socket until its peer has the last bytes, or will not take them, and then resets it.

    Those are `unsent`, whatever the failed socket `source` still holds, and an end of file if
    `ended` and the source's peer sent one.
    """

    def __init__(
        self,
        sock: socket.socket,
        unsent: Iterable[memoryview],
        within_s: float,
        *,
        ended: bool,
        source: socket.socket | None = None,
    ) -> None:
        self._sock = sock
        self._unsent = deque(unsent)
        self._ended = ended
        self._source = source
        self._clock = LingerClock(within_s)
        self._unacknowledged = 0
        self._step()

    def _step(self) -> None:
        with suppress(OSError):
            if not self._delivered() and self._clock.left_s:
                asyncio.get_running_loop().call_later(POLL_S, self._step)
                return
        refuse_connection(self._sock)
        self._close_source()

    def _delivered(self) -> bool:
        with suppress(BlockingIOError):
            while self._unsent or self._refill():
                head = self._unsent[0]
                self._unsent[0] = rest = head[self._sock.send(head) :]
                self._clock.progressed()
                if not rest:
                    self._unsent.popleft()
            if self._ended:
                self._ended = False
                self._sock.shutdown(socket.SHUT_WR)
        before, self._unacknowledged = self._unacknowledged, unacknowledged_bytes(self._sock)
        if self._unacknowledged < before:
            self._clock.progressed()
        return not (self._unsent or self._unacknowledged)

    def _refill(self) -> bool:
        try:
            if self._source and (data := self._source.recv(READ_BYTES)):
                self._unsent.append(memoryview(data))
                return True
        except OSError:
            self._ended = False
        self._close_source()
        return False

    def _close_source(self) -> None:
        if self._source:
            refuse_connection(self._source)
            self._source = None
