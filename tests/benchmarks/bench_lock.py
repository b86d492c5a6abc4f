"""A locked overlay beside one that is not, in turns."""

import asyncio
import json
import time
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from statistics import median

import psutil

from tests.benchmarks.bench_haproxy import (
    SECONDS,
    WEB,
    gbps,
    haproxy,
    relayed_lane,
    relayed_overlay,
    wrk,
)
from tests.benchmarks.bench_lanes import QuickClient, churn
from tests.benchmarks.peers import lacking, output, running
from tests.benchmarks.scoreboard import scratch_overlay
from tests.cluster.locked import alive, start_locked, start_unlocked
from tests.support import connect, declare, eventually, free_port

ROUNDS = 15
DATAGRAMS_PER_S = 10_000  # few enough that none is lost


async def compare(board, title, unit, measure, locked, unlocked):
    """Each goes first as often, since the machine's speed drifts."""
    pairs = []
    for number in range(ROUNDS):
        step = 1 if number % 2 else -1
        pairs.append([await measure(each) for each in (locked, unlocked)[::step]][::step])
    for name, values in zip(("locked", "unlocked"), zip(*pairs, strict=True), strict=True):
        board.figure(f"{title}, {name}", median(values), unit)
    board.figure(f"{title}, ratio", median(a / b for a, b in pairs), at_least=0.9)


def cpu_s(overlay):
    """To the nanosecond, as an idle agent takes only a few of the kernel's ticks a second."""
    threads = (
        f"/proc/{agent.process.pid}/task/{thread.id}/schedstat"
        for agent in overlay.agents.values()
        for thread in psutil.Process(agent.process.pid).threads()
    )
    return sum(int(Path(path).read_text().split()[0]) for path in threads) / 1e9


async def datagrams_per_cpu_s(end):
    overlay, port = end
    await asyncio.sleep(0.5)
    flags = "-u", "-l", 200, "-b", DATAGRAMS_PER_S * 200 * 8, "-w", "2M", "-t", SECONDS, "-J"
    before_s = cpu_s(overlay)
    result = json.loads(await output("iperf3", "-c", "127.0.0.1", "-p", port, *flags))
    return result["end"]["sum_received"]["bytes"] / 200 / (cpu_s(overlay) - before_s)


async def lanes_per_s(clients):
    until, body = time.monotonic() + SECONDS, '{"service": "web"}'
    return sum(await asyncio.gather(*(churn(x, body, until) for x in clients))) / SECONDS


async def bench_throughput(board):
    """Through one relay, on loopback (medians of 15 turns each)."""
    if lacking(board, "haproxy", "iperf3", "wrk"):
        return
    async with AsyncExitStack() as stack:
        overlays = [await stack.enter_async_context(relayed_overlay(locked=x)) for x in (1, 0)]
        iperf, web = free_port(), await haproxy(stack, overlays[0].folder, WEB)
        await stack.enter_async_context(
            running("iperf3", "-s", "-B", "127.0.0.1", "-p", iperf, port=iperf)
        )
        bulk = [await relayed_lane(overlay, "bulk", iperf) for overlay in overlays]
        await compare(board, "bulk TCP", "Gb/s", gbps, *bulk)
        ports = [await relayed_lane(overlay, "web", web) for overlay in overlays]
        await compare(board, "kept connections", "requests/s", wrk(), *ports)
        await compare(board, "new connections", "a second", wrk("-H", "Connection: close"), *ports)

        ends = [(overlay, free_port()) for overlay in overlays]
        for overlay, port in ends:
            for protocol in ("tcp", "udp"):  # iperf3 controls a UDP test over TCP
                terms = {"protocol": protocol, "listen": port, "lane": {"reply_mbps": 1}}
                run = {"endpoints": {"b": f"127.0.0.1:{iperf}"}}
                await declare(overlay["a"], protocol, run=run, **terms)
        await compare(board, "datagrams", "a second of CPU", datagrams_per_cpu_s, *ends)

        clients = [
            [
                QuickClient(await connect(x["a"].api.url.removeprefix("http://")), x.token)
                for _ in range(32)
            ]
            for x in overlays
        ]
        await compare(board, "lanes opened and closed", "a second", lanes_per_s, *clients)


async def bench_idle(board):
    """Two overlays of 16 idle agents at once, over a minute."""
    async with scratch_overlay() as locked, scratch_overlay() as unlocked:
        names = [f"n{number}" for number in range(15)]
        await start_locked(locked, *names)
        await start_unlocked(unlocked, *names)
        await asyncio.sleep(30)
        before = cpu_s(locked), cpu_s(unlocked)
        await asyncio.sleep(60)
        ours, theirs = cpu_s(locked) - before[0], cpu_s(unlocked) - before[1]
        board.figure("CPU of an agent, locked", 100 * ours / 60 / 16, "% of a core")
        board.figure("CPU of an agent, unlocked", 100 * theirs / 60 / 16, "% of a core")
        board.figure("ratio", ours / theirs, at_most=1.1)


async def bench_revoke(board):
    """16 agents with round trips of 200 ms: the lock, and the slowest of five revocations."""
    async with scratch_overlay() as overlay:
        names = [f"n{number}" for number in range(15)]
        overlay.emulate({a: {b: 200 for b in names if a != b} for a in ("op", *names)})
        op = await start_unlocked(overlay, *names)
        began_at = time.monotonic()
        await op.api.request("POST", "/v1/lock")
        board.figure("the lock", time.monotonic() - began_at, "s")
        took_s = []
        for _ in range(5):
            revoked, began_at = names.pop(), time.monotonic()
            await op.api.request("DELETE", f"/v1/members/{revoked}")
            for name in names:
                await eventually(partial(alive, overlay[name]), lambda x, n=revoked: n not in x)
            took_s.append(time.monotonic() - began_at)
        board.figure("until no member has it", max(took_s), "s", at_most=2)


async def bench_full_catalog(board):
    """Three agents and 20,000 services: the lock, and a restart, which verifies each."""
    async with scratch_overlay() as overlay:
        op = await start_unlocked(overlay, "b", "c")
        services = [{"name": f"s{n}", "run": {"command": ["server"]}} for n in range(20_000)]
        await op.api.request("POST", "/v1/catalog", {"services": services})
        for name in "bc":
            status = partial(overlay[name].api.get, "/v1/status")
            await eventually(status, lambda x: x["services"] == len(services), 120)
        began_at = time.monotonic()
        await op.api.request("POST", "/v1/lock")
        board.figure("the lock", time.monotonic() - began_at, "s")
        await overlay["b"].stop()
        began_at = time.monotonic()
        await overlay["b"].start()
        board.figure("a start", time.monotonic() - began_at, "s")
        assert (await overlay["b"].api.get("/v1/status"))["services"] == len(services)
        board.figure(
            "false deaths", sum("is dead" in x.log for x in overlay.agents.values()), at_most=0
        )
