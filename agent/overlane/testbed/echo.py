"""A service to try things with: it sends back what it gets, over TCP and UDP.

Run as `python -m overlane.testbed.echo PORT`.
"""

import asyncio
import sys
import time
from contextlib import closing, suppress
from typing import Any

from overlane_protocol.address import split_address


def echo_service(name: str, **settings: object) -> dict[str, Any]:
    """Its entry for the catalog."""
    command = [sys.executable, "-m", "overlane.testbed.echo", "{port}"]
    return {"name": name, "run": {"command": command}, **settings}


async def round_trip_ms(address: str, tries: int = 5) -> float:
    """The best of several echoes on one connection, as `ping` gives its minimum."""
    async with asyncio.timeout(30):
        reader, writer = await asyncio.open_connection(*split_address(address))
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


class EchoDatagrams(asyncio.DatagramProtocol):
    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, address: Any) -> None:
        self._transport.sendto(data, address)


async def serve(host: str, port: int) -> None:
    await asyncio.get_running_loop().create_datagram_endpoint(EchoDatagrams, (host, port))
    await (await asyncio.start_server(echo_stream, host, port, backlog=1024)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve("127.0.0.1", int(sys.argv[1])))
