"""Which ports a UDP server's replies may come from."""

import asyncio
import socket
from contextlib import ExitStack

import pytest

from overlane.runtime.sockets import address_of, bind
from overlane_protocol.address import split_address
from tests.support import declare, open_lane


@pytest.mark.parametrize(
    ("senders", "delivered"),
    [
        (["other port", "server", "other port"], [0, 1, 2]),
        (["server", "other port", "server"], [0, 2]),
        (["other host", "other port"], [1]),
    ],
)
async def test_replies_come_from_the_servers_host_alone(overlay, senders, delivered):
    loop, a = asyncio.get_running_loop(), await overlay.start("a")
    hosts = {"server": 1, "other port": 1, "other host": 9, "client": 1}
    with ExitStack() as stack:
        socks = {
            name: stack.enter_context(bind(f"127.0.0.{host}:0", socket.SOCK_DGRAM))
            for name, host in hosts.items()
        }
        server, client = socks["server"], socks["client"]
        await declare(a, "s", run={"endpoints": {"a": address_of(server)}}, protocol="udp")
        client.connect(split_address((await open_lane(a, "s"))["address"]))

        async def request(data):
            client.send(data)
            while (received := await loop.sock_recvfrom(server, 100))[0] != data:
                pass  # a health check
            return received[1]

        async with asyncio.timeout(20):
            flow = await request(b"first")
            for number, name in enumerate(senders):
                socks[name].sendto(bytes([number]), flow)
            assert [(await loop.sock_recv(client, 100))[0] for _ in delivered] == delivered
            assert await request(b"second") == flow
