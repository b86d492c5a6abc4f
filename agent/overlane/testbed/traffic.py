"""Clients that measure a lane or a bare link, and the servers that they talk to."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from overlane.runtime.acceptor import Acceptor
from overlane.runtime.sockets import bind, connect
from overlane.runtime.tasks import Tasks
from overlane.testbed.network import Network

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]

CHAT_BYTES, CHAT_EVERY_S = 160, 0.02  # as a voice call's packets
LAST_ECHO_S = 5.0  # an echo that takes longer than this after the end counts as lost
BLOCK_BYTES = 1 << 16  # written or read at a time


class Target(NamedTuple):
    """An address, and the node from which clients connect to it."""

    network: Network
    node: str
    address: str

    async def connect(self) -> Connection:
        with self.network.at(self.node):
            sock = socket.socket()
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            await connect(sock, self.address)
        except BaseException:
            sock.close()
            raise
        return await asyncio.open_connection(sock=sock)


@dataclass
class Echoes:
    """How many messages were sent, and the round trips of those that came back intact."""

    sent: int = 0
    rtts_ms: list[float] = field(default_factory=list)

    def share_within(self, limit_ms: float) -> float:
        return sum(ms <= limit_ms for ms in self.rtts_ms) / max(self.sent, 1)


@asynccontextmanager
async def chatting(targets: Sequence[Target], warm_s: float = 0) -> AsyncIterator[Echoes]:
    """A chat with each target for the length of the block, which begins after the warm-up."""
    connections = await asyncio.gather(*(target.connect() for target in targets))
    echoes, stop, counted_from = Echoes(), asyncio.Event(), time.monotonic() + warm_s
    chats = [asyncio.create_task(_chat(x, echoes, counted_from, stop)) for x in connections]
    try:
        await asyncio.sleep(warm_s)
        yield echoes
        stop.set()
        await asyncio.wait(chats, timeout=LAST_ECHO_S)
    finally:
        for chat in chats:
            chat.cancel()


async def _chat(
    connection: Connection, echoes: Echoes, counted_from: float, stop: asyncio.Event
) -> None:
    """Sends on time whether or not echoes come, so that a stall counts against every message."""
    reader, writer = connection
    waiting: asyncio.Queue[tuple[float, bytes] | None] = asyncio.Queue()

    async def receive() -> None:
        with suppress(OSError, EOFError):
            while sent := await waiting.get():
                sent_at, message = sent
                if await reader.readexactly(CHAT_BYTES) == message and sent_at >= counted_from:
                    echoes.rtts_ms.append((time.monotonic() - sent_at) * 1000)

    with closing(writer):
        async with asyncio.TaskGroup() as group:
            group.create_task(receive())
            number, began_at = 0, time.monotonic()
            while not stop.is_set():
                number, now = number + 1, time.monotonic()
                waiting.put_nowait((now, message := number.to_bytes(CHAT_BYTES)))
                echoes.sent += now >= counted_from
                if not writer.is_closing():
                    writer.write(message)
                await asyncio.sleep(began_at + number * CHAT_EVERY_S - now)
            waiting.put_nowait(None)


async def download_mbps(targets: Sequence[Target], warm_s: float, seconds: float) -> float:
    """The rate of one download from each target, in all, after the warm-up."""
    received = 0

    async def download(target: Target) -> None:
        nonlocal received
        reader, writer = await target.connect()
        with closing(writer), suppress(ConnectionError):
            writer.write(b"?")
            while data := await reader.read(BLOCK_BYTES):
                received += len(data)

    async with asyncio.TaskGroup() as group:
        downloads = [group.create_task(download(target)) for target in targets]
        await asyncio.sleep(warm_s)
        before, began_at = received, time.monotonic()
        await asyncio.sleep(seconds)
        for task in downloads:
            task.cancel()
        return (received - before) * 8 / 1e6 / (time.monotonic() - began_at)


@asynccontextmanager
async def serving(network: Network, node: str, ip: str, handler: Handler) -> AsyncIterator[str]:
    """Gives the address of a TCP server at the node. Its connections end with the block."""

    async def handle(sock: socket.socket) -> None:
        reader, writer = await asyncio.open_connection(sock=sock)
        try:
            await handler(reader, writer)
        finally:
            writer.transport.abort()
            with suppress(OSError):  # unless it is taken, asyncio may print a client's reset
                await writer.wait_closed()

    with network.at(node):
        listener = bind(f"{ip}:0", socket.SOCK_STREAM)
    tasks = Tasks()
    try:
        with closing(Acceptor(listener, lambda sock, _: tasks.spawn(handle(sock)))) as acceptor:
            yield acceptor.address
    finally:
        await tasks.cancel()


async def send_endlessly(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, congestion: str | None = None
) -> None:
    """Serves a download. It waits to be asked, since a health check only connects."""
    with suppress(ConnectionError), closing(writer):
        if not await reader.read(1):
            return
        if congestion:
            sock = writer.get_extra_info("socket")
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
        while True:
            writer.write(bytes(BLOCK_BYTES))
            await writer.drain()
            await asyncio.sleep(0)  # drain does not yield while the socket has room


def has_congestion_control(name: str) -> bool:
    with socket.socket() as sock, suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        return True
    return False
