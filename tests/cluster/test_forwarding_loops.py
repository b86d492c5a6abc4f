"""A loop through a forwarder, which no address shows, is broken, and real clients are not."""

import asyncio
import socket
from contextlib import ExitStack, closing, suppress
from functools import partial

import pytest

from overlane.runtime.acceptor import Acceptor
from overlane.runtime.datagrams import ConnectedUdp, DatagramPort
from overlane.runtime.sockets import address_of, bind, bind_both, start_connecting
from overlane.transport.splice import Splice
from tests.support import connect, declare, eventually, exchange, free_port


async def loops(agent):
    return [e["message"] async for e in agent.api.events(follow=False) if e.get("cause") == "loop"]


async def no_lanes(agent):
    await eventually(lambda: agent.api.get("/v1/lanes"), lambda lanes: not lanes, within_s=20)


async def start(overlay, host, protocol, server):
    """Declares a service whose server is at `host`, and returns its port at the node `a`."""
    await overlay.start_all(
        {"a": {}, host: {"listen_host": "127.0.0.2"}} if host != "a" else {"a": {}}
    )
    await overlay.settled(strict=False)
    run, port = {"endpoints": {host: server}}, free_port()
    await declare(overlay["a"], "s", run=run, listen=port, protocol=protocol)
    return f"127.0.0.1:{port}"


@pytest.mark.parametrize("host", ["a", "b"])
@pytest.mark.parametrize("clients", [1, 3])
async def test_a_tcp_loop_is_unwound(overlay, host, clients):
    splices = []

    def forward(sock, _):
        splices.append(Splice(sock, start_connecting(address), lambda _: None))

    with closing(Acceptor(bind("127.0.0.1:0", socket.SOCK_STREAM), forward)) as forwarder:
        address = await start(overlay, host, "tcp", forwarder.address)
        for reader, writer in [await connect(address) for _ in range(clients)]:
            with pytest.raises(ConnectionResetError), closing(writer):
                await asyncio.wait_for(reader.read(), 20)
        assert (
            f"comes back from 127.0.0.1 to its own listen port, {address}"
            in (await loops(overlay["a"]))[0]
        )
        await no_lanes(overlay["a"])
        assert len(splices) < 600  # a busy machine may spoil the first trials


async def test_a_loop_whose_client_has_closed_is_broken(overlay):
    """Each connection ends as the next begins, as after a health check."""

    async def forward(reader, writer):
        with closing(writer), suppress(OSError), closing((await connect(address))[1]):
            await reader.read()

    async with await asyncio.start_server(forward, "127.0.0.1", 0) as server:
        forwarder = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        address = await start(overlay, "a", "tcp", forwarder)
        (await connect(address))[1].close()
        await eventually(lambda: loops(overlay["a"]))
        await no_lanes(overlay["a"])


@pytest.mark.parametrize("host", ["a", "b"])
async def test_a_udp_loop_is_unwound(overlay, host):
    links = {}

    def forward(data, sender):
        if sender not in links:
            links[sender] = ConnectedUdp(address, partial(forwarder.reply, sender))
            stack.callback(links[sender].close)
        links[sender].send(data)

    with ExitStack() as stack:
        # Not on 127.0.0.1, where other tests' agents keep retrying the ports of dead members.
        forwarder = DatagramPort(bind("127.0.0.42:0", socket.SOCK_DGRAM), forward)
        stack.callback(forwarder.close)
        address = await start(overlay, host, "udp", forwarder.address)
        stack.enter_context(closing(ConnectedUdp(address, print))).send(b"hello")
        await eventually(lambda: loops(overlay["a"]))
        await no_lanes(overlay["a"])
        assert len(links) < 600


@pytest.mark.parametrize("waits", [False, True])
async def test_clients_of_a_server_that_never_answers_are_no_loop(overlay, waits):
    """They come at their own pace, or each when the server has closed the one before."""
    received = []

    async def sink(reader, writer):
        with closing(writer), suppress(ConnectionError):
            received.extend(await reader.read())

    async with await asyncio.start_server(sink, "127.0.0.1", 0) as server:
        address = await start(
            overlay, "b", "tcp", f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        )
        writers = []
        for number in range(150):
            if waits:
                assert await exchange(address, bytes([number])) == b""
            else:
                writers.append((await connect(address))[1])
                writers[-1].write(bytes([number]))
                await asyncio.sleep(0.002)
        for writer in writers:
            writer.close()
        await eventually(lambda: asyncio.sleep(0, sorted(received)), list(range(150)).__eq__)
    assert not await loops(overlay["a"])


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
async def test_a_client_that_sends_when_its_last_message_has_arrived_is_no_loop(overlay, protocol):
    received, writers = asyncio.Queue(), []

    async def sink(reader, writer):
        writers.append(writer)
        if line := await reader.readline():
            received.put_nowait(line)

    tcp, udp = bind_both("127.0.0.1:0")
    with ExitStack() as stack:
        stack.callback((await asyncio.start_server(sink, sock=tcp)).close)
        stack.callback(DatagramPort(udp, lambda data, _: data and received.put_nowait(data)).close)
        stack.callback(lambda: [writer.close() for writer in writers])
        address = await start(overlay, "a", protocol, address_of(tcp))
        for number in range(100):
            message = b"message %03d\n" % number
            if protocol == "tcp":
                writers.append((await connect(address))[1])
                writers[-1].write(message)
            else:
                stack.enter_context(closing(ConnectedUdp(address, print))).send(message)
            assert await asyncio.wait_for(received.get(), 20) == message
    assert not await loops(overlay["a"])
