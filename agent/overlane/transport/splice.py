"""Joins two sockets, and passes bytes, urgent bytes, half-closes and resets between them unread."""

import asyncio
import fcntl
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

from overlane.runtime import hangups
from overlane.runtime.sockets import refuse_connection, reset_on_close
from overlane.transport import tcp_state
from overlane.transport.linger import ANSWER_LINGER_S, REQUEST_LINGER_S, LingeringReset
from overlane.transport.rate_limiter import RateLimiter

CHUNK_BYTES = 1024 * 1024  # the largest pipe that Linux gives without privileges

# How many bytes were read, or None for an urgent one; those that the sink did not take; its error.
_Moved = tuple[int | None, bytes, OSError | None]

if sys.platform == "linux":

    @cache
    def _pipe() -> tuple[int, int]:
        """One pipe serves every splice, because `_move` always leaves it empty."""
        outlet, inlet = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        with suppress(OSError):
            fcntl.fcntl(inlet, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)
        return outlet, inlet

    def _move(source: socket.socket, sink: socket.socket, most: int) -> _Moved:
        outlet, inlet = _pipe()
        # At an urgent byte, `splice` says that it would block, or that the stream has ended.
        try:
            count = left = os.splice(source.fileno(), inlet, most, flags=os.SPLICE_F_NONBLOCK)
        except BlockingIOError:
            if tcp_state.at_urgent_byte(source):
                return None, source.recv(1), None
            raise
        if not count and tcp_state.at_urgent_byte(source):
            return None, source.recv(1), None
        try:
            while left:
                left -= os.splice(outlet, sink.fileno(), left, flags=os.SPLICE_F_NONBLOCK)
        except OSError as error:
            failure = None if isinstance(error, BlockingIOError) else error
            return count, os.read(outlet, left), failure
        return count, b"", None

else:

    def _move(source: socket.socket, sink: socket.socket, most: int) -> _Moved:
        if tcp_state.at_urgent_byte(source):
            return None, source.recv(1), None
        data = source.recv(min(most, CHUNK_BYTES // 4))
        return len(data), data, None


class Splice:
    """Owns both sockets: a relay's two hops, or a client and an instance on one node."""

    def __init__(
        self,
        client: socket.socket,
        server: socket.socket,
        on_close: Callable[["Splice"], None],
        limiters: tuple[RateLimiter, RateLimiter] | None = None,
        first: bytes = b"",
    ) -> None:
        """`limiters` are for the client and the server. The server gets `first` before all else."""
        self._sockets = client, server
        self._limiters = dict(zip(self._sockets, limiters, strict=True)) if limiters else {}
        self.transferred_bytes = 0
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self._unsent: dict[socket.socket, memoryview] = {}  # by the socket that has no room for it
        self._open_directions = 2
        self._closed = False
        for source, sink in (client, server), (server, client):
            tcp_state.keep_urgent_inline(source)
            self._loop.add_reader(source.fileno(), self._read, source, sink)
        if first:
            self._write_later(client, server, first)

    def reset(self) -> None:
        if self._detach():
            for sock in self._sockets:
                refuse_connection(sock)
            self._report_closed()

    def _read(self, source: socket.socket, sink: socket.socket) -> None:
        most, limiter = CHUNK_BYTES, self._limiters.get(source)
        if limiter and not (
            most := limiter.allowance(most, partial(self._take_turn, source, sink))
        ):
            self._pause(source, sink)
            return
        try:
            count, rest, sink_error = _move(source, sink, most)
        except BlockingIOError:
            return
        except OSError as error:
            self._fail(source, sink, error)
            return
        size = 1 if count is None else count
        self.transferred_bytes += size
        if limiter:
            limiter.spend(size)
        if sink_error:
            self._fail(sink, source, sink_error)
        elif rest:
            self._write_later(source, sink, rest, socket.MSG_OOB if count is None else 0)
        elif not size:
            self._pause(source, sink)
            self._loop.add_writer(sink.fileno(), self._finish, source, sink)

    def _pause(self, source: socket.socket, sink: socket.socket) -> None:
        self._loop.remove_reader(source.fileno())
        hangups.watch(source, partial(self._fail, source, sink, None))

    def _take_turn(self, source: socket.socket, sink: socket.socket) -> None:
        if not self._closed:
            self._loop.add_reader(source.fileno(), self._read, source, sink)
            self._read(source, sink)

    def _write_later(
        self, source: socket.socket, sink: socket.socket, data: bytes, flags: int = 0
    ) -> None:
        self._pause(source, sink)
        self._unsent[sink] = memoryview(data)
        self._loop.add_writer(sink.fileno(), self._write, source, sink, flags)

    def _write(self, source: socket.socket, sink: socket.socket, flags: int) -> None:
        rest = self._unsent[sink]
        try:
            self._unsent[sink] = rest = rest[sink.send(rest, flags) :]
        except BlockingIOError:
            return
        except OSError as error:
            self._fail(sink, source, error)
            return
        if not rest:
            del self._unsent[sink]
            self._loop.remove_writer(sink.fileno())
            self._loop.add_reader(source.fileno(), self._read, source, sink)

    def _finish(self, source: socket.socket, sink: socket.socket) -> None:
        """Passes on the source's end of file, once the sink is connected."""
        try:
            sink.shutdown(socket.SHUT_WR)
        except OSError:
            self._fail(sink, source, None)  # its own error is still there to read
            return
        self._loop.remove_writer(sink.fileno())
        self._open_directions -= 1
        if not self._open_directions and self._detach():
            for sock in self._sockets:
                with suppress(OSError):
                    reset_on_close(sock, False)
                sock.close()
            self._report_closed()

    def _fail(self, failed: socket.socket, other: socket.socket, error: OSError | None) -> None:
        """The splice ends at once, while the other peer still gets what the failed one sent."""
        if self._detach():
            unsent = [self._unsent[other]] if other in self._unsent else []
            within_s = ANSWER_LINGER_S if other is self._sockets[0] else REQUEST_LINGER_S
            ended = tcp_state.ended_before(error)
            LingeringReset(other, unsent, within_s, ended=ended, source=failed)
            self._report_closed()

    def _report_closed(self) -> None:
        self._on_close(self)
        del self._on_close  # or the cycle waits for a full collection

    def _detach(self) -> bool:
        """Takes both sockets off the event loop. False if that was done before."""
        if self._closed:
            return False
        self._closed = True
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())
            self._loop.remove_writer(sock.fileno())
            hangups.unwatch(sock)
        return True
