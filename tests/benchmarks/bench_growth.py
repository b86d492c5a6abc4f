import asyncio
import math
import os
import re
import time
from collections import Counter
from random import Random
from statistics import fmean, linear_regression
from urllib.parse import urlsplit

import psutil

from overlane.errors import OverlaneError
from overlane.testbed.echo import echo_service
from overlane.testbed.load import LANE_TTL_S, Demand, LoadCounts, offer_load
from overlane.transport.tcp_port import IDLE_S
from tests.benchmarks.scoreboard import scratch_overlay
from tests.support import declare

SOAK_MINUTES = float(os.environ.get("SOAK_MINUTES") or 10)
# More than four to a core saturate it, and lanes are then refused.
SOAK_AGENTS = int(os.environ.get("SOAK_AGENTS") or min(16, 4 * os.cpu_count()))
LANES_PER_S = 5  # at each ingress, which a quarter of the agents are
WARM_UP_MINUTES = min(5, SOAK_MINUTES / 2)  # channels open, and idle ones begin to close
LEVEL_KIB_PER_MINUTE = 20  # under 70 bytes for each lane that an ingress opens
NOISE_KIB = 512  # a short soak cannot tell a smaller rise from the luck of the load
SAMPLE_EVERY_S = 2
MEMORY = "anonymous memory, MiB"


async def metric(agent, name):
    async with agent.api.open("GET", "/metrics") as response:
        return float(re.search(rf"^{re.escape(name)} (\S+)", await response.text(), re.M)[1])


async def bench_agents(board):
    """The mean idle agent, as the overlay grows on one machine."""
    rows, sent = [], 'overlane_gossip_bytes_total{direction="sent"}'
    async with scratch_overlay() as overlay:
        for count in (4, 8, 16, 32, 48):
            await overlay.start_all({f"n{i}": {} for i in range(len(overlay.agents), count)})
            await overlay.settled(strict=False)
            await asyncio.sleep(10)
            agents = list(overlay.agents.values())
            processes = [psutil.Process(agent.process.pid) for agent in agents]
            before = [await metric(agent, sent) for agent in agents]
            for process in processes:
                process.cpu_percent()
            await asyncio.sleep(10)
            cpu = fmean(process.cpu_percent() for process in processes)
            after = [await metric(agent, sent) for agent in agents]
            memory = fmean(process.memory_info().rss for process in processes) / 2**20
            rows.append(
                (
                    count,
                    round(cpu, 2),
                    round(memory),
                    round((fmean(after) - fmean(before)) / 1e4, 2),
                )
            )
        deaths = sum(agent.log.count(" is dead") for agent in overlay.agents.values())
    board.table(("agents", "% of a core", "MiB", "kB/s of UDP payload"), rows)
    board.figure("false deaths", deaths, at_most=0)


def _anonymous_bytes(process):
    """The kernel may drop the pages of mapped files at any time, which would hide a leak."""
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


async def _footprint(agents):
    """Less the load generator's own connections: its pool stays as large as its worst burst."""
    processes = [psutil.Process(agent.process.pid) for agent in agents]
    ports = {urlsplit(agent.api.url).port for agent in agents}
    ours = psutil.Process().net_connections("tcp")
    pooled = sum(bool(each.raddr) and each.raddr.port in ports for each in ours) / len(agents)
    return {
        MEMORY: fmean(map(_anonymous_bytes, processes)) / 2**20,
        "descriptors": fmean(process.num_fds() for process in processes) - pooled,
        "tasks": fmean([await metric(agent, "overlane_tasks") for agent in agents]) - pooled,
        "child processes": fmean(len(process.children()) for process in processes),
    }


async def _kill_and_restart(agents, counts):
    random = Random(0)
    while True:
        victim = random.choice(agents)
        await victim.kill()
        counts["kills"] += 1
        await asyncio.sleep(random.uniform(0, 6))
        try:
            await victim.start()
        except OverlaneError:
            counts["failed restarts"] += 1
        await asyncio.sleep(10)


async def _sample(agents, counts):
    """None if an agent does not answer, as one busy moment must not end an hour's soak."""
    try:
        async with asyncio.timeout(30):
            return await _footprint(agents)
    except (OverlaneError, psutil.Error, OSError):
        counts["missed samples"] += 1
        return None


async def _watch(board, agents, tally, counts):
    """Returns the samples by their time in minutes, and prints the means of each minute."""
    samples, started_at = {}, time.monotonic()
    for minute in range(1, math.ceil(SOAK_MINUTES) + 1):
        latest = []
        while (at := (time.monotonic() - started_at) / 60) < min(minute, SOAK_MINUTES):
            if sample := await _sample(agents, counts):
                samples[at] = sample
                latest.append(sample)
            await asyncio.sleep(SAMPLE_EVERY_S)
        means = [f"{name} {fmean(s[name] for s in latest):.2f}" for name in (latest or [{}])[0]]
        board.note("; ".join([f"minute {minute}", *means, _lanes(tally)]))
    return samples


def _lanes(tally):
    return f"{tally.admitted} lanes, {tally.refused.total()} refused, {tally.failed} failed"


def _judge_memory(board, samples):
    """By the least-squares line through the samples after the warm-up."""
    warm = {at: sample[MEMORY] for at, sample in samples.items() if at >= WARM_UP_MINUTES}
    if len(warm) > 1:
        slope, start = linear_regression(list(warm), list(warm.values()))
        for minute in (WARM_UP_MINUTES, SOAK_MINUTES):
            board.figure(f"fitted memory at minute {minute:g}", start + slope * minute, "MiB")
        level = max(LEVEL_KIB_PER_MINUTE, NOISE_KIB / (SOAK_MINUTES - WARM_UP_MINUTES))
        board.figure("rise of memory", slope * 1024, "KiB a minute", at_most=level)
    board.figure("samples after the warm-up", len(warm), at_least=SOAK_MINUTES * 5)


def _judge_handles(board, before, samples, after):
    quarter = len(samples) // 4
    for name in sorted(before.keys() - {MEMORY}):
        if quarter:
            early, late = (
                fmean(s[name] for s in part)
                for part in (samples[quarter : 2 * quarter], samples[-quarter:])
            )
            board.figure(f"{name}, second quarter", early)
            board.figure(f"{name}, last quarter", late, at_most=1.1 * early + 0.5)
        # Opened at their first use, and kept: the two ends of the splices' pipe, the watch for
        # hang-ups, and logs.db with its write-ahead log.
        spare = {"descriptors": 5, "tasks": 2}.get(name, 0)
        at_rest = after[name] if after else math.nan
        board.figure(f"{name}, at rest after", at_rest, at_most=before[name] + spare)


async def bench_soak(board):
    """SOAK_AGENTS for SOAK_MINUTES (10) under new lanes; a host is killed every 15 s."""
    tally, counts = LoadCounts(), Counter()
    board.note(f"{SOAK_AGENTS} agents")
    async with scratch_overlay() as overlay:
        settings = {"capacity": {"cpu": 1}, "plan": {"eligible": False}}
        await overlay.start_all({f"n{i}": settings for i in range(SOAK_AGENTS)})
        await overlay.settled(strict=False)
        agents = list(overlay.agents.values())
        watched, doomed = agents[: SOAK_AGENTS // 4], agents[SOAK_AGENTS // 4 :]
        before = await _footprint(watched)
        for protocol in ("tcp", "udp"):
            await declare(
                agents[0], **echo_service(protocol, protocol=protocol, lane={"cpu": 0.1}, idle_s=5)
            )
        rate = LANES_PER_S * len(watched)
        demand = Demand(
            services=("tcp", "udp"), rate_per_s=rate, holding_s=4, swing=0, traffic=True
        )
        churn = (
            asyncio.create_task(offer_load(demand, [agent.api for agent in watched], tally)),
            asyncio.create_task(_kill_and_restart(doomed, counts)),
        )
        samples = await _watch(board, watched, tally, counts)
        _judge_memory(board, samples)
        for task in churn:
            if not task.cancel():
                board.note(f"the churn stopped early: {task.exception()!r}")
        await asyncio.wait(churn)
        await asyncio.sleep(LANE_TTL_S + IDLE_S + 15)  # the last lanes expire, then their channels
        after = await _sample(watched, counts)
        crashes = sum(agent.log.count("Traceback") for agent in agents)
    board.note(", ".join([_lanes(tally), *(f"{count} {what}" for what, count in counts.items())]))
    # Memory that is level without the churn proves nothing.
    served = tally.admitted / (60 * SOAK_MINUTES)
    board.figure("lanes served", served, "a second", at_least=0.9 * rate)
    board.figure("kills", counts["kills"] / SOAK_MINUTES, "a minute", at_least=2)
    if after:
        board.figure("memory at rest after", after[MEMORY], "MiB")
    _judge_handles(board, before, list(samples.values()), after)
    board.figure("tracebacks in the logs", crashes, at_most=0)
