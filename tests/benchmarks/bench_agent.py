import asyncio
import tempfile
import time
from pathlib import Path
from statistics import median

import psutil

from overlane.runtime.sockets import address_of
from overlane.testbed.echo import echo_service
from tests.benchmarks.scoreboard import scratch_overlay
from tests.large_overlay import large_overlay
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


async def bench_counting(board):
    """Counting instances with 500 nodes and 200 services, while 50 records change a second."""
    for title, terms, hosts in (
        ("no limits", {}, 3),
        ("limits that are met", {"min_instances": 3, "max_instances": 5}, 3),
        ("shortages that no node can meet", {"min_instances": 5, "requires": {"gpu": "yes"}}, 0),
        ("shortages that other nodes should meet", {"min_instances": 20}, 3),
        ("an instance of each here, and too few", {"min_instances": 600, "max_instances": 600}, 50),
    ):
        board.figure(title, await counting_cost(terms, hosts), "% of a core", at_most=2)


async def counting_cost(terms, hosts):
    """The whole agent's CPU, less that of the same agent before it had any service."""
    server = await asyncio.start_server(
        lambda _, writer: writer.close(), "127.0.0.1", 0, backlog=1024
    )
    endpoint = address_of(server.sockets[0])
    with tempfile.TemporaryDirectory() as folder:
        async with server, large_overlay(Path(folder), plan={"eligible": False}) as overlay:
            await overlay.add_nodes(500)
            random, running = overlay.random, {name: [] for name in overlay.names}

            def publish(name):
                reports = {
                    s: {"status": "ready", "lanes": random.randrange(2)} for s in running[name]
                }
                overlay.publish(name, "usage", {"cpu_share": random.random(), "instances": reports})

            async def percent(seconds):
                began_s, began_at = time.process_time(), time.monotonic()
                while time.monotonic() < began_at + seconds:
                    for name in random.sample(overlay.names, 5):
                        publish(name)
                    await asyncio.sleep(0.1)
                return 100 * (time.process_time() - began_s) / (time.monotonic() - began_at)

            for number in range(200):
                for name in random.sample(overlay.names, hosts):
                    running[name].append(f"s{number}")
            for name in overlay.names:
                publish(name)
            before = await percent(4)
            # One check an hour, so that the instances here cost only their counting.
            run = {"endpoints": dict.fromkeys(["me", *overlay.names[:250]], endpoint)}
            service = {
                "run": run | {"health": {"every_s": 3600, "timeout_s": 60}},
                "idle_s": 0,
                **terms,
            }
            await overlay.declare({"name": f"s{number}", **service} for number in range(200))
            instances = overlay.hosting.instances
            expected = 200 if terms.get("min_instances", 0) > len(overlay.names) else 0
            while sum(each.address is not None for each in instances.all_running()) < expected:
                await percent(1)
            await percent(3)
            return await percent(4) - before
