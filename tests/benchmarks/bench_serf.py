"""Sixteen agents beside sixteen of Serf, with its LAN profile and encryption."""

import asyncio
import time
from contextlib import AsyncExitStack
from statistics import median

import psutil

from overlane.testbed.local import until
from tests.benchmarks.peers import lacking, output, running
from tests.benchmarks.scoreboard import scratch_overlay
from tests.support import declare, free_port

AGENTS = 16
TRIALS = 3


class Heard:
    """When each agent's log first said something."""

    def __init__(self):
        self.lines = {}
        self.tasks = []

    def follow(self, name, lines):
        async def read():
            async for line in lines:
                self.lines[name].append((time.monotonic(), str(line)))

        self.lines[name] = []
        self.tasks.append(asyncio.create_task(read()))

    async def by_all(self, text, since):
        async def times():
            found = [
                next((at for at, line in lines if at >= since and text in line), None)
                for lines in self.lines.values()
            ]
            return None if None in found else found

        return await until(times, text)

    def forget(self, name):
        del self.lines[name]

    async def stop(self):
        for task in self.tasks:
            task.cancel()
        await asyncio.gather(*self.tasks, return_exceptions=True)


async def idle_kb_per_s():
    """All that crosses loopback, headers included, so the machine must be otherwise quiet."""
    await asyncio.sleep(8)
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    await asyncio.sleep(10)
    return (psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before) / 10 / AGENTS / 1000


async def measure_serf():
    heard, processes, ports = Heard(), [], [(free_port(), free_port()) for _ in range(AGENTS)]
    key = (await output("serf", "keygen")).strip()
    async with AsyncExitStack() as stack:
        for number, (bind, rpc) in enumerate(ports):
            flags = [f"-node=n{number:02}", f"-bind=127.0.0.1:{bind}", f"-rpc-addr=127.0.0.1:{rpc}"]
            flags += [f"-encrypt={key}", "-profile=lan"] + [
                f"-join=127.0.0.1:{ports[0][0]}"
            ] * bool(number)
            agent = running("serf", "agent", *flags, port=rpc, stdout=asyncio.subprocess.PIPE)
            processes.append(await stack.enter_async_context(agent))
            heard.follow(number, processes[-1].stdout)
        traffic = await idle_kb_per_s()
        changes, deaths = [], []
        for trial in range(TRIALS):
            since = time.monotonic()
            await output("serf", "tags", f"-rpc-addr=127.0.0.1:{ports[trial][1]}", "-set", "a=b")
            times = await heard.by_all(f"EventMemberUpdate: n{trial:02}", since)
            changes.append(max(times) - min(times))  # leaves out the start of Serf's command
        for number in range(AGENTS - TRIALS, AGENTS):
            heard.forget(number)
            since = time.monotonic()
            processes[number].kill()
            deaths.append(
                max(await heard.by_all(f"EventMemberFailed: n{number:02}", since)) - since
            )
        await heard.stop()
    return traffic, median(changes), median(deaths)


async def measure_overlane():
    heard = Heard()
    async with scratch_overlay() as overlay:
        await overlay.start_all({f"n{number:02}": {} for number in range(AGENTS)})
        await overlay.settled()
        traffic = await idle_kb_per_s()
        for name, agent in overlay.agents.items():
            heard.follow(name, agent.api.events(follow=True))
        await heard.by_all("is alive", 0)
        changes, deaths = [], []
        for trial in range(TRIALS):
            since = time.monotonic()
            await declare(overlay[f"n{trial:02}"], f"s{trial}", run={"command": ["true"]})
            changes.append(max(await heard.by_all(f"service s{trial} was written", since)) - since)
        for name in list(overlay.agents)[-TRIALS:]:
            heard.forget(name)
            since = time.monotonic()
            overlay[name].process.kill()
            deaths.append(max(await heard.by_all(f"{name} is dead", since)) - since)
        await heard.stop()
    return traffic, median(changes), median(deaths)


async def bench_gossip(board):
    """Idle traffic, the spread of a change, and of a death (medians of 3)."""
    if lacking(board, "serf"):
        return
    theirs, ours = await measure_serf(), await measure_overlane()
    rows = (
        ("idle traffic of each", "kB/s"),
        ("a change reaches all", "s"),
        ("a death is known to all", "s"),
    )
    for (title, unit), serf, overlane in zip(rows, theirs, ours, strict=True):
        board.figure(f"{title}, Serf", serf, unit)
        board.figure(
            f"{title}, Overlane", overlane, unit, at_most=5 if unit == "kB/s" else serf / 2
        )
