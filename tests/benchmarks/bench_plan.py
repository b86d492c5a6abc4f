import asyncio
import math
import time
from collections import Counter
from contextlib import asynccontextmanager
from itertools import count, pairwise
from random import Random
from statistics import quantiles
from types import SimpleNamespace

from overlane.planner.demand import Interval, Totals
from overlane.planner.launcher import Job, run_worker
from overlane.planner.snapshot import pack
from overlane.policy.erlang import erlang_b
from overlane.testbed.echo import echo_service
from overlane.testbed.load import Demand, LoadCounts, offer_load
from overlane_protocol import codec
from tests.benchmarks.scoreboard import scratch_overlay
from tests.planner.snapshots import lane, lease, node, service, snapshot
from tests.support import declare, eventually, open_lane

LIMIT = 0.02


@asynccontextmanager
async def leased(mbps, **plan):
    """An ingress that leases its link to one server. Yields the overlay."""
    async with scratch_overlay() as overlay:
        await overlay.start_all({"a": {"role": "edge", "plan": plan}, "b": {"plan": plan}})
        await overlay.settled()
        a, terms = overlay["a"], {"lane": {"reply_mbps": 1}, "max_blocking": LIMIT}
        await declare(a, **echo_service("s", min_instances=1, **terms))
        await eventually(lambda: asyncio.sleep(0, overlay["b"].log), lambda log: "ready" in log)
        await a.api.request(
            "PUT", "/v1/leases/a/b", {"capacity_mbps": mbps, "cost_per_mbps_hour": 1}
        )
        yield overlay


async def watched(agent, **demand):
    """Offers demand. Returns its blocking, and the lease's size four times a second."""
    tally, sizes = LoadCounts(), []
    work = asyncio.create_task(offer_load(Demand(services=["s"], **demand), [agent.api], tally))
    while not (await asyncio.wait([work], timeout=0.25))[0]:
        sizes.append((await agent.api.get("/v1/leases/a/b"))["capacity_mbps"])
    work.result()
    return tally.blocking, sizes


def enough_for(erlangs):
    return next(n for n in count() if erlang_b(erlangs, n) <= LIMIT)


async def bench_plan_follows(board):
    """`apply: auto` every 3 s, from a lease of 4 Mb/s; lanes of 1 Mb/s with a limit of 2%."""
    async with leased(4, every_s=3, apply="auto") as overlay:
        rows = []
        for seed, (title, erlangs, seconds) in enumerate(
            (("growing", 15, 20), ("steady", 15, 40), ("falling", 4, 25))
        ):
            shape = {"rate_per_s": erlangs / 0.25, "holding_s": 0.25, "swing": 0, "seed": seed}
            blocking, sizes = await watched(overlay["a"], duration_s=seconds, **shape)
            changes = sum(a != b for a, b in pairwise(sizes))
            rows.append((title, erlangs, enough_for(erlangs), sizes[-1], changes, 100 * blocking))
            board.note(f"plans so far: {(await overlay['a'].api.get('/v1/plan'))['serial']}")
    board.table(("phase", "erlangs", "ideal Mb/s", "last Mb/s", "changes", "blocking %"), rows)
    board.figure("steady blocking", rows[1][5], "%", at_most=100 * LIMIT)
    board.figure("changes under steady demand", rows[1][4], at_most=1)
    board.figure("lease after the fall", rows[2][3], "Mb/s", at_most=rows[1][3] * 0.6)


async def bench_plan_beside_lanes(board):
    """The p99 of opening a lane to the planner's node, idle and while it plans without a pause."""
    async with leased(1000) as overlay:
        a, times_ms = overlay["a"], {False: [], True: []}
        for _ in range(200):
            await open_lane(a, "s", ttl_s=600)

        async def open_one(solving):
            started = time.perf_counter()
            opened = await open_lane(a, "s")
            times_ms[solving].append((time.perf_counter() - started) * 1000)
            await a.api.request("DELETE", f"/v1/lanes/{opened['id']}")
            await asyncio.sleep(0.003)

        for _ in range(8):
            planning = asyncio.create_task(a.api.request("POST", "/v1/plan"))
            while not planning.done():
                await open_one(True)
            planning.result()
            while len(times_ms[False]) < len(times_ms[True]):
                await open_one(False)
    idle, busy = (quantiles(times_ms[solving], n=100)[-1] for solving in (False, True))
    board.note(f"idle {idle:.2f} ms, planning {busy:.2f} ms, of {len(times_ms[True])} lanes each")
    board.figure("ratio", busy / idle, "×", at_most=2)


async def bench_plan_100_nodes(board):
    """A made-up snapshot: 100 nodes, 5 services, 5,000 lanes, 40 leases and a week of history."""
    config, view, catalog, reports = large_overlay()
    started = time.perf_counter()
    packed = await pack(config, view, catalog, reports)
    board.figure("the agent's own part", (time.perf_counter() - started) * 1000, "ms")
    plan, _ = await run_worker(Job("plan", packed), config.time_limit_s)
    board.figure("the whole plan", time.perf_counter() - started, "s", at_most=30)
    rows = [
        (k, x["status"], x["gap"], x["seconds"], x["reason"]) for k, x in plan["results"].items()
    ]
    board.table(("kind", "status", "gap", "seconds", "reason"), rows)
    board.note(f"actions: {dict(Counter(action['action'] for action in plan['actions']))}")
    answered = sum(x["status"] in ("optimal", "feasible") for x in plan["results"].values())
    board.figure("kinds answered", answered, at_least=6)
    worst = max(1 if x["gap"] is None else x["gap"] for x in plan["results"].values())
    board.figure("the largest gap", 100 * worst, "%", at_most=2)


def large_overlay():
    random = Random(1)
    edges, servers = [f"e{i}" for i in range(30)], [f"s{i}" for i in range(70)]
    at = {name: (random.uniform(0, 120), random.uniform(0, 120)) for name in edges + servers}
    rtt_ms = {(a, b): 1 + math.dist(at[a], at[b]) * random.uniform(1, 1.4) for a in at for b in at}
    nodes = {name: node(role="edge") for name in edges}
    nodes |= {name: node(random.uniform(1, 3), capacity={"cpu": 32}) for name in servers}
    terms = {"max_rtt_ms": 80, "max_blocking": 0.01, "charge": 0.05}
    services = [
        service(f"v{i}", lane={"cpu": 0.1, "reply_mbps": 1 + i % 2}, **terms) for i in range(5)
    ]
    near = {a: sorted(servers, key=lambda b, a=a: rtt_ms[a, b])[:4] for a in edges}
    lanes = [
        lane(i, a := random.choice(edges), random.choice(near[a]), name=f"v{i % 5}", max_path_ms=80)
        for i in range(5000)
    ]
    leases = {}
    for a, b in [(a, near[a][rank]) for rank in (0, 1) for a in edges][:40]:
        leases |= lease(a, b, 70, cost_per_mbps_hour=0.01)
    found = snapshot(nodes, services, rtt_ms, lanes=lanes)

    def interval(name, counts, scale=1.0):
        counts = {(name, p): Totals(12 * n, held_s=3600 * n * scale) for p, n in counts.items()}
        return Interval(3600, counts)

    reports, hour = {}, int(time.time() // 3600)
    for ingress in nodes:
        own = [each for each in lanes if each.path[0] == ingress]
        paths = {s.name: Counter(x.path for x in own if x.service == s.name) for s in services}
        hours = []
        for number in range(hour - 167, hour + 1):
            scale = (1 + 0.4 * math.sin(number * math.tau / 24)) * random.uniform(0.8, 1.2)
            counts = {}
            for name in paths if own else ():
                counts |= interval(name, {(): paths[name].total()}, scale).counts
            hours.append((number, codec.pack(Interval(3600, counts).to_plain())))
        steady = [interval(name, counts).to_plain() for name, counts in paths.items() if counts]
        reports[ingress] = codec.pack(
            {"lanes": own, "steady": steady, "hour_s": 3600, "hours": hours}
        )
    members = [
        SimpleNamespace(name=n, profile=s.profile, usage=s.usage) for n, s in found.nodes.items()
    ]
    view = SimpleNamespace(name="s0", nodes={}, graph=found.graph, present=lambda: members)
    tables = {"services": found.services, "leases": leases, "nodes": {}, "rewards": {}}
    return found.config, view, SimpleNamespace(stamp_ms=lambda key: 0, **tables), reports
