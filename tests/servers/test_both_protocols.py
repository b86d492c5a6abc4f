"""`protocol: both`: one instance, one lane and one port number for TCP and UDP."""

import asyncio
import json
import socket
import sys
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from functools import partial

import dns.asyncquery
import dns.message
import pytest

from overlane.api.port_checks import PortChecks
from overlane.client import Client
from overlane.runtime.acceptor import Acceptor
from overlane.runtime.datagrams import ConnectedUdp, DatagramPort
from overlane.runtime.sockets import address_of, bind, bind_both, start_connecting
from overlane.transport.splice import Splice
from overlane_protocol.address import split_address
from tests.benchmarks.peers import output
from tests.cluster.test_forwarding_loops import loops
from tests.cluster.test_port_conflicts import apply, is_closed, problems, refused, service
from tests.release import RELEASE_1_0, python_path_of
from tests.servers.ways import (
    IPS,
    WAYS,
    ask,
    connection,
    lanes_at,
    needs,
    publish,
    start,
    udp_client,
    way_in,
)
from tests.support import (
    datagram_echo,
    declare,
    eventually,
    exchange,
    free_port,
    open_lane,
    spawn_overlane,
)

# Answers each datagram and each line with its process id.
WHO = """
import os, socket, socketserver, threading
address, me = ("127.0.0.1", int(os.environ["PORT"])), b"%d\\n" % os.getpid()
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(address)
class Lines(socketserver.StreamRequestHandler):
    def handle(self):
        for _ in self.rfile:
            self.wfile.write(me)
threading.Thread(target=socketserver.ThreadingTCPServer(address, Lines).serve_forever).start()
while True:
    udp.sendto(me, udp.recvfrom(99)[1])
"""
WHO_RUN = {"command": [sys.executable, "-c", WHO]}
DNSMASQ = (
    "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --pid-file= --port={port} "
    "--listen-address=127.0.0.1 --bind-interfaces --address=/game.test/192.0.2.7"
)


async def line_from(stream):
    stream[1].write(b"?\n")
    return await asyncio.wait_for(stream[0].readline(), 20)


async def takes_udp(address):
    with suppress(ConnectionRefusedError):
        return await datagram_echo(address, b"?")


@needs("iperf3")
@pytest.mark.parametrize("ingress", IPS)
async def test_iperf3_sends_udp_beside_its_tcp_control_connection(overlay, ingress):
    await start(overlay)
    run = {"command": ["iperf3", "-s", "-B", "127.0.0.1", "-p", "{port}"]}
    listen = await publish(overlay, run=run, protocol="both", instance={"max_lanes": 1})
    for way in ("connect", "lane", "listen"):
        async with way_in(overlay[ingress], way, listen) as address:
            host, port = split_address(address)
            words = "-u", "-b", "1M", "-n", "100K", "-l", "1000", "-P", "2", "--json"
            report = json.loads(await output("iperf3", "-c", host, "-p", port, *words))
            assert "error" not in report, (way, report["error"])
            received = report["end"]["sum_received"]
            assert received["bytes"] > 50_000 and not received["lost_packets"], way
            assert len(await overlay[ingress].api.get("/v1/lanes")) == 1


@needs("dnsmasq", "dig")
async def test_a_dns_server_answers_over_udp_and_tcp(overlay):
    await start(overlay)
    listen = await publish(overlay, run={"command": DNSMASQ.split()}, protocol="both", udp_idle_s=1)
    for way in WAYS:
        async with way_in(overlay["edge"], way, listen) as address:
            host, port = split_address(address)
            for transport in ("+notcp", "+tcp"):
                words = f"@{host}", "-p", port, "+short", "+tries=1", "+time=20", transport
                assert await output("dig", *words, "game.test") == "192.0.2.7\n"
    await lanes_at(overlay["edge"], 0, within_s=10)


async def test_each_address_has_one_lane_and_one_instance_for_both(overlay):
    await start(overlay, IPS | {"other": "127.0.0.4"})
    terms = {"protocol": "both", "instance": {"max_lanes": 1}, "udp_idle_s": 600}
    address = f"{IPS['edge']}:{await publish(overlay, run=WHO_RUN, **terms)}"

    async def client(source):
        """Two players behind one address, all of whose sockets begin at once."""
        async with AsyncExitStack() as stack:
            socks = [stack.enter_context(udp_client(address, source)) for _ in range(2)]
            streams = [await stack.enter_async_context(connection(address, source)) for _ in "12"]
            return set(await asyncio.gather(*map(ask, socks), *map(line_from, streams)))

    sources = [f"127.0.1.{n}" for n in (1, 2, 3)]
    reached = await asyncio.gather(*map(client, sources))
    assert [len(each) for each in reached] == [1, 1, 1] and len(set.union(*reached)) == 3
    assert await asyncio.gather(*map(client, sources)) == reached
    await lanes_at(overlay["edge"], 3)


async def test_a_lane_ends_once_its_connections_are_closed_and_its_flows_idle(overlay, echo):
    await start(overlay)
    edge, run = overlay["edge"], {"endpoints": {"host": echo}}
    address = f"{IPS['edge']}:{await publish(overlay, run=run, protocol='both', udp_idle_s=0.3)}"
    async with connection(address, "127.0.1.1") as stream:
        assert await line_from(stream) == b"?\n"
        (lane,) = await lanes_at(edge, 1)
        for source in ("127.0.1.1", "127.0.1.2"):
            assert await datagram_echo(address, b"hi", source) == b"hi"
        assert [each["id"] for each in await lanes_at(edge, 1)] == [lane["id"]]
        assert await line_from(stream) == b"?\n"
    await lanes_at(edge, 0, within_s=5)


async def test_flows_stay_with_the_connection_when_their_lane_moves(overlay):
    await start(overlay, IPS | {"other": "127.0.0.4"})
    edge = overlay["edge"]
    await publish(overlay, run=WHO_RUN, protocol="both")
    lane = await open_lane(edge, "s", ttl_s=600)
    with udp_client(lane["address"]) as old, udp_client(lane["address"]) as new:
        async with connection(lane["address"]) as stream:
            assert (first := await line_from(stream)) == await ask(old)
            await edge.api.request("POST", f"/v1/members/{lane['node']}/drain")
            await eventually(lambda: lanes_at(edge, 1), lambda x: x[0]["node"] != lane["node"])
            assert [await ask(old), await ask(new), await line_from(stream)] == [first] * 3
        await eventually(lambda: lanes_at(edge, 1), lambda x: not x[0]["connections"])
        async with connection(lane["address"]) as stream:
            assert await ask(old) == await ask(new) == await line_from(stream) != first


async def test_a_lane_shows_the_loss_of_its_datagrams_once_it_has_any(overlay, echo):
    overlay.emulate({"edge": {"host": 4}})
    await start(overlay)
    await publish(overlay, run={"endpoints": {"host": echo}}, protocol="both", recovery="none")
    address = (await open_lane(overlay["edge"], "s", ttl_s=600))["address"]

    async def loss_after(send):
        send(b"?")
        return (await lanes_at(overlay["edge"], 1))[0]["residual_loss"]

    async with connection(address) as (_, writer):
        await eventually(lambda: loss_after(writer.write), lambda loss: loss == 0)
        overlay.emulate({}, {("host", "edge"): 0.2})
        with udp_client(address) as sock:
            await eventually(lambda: loss_after(sock.send))


async def test_the_client_and_srv_records_offer_both(overlay, echo):
    a = await overlay.start("a", dns=f"127.0.0.1:{(dns_port := free_port())}")
    listen = await publish(overlay, run={"endpoints": {"a": echo}}, protocol="both")
    for label, count in {"_tcp": 1, "_udp": 1, "_both": 0}.items():
        query = dns.message.make_query(f"_s.{label}.overlane", "SRV")
        answer = (await dns.asyncquery.udp(query, "127.0.0.1", 20, dns_port)).answer
        assert [record.port for rrset in answer for record in rrset] == [listen] * count
    async with Client(a.api.url, overlay.token) as client, client.lane("s") as lane:
        stream = await lane.connect()
        with closing(stream[1]):
            assert await line_from(stream) == await datagram_echo(lane.address, b"?\n") == b"?\n"
    for sock in bind_both(lane.address):  # both were given back
        sock.close()


async def test_connect_follows_a_change_of_protocol(overlay, echo):
    a, run, port = await overlay.start("a"), {"endpoints": {"a": echo}}, free_port()
    await declare(a, "s", run=run)
    process = await spawn_overlane("connect", "s", "--listen", port, agent=a)
    try:
        await process.stdout.readline()
        await declare(a, "s", run=run, protocol="both")
        assert b"opened again" in await process.stderr.readline()
        await eventually(lambda: takes_udp(f"127.0.0.1:{port}"))
        assert await datagram_echo(f"127.0.0.1:{port}", b"hi") == b"hi"
        assert await exchange(f"127.0.0.1:{port}", b"hi") == b"hi"
    finally:
        process.terminate()
        await process.communicate()


async def test_a_clash_or_a_loop_in_either_protocol_is_refused(overlay, echo):
    a, p, q = await overlay.start("a"), free_port(), free_port()
    for protocol in ("tcp", "udp"):
        await apply(a, service("one", p, protocol, a=echo), service("two", None, a=echo))
        because = f"{protocol} port {p} is taken by the service"
        await refused(a, service("two", p, "both", a=echo), because=f"{because} one")
        await apply(a, service("one", q, protocol, a=f"127.0.0.1:{p}"))
        await refused(a, service("two", p, "both", a=f"127.0.0.1:{q}"), because="round a loop")
        await apply(a, service("two", p, "both", a=echo))
        await refused(a, service("three", p, protocol, a=echo), because=f"{because} two")
        process = {"name": "x", "protocol": protocol, "run": {"command": ["x"], "port": p}}
        await refused(a, process, because="is two's listen port")
    api = int(a.api.url.split(":")[2])
    await refused(a, service("x", api, "both", a=echo), because=f"tcp port {api} is the api port")


async def test_a_port_is_offered_for_both_or_for_neither(overlay, echo, monkeypatch):
    a, address = await overlay.start("a"), f"127.0.0.1:{(port := free_port())}"
    with bind(address, socket.SOCK_DGRAM):
        await apply(a, service("first", port, "both", a=echo))
        await eventually(lambda: problems(a), lambda found: "the port is in use" in found)
        assert await is_closed(address)
    await eventually(lambda: takes_udp(address))
    assert await datagram_echo(address, b"hi") == await exchange(address, b"hi") == b"hi"

    with monkeypatch.context() as patch:  # as after a partition
        patch.setattr(PortChecks, "_check", lambda *_: asyncio.sleep(0))
        await apply(a, service("second", port, "both", a=echo))
    await apply(a, service("first", port, "udp", a=echo))  # it keeps its place
    await eventually(lambda: problems(a), lambda found: "second: first has udp port" in found)
    await eventually(lambda: is_closed(address))


@pytest.mark.parametrize("looping", ["tcp", "udp"])
async def test_a_loop_through_a_forwarder_is_broken_on_a_shared_lane(overlay, looping):
    a, links = await overlay.start("a"), {}

    def datagram(data, sender):
        if sender not in links and data:  # an empty one is a health check
            links[sender] = ConnectedUdp(address, partial(forwarder.reply, sender))
            stack.callback(links[sender].close)
        if data:
            links[sender].send(data)

    def accepted(sock, peer):
        links[peer] = Splice(sock, start_connecting(address), lambda _: None)

    with ExitStack() as stack:
        tcp, udp = bind_both("127.0.0.42:0")
        run = {"endpoints": {"a": address_of(tcp)}}
        forwarder = stack.enter_context(closing(DatagramPort(udp, datagram)))
        stack.enter_context(closing(Acceptor(tcp, accepted)))
        address = f"127.0.0.1:{await publish(overlay, run=run, protocol='both', udp_idle_s=1)}"
        if looping == "udp":
            stack.enter_context(udp_client(address)).send(b"hello")
        else:
            stack.enter_context(start_connecting(address))
        await eventually(lambda: loops(a))
        await lanes_at(a, 0)
        assert len(links) < 600


async def test_release_1_0_is_passed_over_and_carries_on(processes, echo, monkeypatch):
    processes.emulate({"edge": {"old": 2, "new": 15}, "host": {"old": 2, "new": 15}})
    dns_port, run = free_port(), {"endpoints": {"host": echo, "old": echo}}
    edge = await processes.start("edge", role="edge", dns=f"127.0.0.1:{dns_port}")
    await processes.start("new", role="relay")
    await processes.start("host", listen_host="127.0.0.3")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", python_path_of(RELEASE_1_0, processes.folder / "1.0"))
        old = await processes.start("old", listen_host="127.0.0.4")
        listen = free_port()
        for idle_s in (1, 2):  # the edit writes a claim
            await declare(edge, "s", run=run, protocol="both", listen=listen, udp_idle_s=idle_s)
        await declare(edge, "plain", run={"endpoints": {"old": echo}})
        await eventually(lambda: old.api.get("/v1/services"))
        await old.stop()
        await old.start()  # with those entries in its store
    await processes.settled(strict=False)

    lane = await open_lane(edge, "s", client={"rtt_ms": {"old": 1, "edge": 5}})
    assert lane["path"] == ["edge", "new", "host"]
    assert await exchange(lane["address"], b"hi") == await datagram_echo(lane["address"], b"hi")
    query = dns.message.make_query("all.s.overlane", "A")
    (found,) = (await dns.asyncquery.udp(query, "127.0.0.1", 20, dns_port)).answer
    assert {record.address for record in found} == {"127.0.0.1", "127.0.0.3"}
    assert [each["name"] for each in await old.api.get("/v1/services")] == ["plain"]
    for ingress in (edge, old):
        plain = await open_lane(ingress, "plain")
        assert plain["node"] == "old" and await exchange(plain["address"], b"hi") == b"hi"
    assert (await old.api.get("/v1/overview"))["lanes"]
