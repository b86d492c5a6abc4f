import asyncio
import json
import sys
import time
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from random import Random
from statistics import median

import psutil

from overlane.errors import RefusedError
from overlane.files.latency import read_latency
from overlane.solvers import solve
from overlane.testbed.cities import city_latencies
from overlane.testbed.echo import echo_service
from tests.benchmarks.peers import running
from tests.benchmarks.scoreboard import public_data, scratch_overlay
from tests.support import (
    connect,
    declare,
    eventually,
    exchange,
    free_port,
    open_lane,
    round_trip_ms,
)


class QuickClient:
    """Bare HTTP, so that the client takes little of the CPU that the agents share with it."""

    def __init__(self, streams, token):
        (self.reader, self.writer), self.token = streams, token

    async def request(self, method, path, body=""):
        head = f"{method} {path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {self.token}\r\n"
        self.writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        head = await self.reader.readuntil(b"\r\n\r\n")
        answer = await self.reader.readexactly(int(head.split(b"Content-Length: ")[1].split()[0]))
        assert head[9:10] == b"2", answer
        return json.loads(answer)


async def churn(client, body, until):
    count = 0
    while time.monotonic() < until:
        lane = await client.request("POST", "/v1/lanes", body)
        await client.request("DELETE", f"/v1/lanes/{lane['id']}")
        count += 1
    return count


async def bench_churn(board):
    """One ingress and one host on loopback, with 32 clients."""
    async with scratch_overlay() as overlay:
        await overlay.start_all({"a": {"role": "edge"}, "b": {}})
        await overlay.settled()
        a, body = overlay["a"], '{"service": "s", "ttl_s": 600}'
        await declare(a, **echo_service("s", lane={"reply_mbps": 1}))
        await open_lane(a, "s")
        address = a.api.url.removeprefix("http://")
        clients = [QuickClient(await connect(address), overlay.token) for _ in range(32)]

        async def hold(client):
            return [await client.request("POST", "/v1/lanes", body) for _ in range(313)]

        counts = await asyncio.gather(*(churn(c, body, time.monotonic() + 10) for c in clients))
        board.figure("opened and closed", sum(counts) / 10, "lanes/s", at_least=1000)
        lanes = [lane for some in await asyncio.gather(*map(hold, clients)) for lane in some]
        ingress = psutil.Process(a.process.pid)
        ingress.cpu_percent()
        await asyncio.sleep(15)  # longer than a reservation lasts unrenewed
        board.figure("CPU of the ingress holding them", ingress.cpu_percent(), "% of a core")
        board.figure("its memory", ingress.memory_info().rss / 2**20, "MiB")
        assert all([await exchange(lane["address"], b"x") == b"x" for lane in lanes[::100]])
        sound = [lane for lane in await a.api.get("/v1/lanes") if not lane["violating"]]
        board.figure("held at once", len(sound), "lanes", at_least=10_000)


def _workload(random, places):
    """The placement paper's servers and services, with its tighter SLAs mixed in."""
    services = [
        {
            "name": f"s{number}",
            "max_rtt_ms": random.choice([100, 150, 200, 500]),
            "instance": {"memory_mib": random.choice([256, 512, 1024])},
            "lane": {
                "cpu": random.choice([0.1, 0.2, 0.3, 0.4]),
                "memory_mib": random.choice([32, 64, 128, 256]),
                "request_mbps": random.choice([0.25, 0.5, 1, 2]),
                "reply_mbps": random.choice([0.25, 0.5, 1, 2]),
            },
        }
        for number in range(10)
    ]
    requests = [(random.choice(places), random.choice(services)["name"]) for _ in range(100)]
    wanted = Counter(service for _, service in requests)
    return services, sorted(requests, key=lambda request: (-wanted[request[1]], request[1]))


async def bench_live_osp(board):
    """15 live agents and offline OSP on the same 100 requests, in the same order."""
    path, random = public_data("latency/planetlab.tsv"), Random(1)
    latency = (read_latency(path) if path else city_latencies(15)).rtt_ms
    places = random.sample(sorted(latency), 15)
    rtt_ms = {a: {b: latency[a][b] for b in places if b in latency[a]} for a in places}
    services, requests = _workload(random, places)
    capacity = {"cpu": 1, "memory_mib": 4096, "in_mbps": 100, "out_mbps": 100}
    problem = {
        "kind": "placement",
        "latency": rtt_ms,
        "services": services,
        "servers": [{"name": name, **capacity} for name in places],
        "clients": [
            {"name": f"c{i}", "at": at, "wants": [s]} for i, (at, s) in enumerate(requests)
        ],
    }
    offline = len(solve(problem, method="osp").lanes)
    port, lanes = free_port(), []
    echo = running(sys.executable, "-m", "overlane.testbed.echo", port, port=port)
    async with echo, scratch_overlay() as overlay:
        overlay.emulate(rtt_ms)
        await overlay.start_all({name: {"capacity": capacity} for name in places})
        await overlay.settled()
        run = {"endpoints": dict.fromkeys(places, f"127.0.0.1:{port}")}
        for service in services:
            await declare(overlay[places[0]], **service, run=run)
        for agent in overlay.agents.values():
            await eventually(lambda a=agent: a.api.get("/v1/services"), lambda s: len(s) == 10)
        for ingress, service in requests:
            with suppress(RefusedError):
                lanes.append(await open_lane(overlay[ingress], service, ttl_s=3600))
        timed = [(await round_trip_ms(lane["address"], 3), lane) for lane in lanes]
    over = [(ms, lane) for ms, lane in timed if ms > lane["max_rtt_ms"]]
    for ms, lane in over:
        board.note(f"{ms:.1f} ms, expected {lane['rtt_ms']:.1f}, allowed {lane['max_rtt_ms']:g}")
    excess_ms = [ms - lane["rtt_ms"] for ms, lane in timed]
    board.figure(
        "a socket's round trip over the lane's own figure, median", median(excess_ms), "ms"
    )
    board.note(
        f"{'PlanetLab' if path else 'made-up'} latencies: {len(lanes)} live, {offline} offline"
    )
    board.figure("live against offline", len(lanes) / offline, at_least=0.95)
    board.figure("lanes over their SLA on a socket", len(over), at_most=0)


async def _repair_s(overlay, trouble):
    """From the trouble to the new path, and the longest that an open stream then stood still."""
    a = overlay["a"]
    lane = await open_lane(a, "s")
    assert lane["path"] == ["a", "r1", "b"]
    reader, writer = await connect(lane["address"])
    echoes = []

    async def chatter():
        while True:
            writer.write(b"x")
            await reader.readexactly(1)
            echoes.append(time.monotonic())

    task = asyncio.create_task(chatter())
    await asyncio.sleep(3)
    since = time.monotonic()
    trouble(overlay)
    await eventually(lambda: a.api.get(f"/v1/lanes/{lane['id']}"), lambda x: "r1" not in x["path"])
    took_s = time.monotonic() - since
    await asyncio.sleep(1)
    assert not task.done() and echoes[-1] > since + took_s
    task.cancel()
    writer.close()
    return took_s, max(later - earlier for earlier, later in pairwise(echoes))


async def bench_repair(board):
    """Trouble on the second link of a relayed lane (medians of 3)."""
    troubles = {
        "the relay is killed": lambda o: o["r1"].process.kill(),
        "the link is cut": lambda o: o.emulate({}, {("r1", "b"): 1}),
        "the link turns slow": lambda o: o.emulate({"r1": {"b": 300}}),
        "the link loses 30%": lambda o: o.emulate({}, {("r1", "b"): 0.3, ("b", "r1"): 0.3}),
    }
    for title, trouble in troubles.items():
        trials = []
        for _ in range(3):
            async with scratch_overlay() as overlay:
                overlay.emulate({"a": {"r1": 20, "r2": 35, "b": 240}, "b": {"r1": 20, "r2": 35}})
                relay = {"role": "relay"}
                await overlay.start_all({"b": {}, "a": {"role": "edge"}, "r1": relay, "r2": relay})
                await overlay.settled()
                await declare(overlay["a"], **echo_service("s", max_rtt_ms=100))
                trials.append(await _repair_s(overlay, trouble))
        took_s, stall_s = map(median, zip(*trials, strict=True))
        board.figure(f"{title}: rerouted after", took_s, "s", at_most=5)
        board.figure(f"{title}: longest stall", stall_s, "s", at_most=3)
