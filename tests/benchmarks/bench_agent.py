import asyncio
import time
from statistics import median

import psutil

from overlane.testbed.echo import echo_service
from tests.benchmarks.scoreboard import scratch_overlay
from tests.support import declare, open_lane


async def bench_open(board):
    """Opening a lane to a running instance, as its HTTP client times it (median of 40)."""
    for title, links, rtt_ms in (
        ("loopback", None, 0),
        ("70 ms through a relay", {"a": {"relay": 35, "b": 240}, "relay": {"b": 35}}, 70),
    ):
        async with scratch_overlay() as overlay:
            if links:
                overlay.emulate(links)
            await overlay.start_all({"a": {"role": "edge"}, "relay": {"role": "relay"}, "b": {}})
            await overlay.settled()
            await declare(overlay["a"], **echo_service("s", max_rtt_ms=100))
            await open_lane(overlay["a"], "s")
            times_ms = []
            for _ in range(40):
                started = time.perf_counter()
                await open_lane(overlay["a"], "s")
                times_ms.append((time.perf_counter() - started) * 1000)
            board.figure(title, median(times_ms), "ms", at_most=5 + 2 * rtt_ms)


async def bench_idle(board):
    """The costliest of 16 idle agents, over 20 s."""
    async with scratch_overlay() as overlay:
        await overlay.start_all({f"n{i}": {} for i in range(16)})
        await overlay.settled()
        await asyncio.sleep(10)
        agents = [psutil.Process(agent.process.pid) for agent in overlay.agents.values()]
        for agent in agents:
            agent.cpu_percent()
        await asyncio.sleep(20)
        board.figure("CPU", max(agent.cpu_percent() for agent in agents), "% of a core", at_most=2)
        board.figure("memory", max(a.memory_info().rss for a in agents) / 2**20, "MiB", at_most=90)
