import asyncio
import io
import json
import sys
import tempfile
import time
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from random import Random

import aiohttp

from overlane.errors import OverlaneError
from overlane.model.catalog import Service
from overlane.runtime.events import EventLog
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.state.catalog import LiveCatalog
from overlane.state.store import Store
from overlane_protocol.gossip import Gossip
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.trust.keychain import Keychain
from tests.benchmarks.scoreboard import scratch_overlay
from tests.support import eventually

COUNT = 10_000


def services(count=COUNT, **terms):
    run, lane = {"command": ["server", "{port}"]}, {"cpu": 0.1, "reply_mbps": 1}
    return {"services": [{"name": f"s{i}", "run": run, "lane": lane} | terms for i in range(count)]}


def hostile_bodies():
    def service(run):
        return {"services": [{"name": "s", "run": run}]}

    bodies = (
        [[]] * 1_300_000,
        {"services": [0] * 2_000_000},
        {"services": [[[]] * 1_300_000]},
        {f"{i:x}": 0 for i in range(400_000)},
        {"k" * 4_000_000: 0},
        {"k" * 390_000: 0},
        service({"command": ["a"] * 1_000_000}),
        service({"command": ["a"] * 19_000}),
        service({"command": [None] * 19_000}),
        {"name": "s", "run": {"command": [None] * 19_000}},
        {"leases": [{"between": ["a", f"{i:x}"]} for i in range(150_000)]},
    )
    return [json.dumps(body, separators=(",", ":")).encode() for body in bodies]


async def send(agent, method, path, body=None):
    """Leaves the answer unparsed, so that this process stays free to time the agents."""
    async with agent.api.open(method, path, body) as response:
        await response.read()


async def send_raw(agent, method, path, data):
    headers = {"Authorization": f"Bearer {agent.config['token']}"}
    url = agent.api.url + path
    async with aiohttp.request(method, url, data=io.BytesIO(data), headers=headers) as response:
        assert response.status < 500, await response.text()


def cpu_ms(agent):
    """Of the thread that runs the agent's event loop."""
    return int(Path(f"/proc/{agent.process.pid}/schedstat").read_text().split()[0]) / 1e6


@asynccontextmanager
async def timed(board, overlay, title, within_s=20):
    """Reports how long a step took, and the most CPU time that an agent used before answering."""
    worst_ms, done = [0.0], asyncio.Event()

    async def probe(agent):
        while not done.is_set():
            before_ms = cpu_ms(agent)
            await send(agent, "GET", "/healthz")
            worst_ms.append(cpu_ms(agent) - before_ms)
            await asyncio.sleep(0.005)

    probes = [asyncio.create_task(probe(x)) for x in overlay.agents.values() if x.running]
    started = time.monotonic()
    yield
    board.figure(title, time.monotonic() - started, "s", at_most=within_s)
    done.set()
    await asyncio.gather(*probes)
    board.figure(f"{title}, longest stall", max(worst_ms), "ms", at_most=100)


async def all_have(overlay, path, holds):
    for agent in overlay.agents.values():

        async def ask(agent=agent):
            await asyncio.sleep(0.5)
            async with agent.api.open("GET", path) as response:
                return holds(await response.read())

        await eventually(ask, within_s=300)


async def bench_large(board):
    """10,000 services on three nodes: until all have them, and the longest wait for an answer."""
    async with scratch_overlay() as overlay:
        await overlay.start_all({name: {} for name in "abc"})
        await overlay.settled()
        a = overlay["a"]
        leases = {"leases": [{"between": ["a", f"n{i}"]} for i in range(COUNT)]}
        for title, query, body, path, mark in (
            ("dry run", "?dry_run=1", services(), "", b""),
            ("apply", "", services(), "/v1/services", b'"server"'),
            ("apply again", "", services(), "", b""),
            ("change all", "", services(max_rtt_ms=80), "/v1/services", b"max_rtt_ms"),
            ("leases", "", leases, "/v1/leases", b"between"),
        ):
            async with timed(board, overlay, title):
                await send(a, "POST", f"/v1/catalog{query}", body)
                if path:
                    await all_have(overlay, path, lambda got, mark=mark: got.count(mark) == COUNT)
        async with timed(board, overlay, "an unknown name"):
            with suppress(OverlaneError):
                await send(a, "GET", "/v1/services/s1234x")
        bodies = hostile_bodies()
        async with timed(board, overlay, "hostile bodies"):
            for body in bodies:
                for method, path in (("POST", "/v1/catalog?dry_run=1"), ("PUT", "/v1/services/s")):
                    await send_raw(a, method, path, body)
        suspected = sum(" is suspect" in agent.log for agent in overlay.agents.values())
        board.figure("agents that suspected another", suspected, at_most=0)
        await overlay["c"].stop()
        async with timed(board, overlay, "a restart"):
            await overlay["c"].start()
        await overlay.start("d")
        async with timed(board, overlay, "a new node"):
            await all_have(overlay, "/v1/leases", lambda got: got.count(b"between") == COUNT)
            await all_have(overlay, "/v1/services", lambda got: got.count(b'"server"') == COUNT)


async def bench_deletions(board):
    """What is left of 20,000 and of 100,000 names, created and deleted 1,000 at a time."""
    gossip = Gossip(Keychain("a", bytes(32), Keyring(Key(bytes(32)))), "127.0.0.1:1", Random(0), 0)
    changes, tasks = Topic(), Tasks()

    def flush():
        for item in gossip.take_changes():
            changes.publish(item)

    with tempfile.TemporaryDirectory() as folder, closing(Store(Path(folder))) as store:
        catalog = LiveCatalog(gossip, changes, flush, lambda: None, store, EventLog(), tasks)
        service, blocks = Service(name="s", run={"command": ["server"]}), {}
        for thousands in range(1, 101):
            keys = [f"service/s{thousands}-{i}" for i in range(1000)]
            await catalog.write(dict.fromkeys(keys, service))
            await catalog.write(dict.fromkeys(keys))
            await catalog.save()
            if thousands in (20, 100):
                title, blocks[thousands] = f"after {thousands},000", sys.getallocatedblocks()
                board.figure(f"{title}, entries", len(gossip.replica.catalog), at_most=1100)
                board.figure(
                    f"{title}, file", store.path.stat().st_size / 1024, "KiB", at_most=1024
                )
        board.figure("objects gained between the two", blocks[100] - blocks[20], at_most=2000)
        await tasks.cancel()
