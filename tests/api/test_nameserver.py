"""DNS, as dig sees it."""

import asyncio
import random
import shutil
import socket
import sys

import dns.message
import dns.rcode
import pytest

from overlane.api import nameserver
from overlane.api.zone import node_labels
from overlane.errors import OverlaneError
from overlane.runtime.sockets import bind
from tests.support import connect, declare, eventually, free_port, open_lane

needs_dig = pytest.mark.skipif(not shutil.which("dig"), reason="dig is not installed")


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def dig(port):
    async def dig(words):
        process = await asyncio.create_subprocess_exec(
            "dig", "-r", "@127.0.0.1", "-p", str(port), *words.split(), stdout=-1
        )
        out, _ = await process.communicate()
        assert process.returncode == 0, out
        return out.decode().splitlines() if "+short" in words else " ".join(out.decode().split())

    return dig


@needs_dig
async def test_names_lead_to_ingresses_hosts_and_nodes(overlay, echo, port, dig):
    overlay.emulate({"z": {"Brazil South": 2, "relay": 2, "far": 40}})
    await overlay.start_all(
        {
            "z": {"dns": f"127.0.0.1:{port}", "listen_host": "127.0.0.9", "role": "edge"},
            "Brazil South": {"bind": "127.0.0.5:0"},
            "relay": {"role": "relay"},
            "far": {"listen_host": "127.0.0.2"},
        }
    )
    await overlay.settled()
    z, listen = overlay["z"], free_port()
    await declare(z, "Web", run={"endpoints": {"far": echo}}, listen=listen)
    await declare(z, "db", run={"endpoints": {"Brazil South": echo}})

    for words in ("web.overlane", "+tcp wEB.service.OVERLANE", "+noedns web.overlane"):
        assert await dig(f"+short {words}") == ["127.0.0.9"]
    assert await dig("+short all.web.overlane") == ["127.0.0.9", "127.0.0.5", "127.0.0.2"]
    targets = enumerate(("z", "brazil-south", "far"))
    records = [f"{rank} 1 {listen} {label}.node.overlane." for rank, label in targets]
    for name in ("web", "web.service", "_web._tcp", "_web._tcp.service"):
        assert await dig(f"+short {name}.overlane SRV") == records
    assert "far.node.overlane. 5 IN A 127.0.0.2" in await dig("_web._tcp.overlane SRV")
    for name in ("brazil-south.node", "brazil-south"):
        assert await dig(f"+short {name}.overlane") == ["127.0.0.5"]

    assert await dig("+short db.overlane") == []
    await open_lane(z, "db")
    await eventually(lambda: dig("+short db.overlane"), ["127.0.0.5"].__eq__)
    await z.api.request("POST", "/v1/members/far/drain")
    assert await dig("+short all.web.overlane") == ["127.0.0.9", "127.0.0.5"]
    await overlay["Brazil South"].stop()
    await eventually(lambda: dig("+short all.web.overlane"), ["127.0.0.9"].__eq__)


@needs_dig
async def test_negative_answers_say_which_kind_they_are(overlay, echo, port, dig):
    a = await overlay.start("a", dns=f"127.0.0.1:{port}")
    await declare(a, "web", run={"endpoints": {"a": echo}}, listen=free_port())
    for status, questions in {
        "NXDOMAIN": [
            "no.overlane",
            "_web._udp.overlane SRV",
            "x.web.overlane",
            "web.node.overlane",
        ],
        "NOERROR": ["web.overlane AAAA", "web.overlane TXT", "node.overlane", "_tcp.overlane"],
    }.items():
        for question in questions:
            answer = await dig(question)
            assert f"status: {status}" in answer, question
            assert "flags: qr aa rd; QUERY: 1, ANSWER: 0" in answer
            assert "overlane. 1 IN SOA a.node.overlane." in answer
    for status, question in (
        ("REFUSED", "example.net"),
        ("REFUSED", "web.overlane CH TXT"),
        ("NOTIMP", "+opcode=update overlane SOA"),
        ("BADVERS", "+edns=1 +noednsnegotiation web.overlane"),
        ("FORMERR", "+header-only"),
    ):
        assert f"status: {status}" in await dig(question)
    assert await dig("+short overlane NS") == ["a.node.overlane."]

    await declare(
        a, "taken", run={"endpoints": {"a": "127.0.0.1:1"}}, listen=int(echo.split(":")[1])
    )
    assert await dig("+short taken.overlane") == []


@needs_dig
async def test_ipv6_and_answers_too_long_for_a_datagram(overlay, echo, port, dig):
    try:
        bind("[::1]:0", socket.SOCK_DGRAM).close()
    except OverlaneError:
        pytest.skip("this machine has no IPv6")
    a = await overlay.start("a", dns=f"127.0.0.1:{port}", listen_host="::1")
    await overlay.start_all({f"{n}" * 63: {} for n in range(5)})
    await eventually(lambda: a.api.get("/v1/members"), lambda x: sum(m["api"] > "" for m in x) == 6)
    await declare(a, "s", run={"endpoints": {"a": echo}}, listen=free_port(), protocol="udp")
    assert await dig("+short s.overlane AAAA") == ["::1"]
    assert await dig("+short s.overlane A") == ["127.0.0.1"]
    assert "flags: qr aa tc" in await dig("+noedns +ignore _s._udp.overlane SRV")
    for way in ("+ignore", "+noedns"):  # in one larger datagram; again over TCP
        assert "rd; QUERY: 1, ANSWER: 6" in await dig(f"{way} _s._udp.overlane SRV")


async def test_junk_and_idle_connections_do_no_harm(overlay, port, monkeypatch, caplog):
    monkeypatch.setattr(nameserver, "MAX_CONNECTIONS", 2)
    await overlay.start("a", dns=f"127.0.0.1:{port}")
    query = dns.message.make_query("a.overlane", "A", use_edns=True)
    wire, dice, loop = query.to_wire(), random.Random(1), asyncio.get_running_loop()
    with bind("127.0.0.1:0", socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", port))
        for junk in (b"", b"hello", wire[:-3], dns.message.make_response(query).to_wire(), wire):
            sock.send(junk)
        assert dns.message.from_wire(await loop.sock_recv(sock, 2000)).answer  # only to the last
        for _ in range(1000):
            sock.send(bytes(dice.randrange(256) if dice.random() < 0.05 else b for b in wire))
            await asyncio.sleep(0)

    oldest, _, (reader, writer) = [await connect(f"127.0.0.1:{port}") for _ in range(3)]
    writer.write((len(wire).to_bytes(2) + wire) * 2)
    for _ in range(2):
        answer = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
        assert str(dns.message.from_wire(answer).answer[0][0]) == "127.0.0.1"
    assert await asyncio.wait_for(oldest[0].read(), nameserver.QUERY_TIMEOUT_S / 2) == b""
    monkeypatch.setattr(nameserver, "QUERY_TIMEOUT_S", 0.05)
    reader, writer = await connect(f"127.0.0.1:{port}")
    assert await reader.read() == b""


def test_every_node_gets_a_label_of_its_own():
    names = frozenset(
        ["São Paulo", "web.example.net", "paris", "Paris", "東京", "x" * 99, "x" * 98]
    )
    labels = node_labels(names)
    assert labels["São Paulo"] == "sao-paulo"
    assert labels["web.example.net"] == "web-example-net"
    assert labels["paris"] == "paris"
    assert len(set(labels.values())) == len(names)
    assert all(label.isascii() and 0 < len(label) <= 63 for label in labels.values())


async def test_an_agent_without_dns_does_not_load_the_library():
    code = "import sys, overlane.node.agent; sys.exit('dns' in sys.modules)"
    assert await (await asyncio.create_subprocess_exec(sys.executable, "-c", code)).wait() == 0
