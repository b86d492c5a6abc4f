"""A connected socket on the event loop.

It stands in for asyncio's transports on the data path: it needs no task to set up, reads no more
than its owner has room for, and tells a reset from an end of file in both directions.
"""

import asyncio
import socket
from collections import deque
from contextlib import suppress
from typing import Protocol

from overlane.runtime.sockets import reset_on_close

READ_BYTES = 512 * 1024  # half of this costs a transfer a tenth of its rate; twice gains nothing
MAX_PARTS = 64  # of one write: fills any socket's buffer, and is well under IOV_MAX


class SocketOwner(Protocol):
    """Gets a socket's data and events: a stream, a channel or an emulated link."""

    def received(self, data: bytes) -> None: ...

    def ended(self) -> None: ...

    def drained(self) -> None: ...

    def failed(self, error: OSError) -> None: ...


class BufferedSocket:
    """Owns a socket, and the bytes that the kernel has not yet taken from it."""

    def __init__(self, sock: socket.socket, owner: SocketOwner) -> None:
        self.buffered = 0
        self.closed = False
        self._sock = sock
        self._fd = sock.fileno()
        self._owner = owner
        self._loop = asyncio.get_running_loop()
        self._queue: deque[memoryview] = deque()
        self._room = 0
        self._writable = True
        self._reading = self._writing = self._at_end = False

    def read_up_to(self, room: int) -> None:
        """Sets how much each read may take. With no room, reading pauses."""
        self._room = min(room, READ_BYTES)
        self._set_reading(room > 0 and not (self._at_end or self.closed))

    def write(self, data: bytes | memoryview) -> None:
        if not (self._writable and data):  # even an empty write fails once it is half-closed
            return
        sent = 0 if self._queue else self._send(data)
        if sent < len(data):
            self._enqueue(memoryview(bytes(data[sent:])))

    def write_parts(self, parts: list[bytes]) -> None:
        """In one system call, and without joining them."""
        sent = self._send(*parts[:MAX_PARTS]) if self._writable and not self._queue else 0
        for part in parts:
            if sent < len(part):
                self._enqueue(memoryview(part)[sent:])
            sent = max(0, sent - len(part))

    def close(self, *, reset: bool = False) -> None:
        if not self.closed:
            with self.detach() as sock, suppress(OSError):
                reset_on_close(sock, reset)

    def detach(self) -> socket.socket:
        """Takes the socket off the event loop and gives it up, with nothing more written."""
        self.closed = True
        self._set_reading(False)
        self._stop_writing()
        del self._owner  # or the cycle keeps its buffers until a full collection
        return self._sock

    def _set_reading(self, wanted: bool) -> None:
        if wanted and not self._reading:
            self._loop.add_reader(self._fd, self._read)
        elif self._reading and not wanted:
            self._loop.remove_reader(self._fd)
        self._reading = wanted

    def _read(self) -> None:
        try:
            data = self._sock.recv(self._room)
        except BlockingIOError:
            return
        except OSError as error:
            self._fail(error)
            return
        if data:
            self._owner.received(data)
        else:
            self._at_end = True
            self._set_reading(False)
            self._owner.ended()

    def _enqueue(self, data: memoryview) -> None:
        if self._writable:
            self._queue.append(data)
            self.buffered += len(data)
            self._await_writable()

    def _send(self, *parts: bytes | memoryview, flags: int = 0) -> int:
        try:
            if len(parts) == 1:
                return self._sock.send(parts[0], flags)
            return self._sock.sendmsg(parts)
        except BlockingIOError:
            pass
        except OSError as error:
            self._fail(error)
        return 0

    def _send_head(self, head: memoryview) -> int:
        return self._send(head)

    def _await_writable(self) -> None:
        if not self._writing:
            self._writing = True
            self._loop.add_writer(self._fd, self._flush)

    def _flush(self) -> None:
        while self._queue:
            head = self._queue[0]
            sent = self._send_head(head)
            self.buffered -= sent
            if sent < len(head):
                if self._writable:
                    self._queue[0] = head[sent:]
                return
            self._queue.popleft()
        self._writing = False
        self._loop.remove_writer(self._fd)
        self._drained()

    def _drained(self) -> None:
        self._owner.drained()

    def _stop_writing(self) -> None:
        if self._writing:
            self._loop.remove_writer(self._fd)
        self._writable = self._writing = False
        self._queue.clear()
        self.buffered = 0

    def _fail(self, error: OSError) -> None:
        owner = self._owner
        self.close(reset=True)
        owner.failed(error)
