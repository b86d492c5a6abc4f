"""One end of a channel: frames inside TLS, over a socket that may lead through relays."""

import asyncio
import socket
import ssl
from collections.abc import Callable, Iterator
from typing import Protocol

from overlane.errors import UnreachableError
from overlane.transport.buffered_socket import READ_BYTES, BufferedSocket
from overlane.transport.certificates import Tls
from overlane_protocol.envelope import RejectedError
from overlane_protocol.frames import ChannelHeader, Frame, FrameReader, Kind, frame_header

CONGESTED_BYTES = 256 * 1024  # unsent; above this, streams stop reading their sockets
MAX_BUFFERED_BYTES = 256 * 1024 * 1024  # far above all windows: only a broken peer gets here
TLS_RECORD_BYTES = 16 * 1024  # the most that TLS allows
TLS_STEP_BYTES = 64 * 1024  # OpenSSL's buffers never shrink, so they are given no more at once
_PLAIN = memoryview(bytearray(READ_BYTES + 2 * TLS_RECORD_BYTES))


class FrameReceiver(Protocol):
    """A stream or a call that is using a channel."""

    def frame(self, frame: Frame, channel: "Channel") -> None: ...

    def channel_closed(self, why: str) -> None: ...


class Channel:
    """Takes frames at once, and sends them when it has a socket and the handshake is done."""

    def __init__(
        self,
        header: ChannelHeader,
        tls: Tls,
        *,
        dialled: bool,
        on_frame: Callable[["Channel", Frame], None],
        on_close: Callable[["Channel", str], None],
    ) -> None:
        """`on_frame` gets frames with no receiver."""
        self.header = header
        self.path = path = header.path
        self.dialled = dialled
        self.neighbour = path[1] if dialled else path[-2]
        self.peer = path[-1] if self.dialled else path[0]
        self.receivers: dict[int, FrameReceiver] = {}
        self.drain_waiters: dict[Callable[[], None], None] = {}  # in order of arrival
        self.established = False
        self.closed = False
        self._why_closed = ""
        self._settled = asyncio.Event()  # established, or closed
        self._loop = asyncio.get_running_loop()
        self.heard_at = self.used_at = self._loop.time()
        self._on_frame = on_frame
        self._on_close = on_close
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._is_from = tls.is_from
        context = tls.dialling if dialled else tls.answering
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=not self.dialled)
        self._reader = FrameReader()
        self._queued: list[bytes] = []
        self._queued_bytes = 0
        self._attached = False

    @property
    def congested(self) -> bool:
        buffered = self._socket.buffered if self._attached else 0
        return buffered + self._queued_bytes > CONGESTED_BYTES

    def attach(self, sock: socket.socket, sealed_header: bytes = b"") -> None:
        """The end that dials gives `sealed_header`."""
        self._attached = True
        self._socket = BufferedSocket(sock, self)
        self._socket.read_up_to(READ_BYTES)
        if self.dialled:
            self._outgoing.write(sealed_header)
            self._advance_handshake()

    async def handshake(self) -> None:
        await self._settled.wait()
        if self.closed:
            raise UnreachableError(f"cannot reach {self.peer}: {self._why_closed}")

    def send(self, kind: Kind, id: int = 0, offset: int = 0, body: bytes = b"") -> None:
        if self.closed:
            return
        if not self._queued and self.established:
            self._loop.call_soon(self._flush)  # one write for all that this turn brings
        self._queued += frame_header(kind, id, offset, len(body)), body
        self._queued_bytes += len(body)

    def close(self, why: str) -> None:
        if self.closed:
            return
        self.closed, self._why_closed = True, why
        self._settled.set()
        if self._attached:
            self._socket.close()
        self._queued.clear()
        self._on_close(self, why)
        receivers, self.receivers = self.receivers, {}
        for receiver in receivers.values():
            receiver.channel_closed(why)

    def received(self, data: bytes) -> None:
        try:
            plain = self._decrypt(memoryview(data))
            for frame in self._reader.feed(plain):
                if self.closed:
                    return
                if receiver := self.receivers.get(frame.id):
                    receiver.frame(frame, self)
                else:
                    self._on_frame(self, frame)
        except (ssl.SSLError, RejectedError) as error:
            self.close(f"it sent something unreadable ({error})")

    def ended(self) -> None:
        self.close("the connection was closed")

    def failed(self, error: OSError) -> None:
        self.close(str(error.strerror).lower())

    def drained(self) -> None:
        waiting, self.drain_waiters = self.drain_waiters, {}
        for resume in waiting:
            resume()

    def _decrypt(self, data: memoryview) -> memoryview:
        filled = 0
        for at in range(0, len(data), TLS_STEP_BYTES):
            self._incoming.write(data[at : at + TLS_STEP_BYTES])
            if not (self.established or self.closed):
                self._advance_handshake()
            try:
                while self.established and self._incoming.pending:
                    # With a buffer, `read` returns a count, whatever its annotation says.
                    count: int = self._tls.read(TLS_RECORD_BYTES, _PLAIN[filled:])  # type: ignore[assignment]
                    if not count:
                        raise ssl.SSLEOFError
                    filled += count
            except ssl.SSLWantReadError:
                pass
        if self.established:
            self.heard_at = self._loop.time()
        return _PLAIN[:filled]

    def _advance_handshake(self) -> None:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            self._socket.write(self._outgoing.read())
        except ssl.SSLError as error:
            self.close(f"the TLS handshake failed ({error.reason})")
        else:
            self.established = self._is_from(self._tls, self.peer)
            if self.established:
                self._settled.set()
                self._flush()
            else:
                self.close(f"the far end is not {self.peer}")

    def _flush(self) -> None:
        if self.closed:
            return
        parts, self._queued, self._queued_bytes = self._queued, [], 0
        records = []
        for step in _steps(parts):
            self._tls.write(step)
            records.append(self._outgoing.read())
        self._socket.write_parts(records or [self._outgoing.read()])
        if self._socket.buffered > MAX_BUFFERED_BYTES:
            self.close("the far end does not read")
        elif self.drain_waiters and not self._socket.buffered:
            self.drained()


def _steps(parts: list[bytes]) -> Iterator[bytes | memoryview]:
    """Small parts joined, to share a record; large ones cut, and not copied."""
    small: list[bytes] = []
    size = 0
    for part in parts:
        large = len(part) >= TLS_RECORD_BYTES
        if small and (large or size >= TLS_STEP_BYTES):
            yield b"".join(small)
            small, size = [], 0
        if large:
            view = memoryview(part)
            yield from (
                view[at : at + TLS_STEP_BYTES] for at in range(0, len(part), TLS_STEP_BYTES)
            )
        else:
            small.append(part)
            size += len(part)
    if size:
        yield b"".join(small)
