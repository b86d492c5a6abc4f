"""A client's or an instance's socket, with all that TCP allows its peer to do.

The peer may reset while reading is paused, reset after a last answer, send an urgent byte, or never
accept the connection.
"""

import asyncio
import socket
from contextlib import suppress
from typing import Protocol

from overlane.runtime import hangups
from overlane.transport import tcp_state
from overlane.transport.buffered_socket import READ_BYTES, BufferedSocket, SocketOwner
from overlane.transport.linger import (
    ANSWER_LINGER_S,
    REQUEST_LINGER_S,
    LingerClock,
    LingeringReset,
)
from overlane.transport.rate_limiter import RateLimiter


class StreamSocketOwner(SocketOwner, Protocol):
    """A stream."""

    def received_urgent(self, byte: bytes) -> None: ...


class StreamSocket(BufferedSocket):
    """Reads at the lane's pace, and reports a failure only after what the peer sent before it."""

    _owner: StreamSocketOwner

    def __init__(
        self, sock: socket.socket, owner: StreamSocketOwner, limiter: RateLimiter, *, client: bool
    ) -> None:
        super().__init__(sock, owner)
        tcp_state.keep_urgent_inline(sock)
        self.connecting = not client and tcp_state.still_connecting(sock)
        self._client = client
        self._limiter = limiter
        self._urgent: memoryview | None = None  # in the queue; like TCP, it marks only the latest
        self._finishing = self._throttled = self._watched = False
        self._error: OSError | None = None  # as a write reported it
        self._linger: LingerClock | None = None  # it has failed, and is being read to its end
        self._linger_timer: asyncio.TimerHandle | None = None
        if self.connecting:
            self._await_writable()

    def read_up_to(self, room: int) -> None:
        self._room = room if room < READ_BYTES else READ_BYTES  # `min` is slow, for each message
        wanted = room > 0 and not (self._at_end or self.closed or self._throttled)
        if wanted != self._reading:
            self._set_reading(wanted)
        if not (self._reading or self._watched or self.closed or self.connecting):
            self._watched = True
            hangups.watch(self._sock, self._fail)

    def write_urgent(self, byte: bytes | memoryview) -> None:
        self._urgent = memoryview(bytes(byte))
        self._enqueue(self._urgent)

    def finish(self) -> None:
        """Half-closes once everything is written. While connecting, that would abandon it."""
        self._finishing = True
        if not (self._queue or self.connecting):
            with suppress(OSError):
                self._sock.shutdown(socket.SHUT_WR)

    def reset_after_delivery(self) -> None:
        unsent = list(self._queue)
        within_s = ANSWER_LINGER_S if self._client else REQUEST_LINGER_S
        LingeringReset(self.detach(), unsent, within_s, ended=self._finishing and bool(unsent))

    def detach(self) -> socket.socket:
        if self._watched:
            hangups.unwatch(self._sock)
        if self._linger_timer:
            self._linger_timer.cancel()
        return super().detach()

    def _read(self) -> None:
        room, limiter = self._room, self._limiter
        if limiter.bucket and not (room := limiter.allowance(room, self._take_turn)):
            self._throttled = True
            self.read_up_to(self._room)
            return
        try:
            urgent = tcp_state.at_urgent_byte(self._sock)
            data = self._sock.recv(1 if urgent else room)
        except BlockingIOError:
            return
        except OSError as error:
            self._owner.failed(error)
            return
        if not data:
            self._reached_end()
            return
        limiter.spend(len(data))
        if self._linger:
            self._linger.progressed()
        (self._owner.received_urgent if urgent else self._owner.received)(data)

    def _reached_end(self) -> None:
        self._at_end = True
        self.read_up_to(0)
        if tcp_state.ended_before(self._error):
            self._owner.ended()
        if self._linger and not self.closed:
            self._report_failure()

    def _take_turn(self) -> None:
        self._throttled = False
        self.read_up_to(self._room)
        if self._reading:
            self._read()

    def _send_head(self, head: memoryview) -> int:
        return self._send(head, flags=socket.MSG_OOB if head is self._urgent else 0)

    def _flush(self) -> None:
        if self.connecting:
            if error := tcp_state.connect_error(self._sock):
                self._owner.failed(error)
                return
            self.connecting = False
            self.read_up_to(self._room)
        super()._flush()

    def _drained(self) -> None:
        if self._finishing:
            self.finish()
        self._owner.drained()

    def _fail(self, error: OSError | None = None) -> None:
        """Nothing more can be written, but what the peer sent is still there to read."""
        if self._linger:
            return
        self._error = error
        if self._at_end or (self.connecting and error and not tcp_state.was_reset(error)):
            self._report_failure()
            return
        self.connecting = False
        self._stop_writing()
        self._linger = LingerClock(REQUEST_LINGER_S if self._client else ANSWER_LINGER_S)
        self._await_linger(self._linger)

    def _await_linger(self, clock: LingerClock) -> None:
        if left_s := clock.left_s:
            self._linger_timer = self._loop.call_later(left_s, self._await_linger, clock)
        else:
            self._report_failure()

    def _report_failure(self) -> None:
        self._owner.failed(self._error or ConnectionResetError())
