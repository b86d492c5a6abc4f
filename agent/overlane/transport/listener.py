"""The agent's listening TCP socket, and the sealed envelope that begins every connection."""

import asyncio
import socket
from collections import Counter
from collections.abc import Awaitable, Callable

from overlane.runtime.acceptor import Acceptor
from overlane.runtime.tasks import Tasks
from overlane_protocol.envelope import Purpose, RejectedError
from overlane_protocol.frames import MAX_HEADER_BYTES

HEADER_TIMEOUT_S = 5.0  # a member sends its header at once; this allows for a few losses
MAX_UNAUTHENTICATED = 256  # connections that have not yet sent a sealed header

Handler = Callable[[socket.socket, bytes], Awaitable[None]]


class Listener:
    """Owns each connection until its envelope is read, and hands it on by the purpose."""

    def __init__(self, rejected: Counter[str], tasks: Tasks) -> None:
        self._handlers: dict[int, Handler] = {}
        self._rejected = rejected
        self._tasks = tasks
        self._unauthenticated: dict[socket.socket, asyncio.Task[None]] = {}  # oldest first

    def listen(self, purpose: Purpose, handler: Handler) -> None:
        """The handler opens the envelope. The socket is its own, unless it raises."""
        self._handlers[purpose] = handler

    def start(self, sock: socket.socket) -> None:
        self._acceptor = Acceptor(sock, lambda connection, _: self.accept(connection))

    def close(self) -> None:
        self._acceptor.close()

    def accept(self, sock: socket.socket) -> None:
        """Also takes the connections that this node made because a peer asked it to."""
        if len(self._unauthenticated) >= MAX_UNAUTHENTICATED:
            # The oldest goes, so that idle connections cannot lock members out.
            self._rejected["too_many"] += 1
            self._unauthenticated.pop(next(iter(self._unauthenticated))).cancel()
        task = self._unauthenticated[sock] = self._tasks.spawn(self._hand_on(sock))
        task.add_done_callback(lambda _: sock.close() if task.cancelled() else None)

    async def _hand_on(self, sock: socket.socket) -> None:
        try:
            async with asyncio.timeout(HEADER_TIMEOUT_S):
                envelope = await read_envelope(sock)
            del self._unauthenticated[sock]
            known = len(envelope) > 1 and envelope[1] in self._handlers
            await self._handlers[envelope[1] if known else Purpose.CHANNEL](sock, envelope)
        except RejectedError as error:
            self._rejected[error.reason] += 1
            sock.close()
        except OSError:  # a time-out too
            sock.close()
        finally:
            self._unauthenticated.pop(sock, None)


def with_length(envelope: bytes) -> bytes:
    return len(envelope).to_bytes(2) + envelope


async def read_envelope(sock: socket.socket) -> bytes:
    length = int.from_bytes(await _read_exactly(sock, 2))
    if length > MAX_HEADER_BYTES:
        raise RejectedError("malformed")
    return await _read_exactly(sock, length)


async def _read_exactly(sock: socket.socket, count: int) -> bytes:
    """Reads no further, because what follows the header is spliced or belongs to TLS."""
    data = b""
    while len(data) < count:
        more = await asyncio.get_running_loop().sock_recv(sock, count - len(data))
        if not more:
            raise ConnectionResetError
        data += more
    return data
