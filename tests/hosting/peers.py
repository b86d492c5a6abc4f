"""Servers for endpoints, and clients that keep their connection or flow."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

from overlane.runtime.datagrams import DatagramPort
from overlane.runtime.sockets import bind, bind_both
from overlane_protocol.address import join_address, split_address
from tests.support import connect, free_port


class Named:
    """Answers each line or datagram with its name, and a GET with `status`."""

    def __init__(self, name, host="127.0.0.1", port=None):
        self.name, self.status = name.encode(), 200
        self.address = join_address(host, port or free_port())
        self.port = split_address(self.address)[1]
        self.heard = []  # each datagram, and each connection's first line
        self._writers = []

    async def __aenter__(self):
        tcp, udp = bind_both(self.address)
        self.listener = await asyncio.start_server(self._talk, sock=tcp)
        self.udp = DatagramPort(udp, self._received)
        return self

    async def __aexit__(self, *_):
        for each in (self.listener, self.udp, *self._writers):
            each.close()

    async def listen_again(self):
        sock = bind(self.address, socket.SOCK_STREAM)
        self.listener = await asyncio.start_server(self._talk, sock=sock)

    def _received(self, data, source):
        self.heard.append(data)
        self.udp.reply(source, self.name)

    async def _talk(self, reader, writer):
        self._writers.append(writer)
        with suppress(OSError):
            self.heard.append(line := await reader.readline())
            if line.startswith(b"GET"):
                await reader.readuntil(b"\r\n\r\n")
                writer.write(b"HTTP/1.0 %d X\r\n\r\n" % self.status)
            else:
                while line:
                    writer.write(self.name + b"\n")
                    line = await reader.readline()
        writer.close()


@asynccontextmanager
async def client(address, protocol="tcp"):
    """Gives a function that sends a line and returns the answer's words; none if UDP lost it."""
    loop = asyncio.get_running_loop()

    async def say(line=b"hi\n", wait_s=20):
        if protocol == "tcp":
            writer.write(line)
            return (await asyncio.wait_for(reader.readline(), wait_s)).decode().split()
        sock.send(line)
        with suppress(TimeoutError):
            return (await asyncio.wait_for(loop.sock_recv(sock, 100), wait_s)).decode().split()
        return []

    if protocol == "tcp":
        reader, writer = await connect(address)
    else:
        writer = sock = bind("127.0.0.1:0", socket.SOCK_DGRAM)
        sock.connect(split_address(address))
    try:
        yield say
    finally:
        writer.close()


async def who(address, protocol="tcp"):
    """The first word of the answer to a new client, or None."""
    with suppress(ConnectionError):
        async with client(address, protocol) as say:
            return next(iter(await say(wait_s=20 if protocol == "tcp" else 0.3)), None)
    return None
