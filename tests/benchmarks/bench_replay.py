import asyncio
import math
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from overlane.errors import RefusedError
from overlane.replay.arrivals import arrivals
from overlane.replay.run import replay
from tests.benchmarks.replays import LIMIT, VOICE, demand, scenario, ten_regions, three_servers
from tests.benchmarks.scoreboard import public_data, scratch_overlay
from tests.support import declare, open_lane

COLUMNS = ("demand", "cost", "over hindsight", "fixed plan over it", "blocking %", "seconds")


def replayed(overlay, sources, trace, *, days, every_s, from_day=0):
    """`sources` are a service, an ingress, the hours by which it is ahead, and its peak."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        demands = [
            demand(folder, trace, *where, days=days, from_h=24 * from_day + h, peak_erlangs=peak)
            for *where, h, peak in sources
        ]
        settings = {"demand": demands, "plan": {"every_s": every_s}, "warm_up_h": 48}
        started = time.perf_counter()
        result = replay(scenario(folder, overlay | settings))
        return result, time.perf_counter() - started


def on_three_servers(trace, **options):
    sources = [("voice", "east", 5, 100), ("voice", "west", 0, 100)]
    return replayed(three_servers(), sources, trace, **options)


def row(title, result, seconds):
    ratios = (cost / result.hindsight.cost for cost in (result.cost, result.fixed.cost))
    return title, result.cost, *ratios, 100 * result.blocking, seconds


def judge(board, title, result, at_most=None):
    ratio = result.cost / result.hindsight.cost
    board.figure(f"{title}: cost over hindsight", ratio, "×", at_most=at_most)
    for name, service in result.services.items():
        limit = 100 * service.max_blocking
        board.figure(f"{title}: blocking of {name}", 100 * service.blocking, "%", at_most=limit)


def bench_taxi(board):
    """taxi.csv at two edges five hours apart, 100 erlangs at each one's peak, on three servers."""
    if (trace := public_data("demand/taxi.csv")) is None:
        board.note("skipped: it needs demand/taxi.csv under DATA")
        return
    runs = {
        "first four days": on_three_servers(trace, days=4, every_s=600),
        "a week in September": on_three_servers(trace, days=7, every_s=300, from_day=70),
        "two weeks over Thanksgiving": on_three_servers(trace, days=14, every_s=600, from_day=140),
    }
    board.table(COLUMNS, [row(title, *run) for title, run in runs.items()])
    for title, (result, _) in runs.items():
        judge(board, title, result, 1.03)
    board.figure("four days of ten-minute plans", runs["first four days"][1], "s", at_most=40)


def bench_regions(board):
    """A week of taxi.csv and five-minute plans: two services, on ten regions of aws.csv."""
    trace, latency = public_data("demand/taxi.csv"), public_data("latency/aws.csv")
    if trace is None or latency is None:
        board.note("skipped: it needs demand/taxi.csv and latency/aws.csv under DATA")
        return
    ahead_h = {"us-west-2": 0, "us-east-1": 3, "eu-west-1": 8, "eu-central-1": 9}
    sources = [
        (service, edge, hours, peak)
        for edge, hours in ahead_h.items()
        for service, peak in (("voice", 70), ("video", 30))
    ]
    result, seconds = replayed(ten_regions(latency.resolve()), sources, trace, days=7, every_s=300)
    board.table(COLUMNS, [row("ten regions", result, seconds)])
    board.note(f"arrivals: {sum(period.arrivals for period in result.periods):,}")
    judge(board, "ten regions", result, 1.05)
    board.figure("a week of five-minute plans", seconds, "s", at_most=120)


def bench_spiky(board):
    """A week of each spiky trace, with five-minute plans, on three servers."""
    for name in ("load-balancer.csv", "mentions.csv"):
        if (trace := public_data(f"demand/{name}")) is None:
            board.note(f"skipped: it needs demand/{name} under DATA")
            continue
        result, seconds = on_three_servers(trace, days=7, every_s=300)
        board.table(COLUMNS, [row(name, result, seconds)])
        judge(board, name, result)
        board.figure(
            f"{name}: cost over the fixed plan", result.cost / result.fixed.cost, at_most=1
        )


async def bench_live(board):
    """Five real agents and no history: a day at 8 s an hour, beside a replay of the same lanes."""
    hour_s, holding_s, peak_erlangs = 8, 1, 60
    plan, overlay = {"hour_s": hour_s, "every_s": hour_s / 6}, three_servers()

    def day(ahead_h):
        swing = (0.6 - 0.4 * math.cos(math.tau * (n / 2 + ahead_h) / 24) for n in range(48))
        return [share * peak_erlangs / holding_s * hour_s / 2 for share in swing]

    timing = {"service": "voice", "holding_s": holding_s, "step_s": hour_s / 2}
    demands = [timing | {"ingress": x, "arrivals": day(h)} for x, h in (("east", 5), ("west", 0))]
    with tempfile.TemporaryDirectory() as name:
        recorded = scenario(Path(name), overlay | {"demand": demands, "plan": plan})
    cost, blocking = await live_day(overlay, plan | {"apply": "auto"}, recorded)
    result = await asyncio.to_thread(replay, recorded)
    board.table(
        ("plan", "cost", "blocking %"),
        [
            ("real agents", cost, 100 * blocking),
            ("their replay", result.cost, 100 * result.blocking),
            ("fixed", result.fixed.cost, 100 * result.fixed.blocking),
            ("hindsight", result.hindsight.cost, 100 * result.hindsight.blocking),
        ],
    )
    board.figure("real agents over hindsight", cost / result.hindsight.cost, "×", at_most=1.15)
    board.figure("real agents from their replay", 100 * abs(cost / result.cost - 1), "%", at_most=5)
    board.figure("real agents' blocking", 100 * blocking, "%", at_most=100 * LIMIT)


async def live_day(content, plan, recorded):
    """The cost, from the leases and members as an edge's API shows them, and the blocking."""
    async with scratch_overlay() as overlay:
        overlay.emulate(content["latency"] | {"east": content["latency"]["east"] | {"west": 70}})
        nodes = {node["name"]: node | {"plan": plan} for node in content["nodes"]}
        await overlay.start_all({n: {k: x[k] for k in x if k != "name"} for n, x in nodes.items()})
        await overlay.settled()
        edge, outcomes = overlay["east"], []
        server = await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0)
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        endpoints = {name: address for name, node in nodes.items() if "cost" in node}
        await declare(edge, **VOICE, run={"endpoints": endpoints})
        for lease in content["leases"]:
            await edge.api.request("PUT", "/v1/leases/" + "/".join(lease["between"]), lease)

        async def hold(agent, seconds):
            outcomes.append(False)
            with suppress(RefusedError):
                place, lane = len(outcomes) - 1, await open_lane(agent, "voice", ttl_s=60)
                outcomes[place] = True
                await asyncio.sleep(seconds)
                await agent.api.request("DELETE", f"/v1/lanes/{lane['id']}")

        async def cost_per_hour():
            leases, members = await edge.api.get("/v1/leases"), await edge.api.get("/v1/members")
            awake = (nodes[x["name"]] for x in members if not x["standby"])
            servers = sum(node.get("cost", {}).get("per_hour", 0) for node in awake)
            return servers + sum(x["capacity_mbps"] * x["cost_per_mbps_hour"] for x in leases)

        async def meter():
            cost, at = 0, began
            while at < began + recorded.duration_s:
                await asyncio.sleep(0.2)
                per_hour, now = await cost_per_hour(), time.monotonic()
                cost += per_hour * (min(now, began + recorded.duration_s) - at) / plan["hour_s"]
                at = now
            return cost

        began = time.monotonic()
        async with server, asyncio.TaskGroup() as tasks:
            metering = tasks.create_task(meter())
            for at_s, holding_s, (ingress, _) in arrivals(recorded.traces, 0):
                await asyncio.sleep(began + at_s - time.monotonic())
                tasks.create_task(hold(overlay[ingress], holding_s))
        return metering.result(), outcomes.count(False) / len(outcomes)
