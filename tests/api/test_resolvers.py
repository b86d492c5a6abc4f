"""DNS, as clients see it through dnsmasq and unbound, and what such resolvers assume."""

import asyncio
import shutil
from contextlib import AsyncExitStack, asynccontextmanager

import dns.asyncquery
import dns.flags
import dns.message
import pytest
from dns.edns import GenericOption
from dns.rcode import Rcode

from tests.benchmarks.peers import running
from tests.support import declare, eventually, free_port

# Both send every query to the agent, and none anywhere else.
DNSMASQ = """
port={port}
listen-address=127.0.0.1
bind-interfaces
no-resolv
no-hosts
pid-file=
server=/overlane/127.0.0.1#{agent}
"""
UNBOUND = """
server:
  interface: 127.0.0.1@{port}
  outgoing-interface: 127.0.0.1
  do-ip6: no
  do-not-query-localhost: no
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  rrset-roundrobin: yes
  use-caps-for-id: yes
  qname-minimisation-strict: yes
forward-zone:
  name: "."
  forward-addr: 127.0.0.1@{agent}
"""
# Unbound asks label by label, and clears RD, only when it takes the agent for an authority.
STUB_ZONE = """
stub-zone:
  name: overlane
  stub-addr: 127.0.0.1@{agent}
"""
RESOLVERS = [
    (("dnsmasq", "--no-daemon", "-C"), DNSMASQ),
    (("unbound", "-d", "-c"), UNBOUND),
    (("unbound", "-d", "-c"), UNBOUND + STUB_ZONE),
]

needs_resolvers = pytest.mark.skipif(
    not (shutil.which("dnsmasq") and shutil.which("unbound")),
    reason="dnsmasq or unbound is not installed",
)


@asynccontextmanager
async def resolvers(agent, folder):
    """The port of each of them."""
    async with AsyncExitStack() as stack:
        ports = []
        for command, config in RESOLVERS:
            ports.append(port := free_port())
            (path := folder / f"{port}.conf").write_text(config.format(port=port, agent=agent))
            await stack.enter_async_context(running(*command, path, port=port))
        yield ports


async def send(port, query):
    return (await dns.asyncquery.udp_with_fallback(query, "127.0.0.1", 20, port))[0]


async def ask(port, name, rdtype, **options):
    return await send(port, dns.message.make_query(name, rdtype, **options))


async def records(port, name, rdtype):
    answer = await ask(port, name, rdtype)
    assert answer.rcode() == Rcode.NOERROR, answer
    return [str(record) for rrset in answer.answer for record in rrset]


@needs_resolvers
async def test_clients_get_the_nearest_however_records_are_ordered(overlay, echo, tmp_path):
    port, listen = free_port(), free_port()
    hosts = {"d": "127.0.0.4", "c": "::1", "b": "127.0.0.2", "a": "::ffff:127.0.0.3"}
    overlay.emulate({"relay": {name: 2 + 20 * rank for rank, name in enumerate(hosts)}})
    await overlay.start_all(
        {"relay": {"role": "relay", "dns": f"127.0.0.1:{port}"}}
        | {name: {"listen_host": host} for name, host in hosts.items()}
    )
    await overlay.settled()
    relay = overlay["relay"]
    await declare(relay, "web", run={"endpoints": {"d": echo}}, listen=listen)
    await declare(relay, "db", run={"endpoints": {"d": echo, "b": echo}}, min_instances=2)
    await eventually(lambda: records(port, "all.db.overlane", "A"), lambda found: len(found) == 2)
    ranked = [f"{rank} 1 {listen} {name}.node.overlane." for rank, name in enumerate(hosts)]

    async with resolvers(port, tmp_path) as ports:
        for resolver in ports:
            for _ in range(8):  # all but the first come from the cache, rotated
                assert await records(resolver, "web.overlane", "A") == ["127.0.0.4"]
                assert await records(resolver, "web.overlane", "AAAA") == ["::1"]
                assert await records(resolver, "db.service.overlane", "A") == ["127.0.0.4"]
                assert sorted(await records(resolver, "_web._tcp.overlane", "SRV")) == ranked
            everyone = await records(resolver, "all.web.service.overlane", "A")
            assert sorted(everyone) == ["127.0.0.2", "127.0.0.4"]

    await relay.api.request("POST", "/v1/members/d/drain")
    for name in ("web.overlane", "db.overlane"):
        assert await records(port, name, "A") == ["127.0.0.2"]


@needs_resolvers
async def test_long_and_negative_answers_pass_through_resolvers(overlay, echo, tmp_path):
    port = free_port()
    a = await overlay.start("a", dns=f"127.0.0.1:{port}")
    await overlay.start_all({f"{n}" * 63: {} for n in range(5)})
    await declare(a, "web", run={"endpoints": {"a": echo}}, listen=free_port())
    await eventually(lambda: records(port, "web.overlane", "SRV"), lambda found: len(found) == 6)

    async with resolvers(port, tmp_path) as ports:
        for resolver in ports:
            plain = dns.message.make_query("_web._tcp.service.overlane", "SRV")
            answer, by_tcp = await dns.asyncquery.udp_with_fallback(
                plain, "127.0.0.1", 20, resolver
            )
            assert by_tcp and len(answer.answer[0]) == 6
            for name, rdtype, code in (
                ("node.overlane", "A", Rcode.NOERROR),
                ("_tcp.service.overlane", "A", Rcode.NOERROR),
                ("a.node.overlane", "AAAA", Rcode.NOERROR),
                ("web.overlane", "HTTPS", Rcode.NOERROR),
                ("web.overlane", "TYPE65280", Rcode.NOERROR),
                ("none.service.overlane", "A", Rcode.NXDOMAIN),
            ):
                answer = await ask(resolver, name, rdtype)
                assert (answer.rcode(), answer.answer) == (code, []), answer
                (soa,) = answer.authority
                assert soa.ttl <= soa[0].minimum == 1
            # None of those may have hidden a name that exists.
            for name in ("a.node.overlane", "wEb.OverLane"):
                answer = await ask(resolver, name, "A", want_dnssec=True)
                assert str(answer.answer[0][0]) == "127.0.0.1"
                assert answer.ednsflags == dns.flags.DO


async def test_flags_and_case_come_back_as_they_were_sent(overlay):
    await overlay.start("a", dns=f"127.0.0.1:{(port := free_port())}")
    unknown_flag = 0x80
    for name, version, code in (
        ("A.nOdE.OVERlane.", 0, Rcode.NOERROR),
        ("nOne.overlane.", 0, Rcode.NXDOMAIN),
        ("example.NET.", 0, Rcode.REFUSED),
        ("a.overlane.", 1, Rcode.BADVERS),
    ):
        for flags, do in ((0, 0), (dns.flags.RD, dns.flags.DO), (dns.flags.CD, dns.flags.DO)):
            query = dns.message.make_query(name, "A", flags=flags | dns.flags.AD)
            query.use_edns(version, do | unknown_flag, payload=4096)
            answer = await send(port, query)
            assert answer.rcode() == code
            assert answer.flags & 0xFFF0 & ~dns.flags.AA == dns.flags.QR | flags
            assert (answer.edns, answer.ednsflags & 0xFFFF, answer.payload) == (0, do, 1232)
            assert {str(rrset.name) for rrset in answer.question + answer.answer} == {name}
    assert (await ask(port, "a.overlane", "A")).edns == -1


async def test_options_are_ignored_whatever_they_hold(overlay):
    await overlay.start("a", dns=f"127.0.0.1:{(port := free_port())}")
    for code, data in (
        (8, bytes(4)),  # a client subnet of no family, by which a client opts out
        (10, b"8 bytes!"),  # a cookie
        (10, b"short"),
        (12, bytes(400)),  # padding
        (15, b""),
        (65001, b"private"),
    ):
        answer = await ask(port, "a.overlane", "A", options=[GenericOption(code, data)], payload=1)
        assert answer.answer and not answer.options

    twice = bytearray(dns.message.make_query("a.overlane", "A", use_edns=0).to_wire())
    twice += twice[-11:]  # the OPT record
    twice[11] = 2
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(len(twice).to_bytes(2) + twice)
    answer = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
    assert dns.message.from_wire(answer).rcode() == Rcode.FORMERR
    writer.close()
