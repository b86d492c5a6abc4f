"""The DNS server: its UDP port and its TCP connections."""

import asyncio
import socket
from contextlib import suppress

from overlane.api.zone import Zone
from overlane.runtime.acceptor import Acceptor, Peer
from overlane.runtime.datagrams import DatagramPort, UdpSource
from overlane.runtime.tasks import Tasks

MAX_CONNECTIONS = 128  # each costs a file descriptor, and needs no token
QUERY_TIMEOUT_S = 5.0  # for a TCP client to send a query and take its answer


class NameServer:
    """Owns the DNS sockets and their TCP connections, and has the zone answer each query."""

    def __init__(self, tcp: socket.socket, udp: socket.socket, zone: Zone, tasks: Tasks) -> None:
        self._zone = zone
        self._tasks = tasks
        self._connections: dict[socket.socket, asyncio.Task[None]] = {}  # oldest first
        self._acceptor = Acceptor(tcp, self._accepted)
        self._port = DatagramPort(udp, self._received)

    def close(self) -> None:
        self._acceptor.close()
        self._port.close()
        for task in self._connections.values():
            task.cancel()

    def _received(self, data: bytes, sender: UdpSource) -> None:
        if answer := self._zone.respond(data, sender.host, tcp=False):
            self._port.reply(sender, answer)

    def _accepted(self, sock: socket.socket, peer: Peer) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            # The oldest goes, so that idle connections cannot lock others out.
            self._connections.pop(next(iter(self._connections))).cancel()

        def ended(_: object) -> None:
            self._connections.pop(sock, None)
            sock.close()

        self._connections[sock] = self._tasks.spawn(self._serve_connection(sock, peer.host))
        self._connections[sock].add_done_callback(ended)

    async def _serve_connection(self, sock: socket.socket, client: str) -> None:
        with suppress(OSError, asyncio.IncompleteReadError):  # a time-out too
            reader, writer = await asyncio.open_connection(sock=sock)
            writer.transport.set_write_buffer_limits(0)  # so that nothing is unsent at the end
            try:
                while await self._exchange(reader, writer, client):
                    await asyncio.sleep(0)  # a long pipeline of queries must not hold up lanes
            finally:
                writer.transport.abort()

    async def _exchange(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, client: str
    ) -> bool:
        async with asyncio.timeout(QUERY_TIMEOUT_S):
            length = int.from_bytes(await reader.readexactly(2))
            answer = self._zone.respond(await reader.readexactly(length), client, tcp=True)
            if answer:
                writer.write(len(answer).to_bytes(2) + answer)
                await writer.drain()
        return answer is not None
