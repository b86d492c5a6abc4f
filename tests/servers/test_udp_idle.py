"""`udp_idle_s`: when a `listen` port forgets a UDP client, at its ingress and at its host."""

import asyncio
import socket
import time
from contextlib import closing

import psutil
import pytest

from overlane.lanes import udp_flows
from overlane.lanes.listen import client_lanes
from overlane.runtime.acceptor import Acceptor
from overlane.runtime.datagrams import DatagramPort
from overlane.runtime.sockets import address_of, bind_both
from tests.servers.ways import IPS, ask, connection, lanes_at, publish, start, udp_client
from tests.support import eventually, holds_nothing, open_lane


@pytest.fixture
async def run():
    """A server that tells each client its source port, after the seconds that it asks for."""

    def received(data, sender):
        if data and data != b"never":
            reply = b"%d" % sender.address[1]
            asyncio.get_running_loop().call_later(float(data), port.reply, sender, reply)

    tcp, udp = bind_both("127.0.0.1:0")
    accepted = []
    with (
        closing(DatagramPort(udp, received)) as port,
        closing(Acceptor(tcp, lambda sock, _: accepted.append(sock))),
    ):
        yield {"endpoints": {"host": address_of(udp)}}
    for sock in accepted:
        sock.close()


async def is_open(port):
    """The agents run in this process."""
    found = psutil.Process().net_connections("udp")
    return any(each.laddr.port == int(port) and each.type == socket.SOCK_DGRAM for each in found)


async def closed(port):
    await eventually(lambda: is_open(port), lambda still: not still, within_s=10)


async def served(overlay, run, ingress="edge", **terms):
    await start(overlay)
    return f"{IPS[ingress]}:{await publish(overlay, run=run, **{'protocol': 'udp'} | terms)}"


@pytest.mark.parametrize("ingress", IPS)
async def test_a_silent_client_is_forgotten_at_both_ends(overlay, run, ingress):
    with udp_client(await served(overlay, run, ingress, udp_idle_s=0.5)) as sock:
        port, answered_at = await ask(sock, b"0"), time.monotonic()
        assert await is_open(port)
        await lanes_at(overlay[ingress], 0)
        assert 0.4 < time.monotonic() - answered_at < 2.5
        await closed(port)
        await holds_nothing(overlay["host"])
        assert await ask(sock, b"0")


@pytest.mark.parametrize("ingress", IPS)
async def test_an_idle_flow_goes_while_its_lane_has_a_connection(overlay, run, ingress):
    address = await served(overlay, run, ingress, protocol="both", udp_idle_s=0.5)
    async with connection(address, "127.0.0.1"):
        with udp_client(address) as sock:
            await closed(await ask(sock, b"0"))
            assert (await lanes_at(overlay[ingress], 1))[0]["connections"] == 1
            assert await ask(sock, b"0")


async def test_replies_that_take_longer_than_the_idle_time_arrive(overlay, run):
    with udp_client(address := await served(overlay, run, udp_idle_s=0.05)) as sock:
        sock.send(b"1.2")  # two questions at once, as a stub resolver asks
        port = await ask(sock, b"0.6", within_s=5)
        assert await asyncio.wait_for(asyncio.get_running_loop().sock_recv(sock, 9), 5) == port
    await lanes_at(overlay["edge"], 0)
    with udp_client(address) as sock:
        sock.send(b"never")
        await lanes_at(overlay["edge"], 1)
        await lanes_at(overlay["edge"], 0, within_s=8)


async def test_a_long_idle_time_outlasts_the_hosts_own(overlay, run, monkeypatch):
    monkeypatch.setattr(udp_flows, "FLOW_IDLE_S", 0.3)
    monkeypatch.setattr(udp_flows, "IDLE_MARGIN_S", 0)
    address = await served(overlay, run, udp_idle_s=600)
    await publish(overlay, "brief", run=run, protocol="udp", udp_idle_s=0.1)
    other = await open_lane(overlay["edge"], "brief", ttl_s=600)
    with udp_client(address) as sock, udp_client(other["address"]) as later:
        port = await ask(sock, b"0")
        await closed(await ask(later, b"0"))  # which shows that the host's own time is over
        assert await is_open(port) and await ask(sock, b"0") == port


async def test_a_changed_value_holds_for_present_clients(overlay, run):
    edge_lanes = lambda: overlay["edge"].api.get("/v1/lanes")  # noqa: E731
    with udp_client(address := await served(overlay, run, udp_idle_s=3)) as sock:
        terms = {"run": run, "protocol": "udp", "listen": int(address.split(":")[1])}
        port = await ask(sock, b"0")
        await publish(overlay, udp_idle_s=600, **terms)
        await eventually(edge_lanes, lambda found: [x["ttl_s"] for x in found] == [600])
        assert await ask(sock, b"0") == port
        await publish(overlay, udp_idle_s=0.2, **terms)
        await lanes_at(overlay["edge"], 0, within_s=5)


async def test_an_address_with_too_many_flows_loses_its_longest_silent(overlay, run, monkeypatch):
    monkeypatch.setattr(client_lanes, "MAX_FLOWS_PER_CLIENT", 2)
    address = await served(overlay, run, protocol="both", udp_idle_s=600)
    with udp_client(address) as a, udp_client(address) as b, udp_client(address) as c:
        ports = [await ask(sock, b"0") for sock in (a, b, a, c)]
        await closed(ports[1])
        assert await ask(a, b"0") == ports[0]
