"""Ingress, relay and host, beside three HAProxies with TLS between the outer two."""

import asyncio
import json
import re
import socket
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager
from statistics import median

from overlane.testbed.echo import echo_service
from overlane_protocol.address import split_address
from tests.benchmarks.peers import HAPROXY_DEFAULTS, SELF_SIGNED, lacking, output, running
from tests.benchmarks.scoreboard import scratch_overlay
from tests.support import declare, free_port, open_lane, round_trip_ms

ROUNDS = 9
SECONDS = 2
WEB = "\n mode http\n http-request return status 200 content-type text/plain string hello"


@asynccontextmanager
async def relayed_overlay(*, locked=False):
    """With no emulation in the way: the direct link is closed to lanes by a lease of nothing."""
    async with scratch_overlay() as overlay:
        roles = {
            "a": {"role": "edge", "operator_key_file": overlay.new_operator_key()},
            "relay": {"role": "relay"},
            "b": {"listen_host": "127.0.0.2"},
        }
        await overlay.start_all(roles)
        await overlay.settled()
        if locked:
            await overlay["a"].api.request("POST", "/v1/lock")
        await overlay["a"].api.request("PUT", "/v1/leases/a/b", {"capacity_mbps": 0})
        yield overlay


async def relayed_lane(overlay, name, port, **terms):
    run = {"endpoints": {"b": f"127.0.0.1:{port}"}}
    await declare(overlay["a"], name, run=run, lane={"reply_mbps": 1}, **terms)
    lane = await open_lane(overlay["a"], name, ttl_s=3600)
    assert lane["path"] == ["a", "relay", "b"]
    return split_address(lane["address"])[1]


async def haproxy(stack, folder, body):
    port = free_port()
    path = folder / f"{port}.cfg"
    path.write_text(f"{HAPROXY_DEFAULTS}listen it\n bind 127.0.0.1:{port} {body}\n")
    await stack.enter_async_context(running("haproxy", "-f", path, port=port))
    return port


async def haproxy_chain(stack, folder, port):
    pem = folder / "both.pem"
    pem.write_text(await output(*SELF_SIGNED))
    for body in (
        f"ssl crt {pem} ssl-min-ver TLSv1.3\n server next 127.0.0.1:{{}}",
        "\n option splice-request\n option splice-response\n server next 127.0.0.1:{}",
        "\n server next 127.0.0.1:{} ssl verify none no-ssl-reuse",
    ):
        port = await haproxy(stack, folder, body.format(port))
    return port


async def side_by_side(board, title, unit, measure, ours, theirs, at_least):
    pairs = [(await measure(ours), await measure(theirs)) for _ in range(ROUNDS)]
    overlane, peer = map(median, zip(*pairs, strict=True))
    board.figure(f"{title}, Overlane", overlane, unit)
    board.figure(f"{title}, HAProxy", peer, unit)
    board.figure(f"{title}, ratio", median(a / b for a, b in pairs), at_least=at_least)


async def gbps(port):
    await asyncio.sleep(0.5)  # iperf3's server takes one test at a time
    result = json.loads(await output("iperf3", "-c", "127.0.0.1", "-p", port, "-t", SECONDS, "-J"))
    return result["end"]["sum_received"]["bits_per_second"] / 1e9


def wrk(*flags):
    async def per_s(port):
        text = await output(
            "wrk", "-t1", "-c32", f"-d{SECONDS}", *flags, f"http://127.0.0.1:{port}"
        )
        assert "Non-2xx" not in text and "Socket errors" not in text, text
        return float(re.search(r"Requests/sec:\s+([\d.]+)", text)[1])

    return per_s


async def bench_bulk(board):
    """One iperf3 stream (median of 9 turns each)."""
    if lacking(board, "haproxy", "iperf3", "openssl"):
        return

    async with AsyncExitStack() as stack, relayed_overlay() as overlay:
        port = free_port()
        await stack.enter_async_context(
            running("iperf3", "-s", "-B", "127.0.0.1", "-p", port, port=port)
        )
        ours = await relayed_lane(overlay, "bulk", port)
        theirs = await haproxy_chain(stack, overlay.folder, port)
        await side_by_side(board, "bulk TCP", "Gb/s", gbps, ours, theirs, 1)


async def bench_requests(board):
    """wrk with 32 connections (median of 9 turns each)."""
    if lacking(board, "haproxy", "wrk", "openssl"):
        return

    async with AsyncExitStack() as stack, relayed_overlay() as overlay:
        port = await haproxy(stack, overlay.folder, WEB)
        ports = (
            await relayed_lane(overlay, "web", port),
            await haproxy_chain(stack, overlay.folder, port),
        )
        await side_by_side(board, "kept connections", "requests/s", wrk(), *ports, 1)
        fresh = wrk("-H", "Connection: close")
        await side_by_side(board, "new connections", "a second", fresh, *ports, 3)


async def bench_first_byte(board):
    """A new connection's first echo on a warm lane through a relay, in round trips of its path."""
    async with scratch_overlay() as overlay:
        overlay.emulate({"a": {"relay": 50}, "relay": {"b": 50}})
        await overlay.start_all({"a": {"role": "edge"}, "relay": {"role": "relay"}, "b": {}})
        await overlay.settled()
        await declare(overlay["a"], **echo_service("s"))
        address = (await open_lane(overlay["a"], "s"))["address"]
        first_ms = median([await round_trip_ms(address, tries=1) for _ in range(9)])
        board.figure("round trips", first_ms / await round_trip_ms(address), at_most=1.1)


def _udp_round_trip_ms(port):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", port))
        sock.settimeout(2)
        seconds = []
        for _ in range(500):
            sent_at = time.perf_counter()
            sock.send(bytes(200))
            sock.recv(300)
            seconds.append(time.perf_counter() - sent_at)
            time.sleep(0.002)
    return median(seconds) * 1000


async def bench_udp(board):
    """200-byte datagrams through one relay."""
    if lacking(board, "iperf3"):
        return
    async with AsyncExitStack() as stack, relayed_overlay() as overlay:
        port = free_port()
        echo = running(sys.executable, "-m", "overlane.testbed.echo", port, port=port)
        await stack.enter_async_context(echo)
        lane = await relayed_lane(overlay, "echo", port, protocol="udp")
        chain = port
        for _ in range(3):
            onward, chain = chain, free_port()
            bare = running(sys.executable, "-m", "tests.benchmarks.bare", chain, onward, port=chain)
            await stack.enter_async_context(bare)
        relayed_ms, bare_ms, direct_ms = [
            await asyncio.to_thread(_udp_round_trip_ms, p) for p in (lane, chain, port)
        ]
        board.figure("added to an idle round trip", relayed_ms - direct_ms, "ms", at_most=0.5)
        board.figure("added by three bare forwarders", bare_ms - direct_ms, "ms")

        port, door = free_port(), free_port()
        await stack.enter_async_context(
            running("iperf3", "-s", "-B", "127.0.0.1", "-p", port, port=port)
        )
        for protocol in ("tcp", "udp"):  # iperf3 controls a UDP test over TCP
            terms = {"protocol": protocol, "listen": door, "lane": {"reply_mbps": 1}}
            await declare(
                overlay["a"], protocol, run={"endpoints": {"b": f"127.0.0.1:{port}"}}, **terms
            )
        flags = ("-u", "-l", 200, "-b", 22_000 * 200 * 8, "-w", "2M", "-t", 5, "-J")
        result = json.loads(await output("iperf3", "-c", "127.0.0.1", "-p", door, *flags))["end"]
        got = result["sum_received"]
        board.figure(
            "delivered of 22,000 offered",
            got["bytes"] / 200 / got["seconds"],
            "a second",
            at_least=20_000,
        )
