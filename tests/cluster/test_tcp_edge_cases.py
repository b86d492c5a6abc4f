"""Unusual but legal TCP. Each case also runs on a direct connection, which is the standard."""

import asyncio
import random
import select
import socket
from contextlib import suppress
from typing import NamedTuple

import pytest

from overlane.runtime.sockets import address_of, reset_on_close
from overlane.transport.tcp_state import at_urgent_byte, unacknowledged_bytes
from overlane_protocol.address import split_address
from tests.support import declare, eventually, free_port, holds_nothing

INGRESSES = {"spliced": ("b", "127.0.0.3"), "streamed": ("a", "127.0.0.2")}


class Ways(NamedTuple):
    overlay: object
    server: socket.socket
    port: int

    async def pair(self, way):
        """A client's and the server's blocking sockets."""
        address = f"{INGRESSES[way][1]}:{self.port}" if way != "direct" else address_of(self.server)
        client = await asyncio.to_thread(socket.create_connection, split_address(address), 30)
        server, _ = await asyncio.to_thread(self.server.accept)
        server.settimeout(30)
        return client, server

    async def freed(self, way):
        if way != "direct":
            ingress = self.overlay[INGRESSES[way][0]]
            await eventually(lambda: ingress.api.get("/v1/lanes"), lambda lanes: not lanes, 10)
            await holds_nothing(self.overlay["b"])


@pytest.fixture
async def ways(overlay):
    overlay.emulate({"a": {"relay": 2}, "relay": {"b": 2}})
    await overlay.start_all(
        {
            "a": {"role": "edge", "listen_host": "127.0.0.2"},
            "relay": {"role": "relay"},
            "b": {"listen_host": "127.0.0.3"},
        }
    )
    await overlay.settled()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        ways = Ways(overlay, server, free_port())
        await redeclare(ways)
        yield ways


async def redeclare(ways, **lane):
    run, lane = {"endpoints": {"b": address_of(ways.server)}}, {"cpu": 0.1, **lane}
    await declare(ways.overlay["a"], "s", run=run, listen=ways.port, lane=lane)
    await eventually(
        lambda: ways.overlay["b"].api.get("/v1/services"),
        lambda found: found and found[0]["lane"].items() >= lane.items(),
    )


def read_all(sock):
    """What arrives, and how it ends."""
    data = bytearray()
    try:
        while more := sock.recv(1 << 20):
            data += more
    except ConnectionResetError:
        return bytes(data), "reset"
    return bytes(data), "end"


def read_exactly(sock, count):
    data = b""
    while len(data) < count:
        data += (more := sock.recv(count - len(data)))
        assert more
    return data


def fill(sock):
    """Writes until back-pressure has reached this end."""
    while select.select([], [sock], [], 0.3)[1]:
        sock.send(bytes(1 << 16))


def abort(sock):
    reset_on_close(sock, True)
    sock.close()


def await_reset(sock):
    """Without reading, as a peer that is busy elsewhere."""
    poll = select.poll()
    poll.register(sock, 0)
    assert poll.poll(10_000)


async def test_an_urgent_byte_stays_urgent_and_the_stream_whole(ways):
    def alone(sender, receiver):
        sender.send(b"!", socket.MSG_OOB)
        assert select.select([], [], [receiver], 30)[2]
        receiver.settimeout(None)  # or Python first waits for ordinary data
        assert receiver.recv(1, socket.MSG_OOB) == b"!"
        receiver.settimeout(30)
        sender.sendall(b"after")
        assert read_exactly(receiver, 5) == b"after"

    def amid_data(sender, receiver, inline):
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, inline)
        sender.send(b"before!", socket.MSG_OOB)
        sender.sendall(b"after")
        sender.shutdown(socket.SHUT_WR)
        assert read_exactly(receiver, 6) == b"before"
        assert select.select([], [], [receiver], 30)[2] and at_urgent_byte(receiver)
        assert read_all(receiver) == (b"!after" if inline else b"after", "end")

    for way in ("direct", *INGRESSES):
        for inline in (False, True):
            client, server = await ways.pair(way)
            with client, server:
                for ends in (client, server), (server, client):
                    await asyncio.to_thread(alone, *ends)
                for ends in (client, server), (server, client):
                    await asyncio.to_thread(amid_data, *ends, inline)


@pytest.mark.parametrize("size", [100, 50_000])
async def test_an_answer_arrives_though_the_server_closed_without_reading_the_request(ways, size):
    answer = random.randbytes(size)

    def serve(sock, wait):
        with sock:
            sock.recv(10)
            if wait:
                select.select([], [], [], wait)
            sock.sendall(answer)
            while unacknowledged_bytes(sock):  # closing would drop it on any connection
                select.select([], [], [], 0.001)

    def request(sock):
        with sock:
            with suppress(ConnectionError):
                sock.sendall(bytes(64 << 20))
            return read_all(sock)[0]

    for way in ("direct", *INGRESSES):
        for wait in (0, 0, 0.005, 0.02, 0.1):  # before, while and after the stream changes channel
            client, server = await ways.pair(way)
            _, got = await asyncio.gather(
                asyncio.to_thread(serve, server, wait), asyncio.to_thread(request, client)
            )
            assert got == answer, way
        await ways.freed(way)


async def test_last_bytes_arrive_before_a_reset_and_an_end_of_file_stays_one(ways):
    for way in ("direct", *INGRESSES):
        for order in (1, -1):
            for ending in ("reset", "end"):
                leaver, stayer = (await ways.pair(way))[::order]
                leaver.sendall(b"goodbye")
                if ending == "end":
                    leaver.shutdown(socket.SHUT_WR)
                abort(leaver)
                with stayer:
                    await asyncio.to_thread(await_reset, stayer)
                    assert read_all(stayer) == (b"goodbye", ending), way


@pytest.mark.parametrize("state", ["back-pressure", "half-closed", "at its ceiling"])
async def test_a_lane_is_freed_when_either_peer_resets(ways, state):
    if state == "at its ceiling":
        await redeclare(ways, limit_mbps=0.01)
    for way in INGRESSES:
        for order in (1, -1):
            leaver, stayer = (await ways.pair(way))[::order]
            if state == "half-closed":
                leaver.shutdown(socket.SHUT_WR)
                assert await asyncio.to_thread(stayer.recv, 1) == b""
            else:
                await asyncio.to_thread(fill, leaver)
            abort(leaver)
            with stayer:
                if order == 1 or state != "at its ceiling":  # an answer may still trickle out
                    await ways.freed(way)
                    await asyncio.to_thread(await_reset, stayer)
