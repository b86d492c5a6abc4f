"""A service to try things with: it sends back what it gets, over TCP and UDP.

Run as `python -m overlane.testbed.echo PORT`.
"""

import asyncio
import socket
import sys
import time
from collections.abc import Awaitable
from contextlib import closing, suppress
from typing import Any

from overlane.runtime.datagrams import DatagramPort
from overlane.runtime.sockets import bind_both


def echo_service(name: str, **settings: object) -> dict[str, Any]:
    """A catalog entry for a service that runs this module."""
    command = [sys.executable, "-m", "overlane.testbed.echo", "{port}"]
    return {"name": name, "run": {"command": command}, **settings}


async def best_round_trip_ms(
    connecting: Awaitable[tuple[asyncio.StreamReader, asyncio.StreamWriter]], tries: int = 5
) -> float:
    """The best of several echoes on one connection, as `ping` gives its minimum."""
    async with asyncio.timeout(30):
        reader, writer = await connecting
        with closing(writer):
            seconds = []
            for _ in range(tries):
                sent_at = time.perf_counter()
                writer.write(b"ping\n")
                await reader.readexactly(5)
                seconds.append(time.perf_counter() - sent_at)
    return min(seconds) * 1000


async def echo_stream(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(ConnectionError), closing(writer):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()


def echo_datagrams(sock: socket.socket) -> DatagramPort:
    port: DatagramPort = DatagramPort(sock, lambda data, sender: port.reply(sender, data))
    return port


async def serve(address: str) -> None:
    tcp, udp = bind_both(address)
    echo_datagrams(udp)
    await (await asyncio.start_server(echo_stream, sock=tcp, backlog=1024)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(f"127.0.0.1:{sys.argv[1]}"))
