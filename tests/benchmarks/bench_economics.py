import time
from collections import defaultdict
from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import numpy as np

from overlane.lanes.lease_prices import LeasePriceCache
from overlane.lanes.path_selection import PathSelector
from overlane.model.catalog import Lease, Service
from overlane.model.records import LeaseReport
from overlane.model.resources import Capacity
from overlane.policy.routing import Link, Router, without
from overlane.policy.shadow_prices import OfferedTraffic, PriceCurve, ShadowPrices
from overlane.runtime.topic import Topic
from overlane.solvers import generate, solve
from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.simulation import simulate
from tests.solvers.teletraffic.cases import network_of, triangle

FOREVER_S = 3600


def scaled(content, demand=1.0, price=1.0):
    """Every other link's price changes, so that routes change in worth too."""
    links = [n | {"cost": n["cost"] * price ** (i % 2)} for i, n in enumerate(content["links"])]
    streams = [s | {"rate": s["rate"] * demand} for s in content["streams"]]
    return content | {"links": links, "streams": streams}


def simulated(content, capacity, policy, calls, seed=0):
    sizes = np.array([capacity[link["name"]] for link in content["links"]])
    return simulate(network_of(content), sizes, policy, calls, SolverRun(FOREVER_S, seed))


def with_cpu_s(content, method="auto"):
    started = time.process_time()
    return solve(content, method), time.process_time() - started


def bench_admission(board):
    """20 nodes, 190 streams, 3 routes each; the same 150,000 calls for each policy."""
    content = generate("adaptation", seed=1, nodes=20, routes=3, rate=5)
    capacity = solve(content, "mdpd").capacity
    rows = []
    for demand in (0.8, 1, 1.2, 1.5):
        for policy in ("direct", "first-fit", "shadow-price"):
            found = simulated(scaled(content, demand), capacity, policy, 150_000)
            rows.append(
                [f"{demand:.0%}", policy, f"{found.profit:.0f}", f"{found.network_blocking:.2%}"]
            )
    board.table(["load", "policy", "profit", "blocking"], rows)


def bench_tracking(board):
    """10 nodes. After each period, `mdpd` resizes from the rates measured in it."""
    base = generate("adaptation", seed=1, nodes=10, rate=5)
    fixed = capacity = solve(base, "mdpd").capacity
    rows = []
    for period, (demand, price) in enumerate([(1, 1), *[(1.5, 1)] * 3, *[(1.5, 3)] * 3]):
        content = scaled(base, demand, price)
        foreseen = solve(content, "mdpd").capacity
        found = [
            simulated(content, c, "shadow-price", 30_000, period)
            for c in (fixed, capacity, foreseen)
        ]
        rows.append([period, f"{demand:.0%}", f"{price:.0%}", *(f"{f.profit:.0f}" for f in found)])
        links = [link | {"capacity": capacity[link["name"]]} for link in content["links"]]
        measured = zip(content["streams"], found[1].rate.tolist(), strict=True)
        streams = [stream | {"rate": rate} for stream, rate in measured]
        capacity = solve(content | {"links": links, "streams": streams}, "mdpd").capacity
    board.table(["period", "demand", "price", "fixed", "adapting", "told in advance"], rows)


def bench_dimensioning(board):
    """50 nodes and 1,000 streams, each limited to 2% blocking; both goals are solved."""
    for title, options in (
        ("one route", {"routes": 1}),
        ("two routes", {}),
        ("two routes, two bandwidths", {"circuits": 4}),
    ):
        content = generate("dimensioning", seed=1, nodes=50, streams=1000, **options)
        result, cpu_s = with_cpu_s(content)
        board.figure(f"{title} ({cpu_s:.1f} s of CPU)", result.seconds, "s", at_most=10)
        predicted = np.average(list(result.blocking.values()), weights=network_of(content).rate)
        found = simulated(content, result.capacity, "first-fit", 400_000).network_blocking
        board.note(f"  gap {result.gap:.1%}; blocking {predicted:.2%}, simulated {found:.2%}")


def _leased_paths(prices):
    """An ingress's own code, on a made-up view of four ways from `a` to `z`."""
    graph, leases, used = defaultdict(dict), {}, defaultdict(dict)
    for way in range(4):
        for a, b in pairwise(("a", f"b{way}", f"c{way}", "z")):
            graph[a][b] = Link(10 + way)
            leases[f"{a}/{b}"] = Lease(between=(a, b), capacity_mbps=4000)
            used[a][b] = 3800 - 100 * way, 0
    nodes = {name: SimpleNamespace(free=Capacity().limits) for name in used}
    router = cache(lambda avoid, protocol: Router(without(graph, avoid), "a", bool))
    view = SimpleNamespace(nodes=nodes, router=router, links_changed=Topic())
    view.unaware_of = lambda service: frozenset()
    view.lease_use_mbps = lambda owner, peer: used[owner][peer]
    catalog = SimpleNamespace(leases=leases, changed=Topic(), reward=lambda service: service.charge)
    lease_prices = LeasePriceCache(view, catalog)
    quote = LeaseReport(outward=True), PriceCurve(1, ShadowPrices.from_compact(prices.compact()))
    lease_prices.quote = lambda owner, peer: quote
    paths = PathSelector(view, lease_prices, catalog)
    assert len(paths._options("z", 100, frozenset(), "tcp")) == 4
    return paths


def bench_decision(board):
    """Choosing among four paths of three leases, and rebuilding one lease's prices."""
    offers = [OfferedTraffic(2000, 1, 1, 1), OfferedTraffic(100, 2, 8, 20)]
    started = time.perf_counter()
    prices = [ShadowPrices.of(4000, offers) for _ in range(12)]
    board.figure("prices of 4,000 circuits", (time.perf_counter() - started) / 12 * 1e3, "ms")
    paths = _leased_paths(prices[0])
    service = Service(name="s", run={"command": ["s"]}, lane={"request_mbps": 8}, charge=20)
    started = time.perf_counter()
    for _ in range(4000):
        paths.choose(service, "z", 100, require_profit=True)
    board.figure("a decision", (time.perf_counter() - started) / 4000 * 1e6, "µs", at_most=100)


def bench_overflow(board):
    """Where the fixed point is weakest: the cheapest triangle whose streams block 2% at most."""
    for routes in (1, 2):
        content = generate("dimensioning", seed=1, routes=routes, goal="min-cost")
        result = solve(content)
        predicted = np.average(list(result.blocking.values()), weights=network_of(content).rate)
        found = simulated(content, result.capacity, "first-fit", 400_000).network_blocking
        board.note(f"routes a stream: {routes}; blocking {predicted:.2%}, simulated {found:.2%}")


def bench_adaptation(board):
    """The paper's triangle at rates 4, 3 and 2, and the 20-node network with a limit of 1%."""
    large = generate("adaptation", seed=1, nodes=20, routes=3, rate=5, max_blocking=0.01)
    rows = []
    for title, content, methods in (
        ("triangle", triangle((4, 3, 2)), ("mdpd", "mdp", "auto")),
        ("20 nodes", large, ("mdpd", "auto")),
    ):
        for method in methods:
            found, cpu_s = with_cpu_s(content, method)
            figures = f"{found.profit:.5g}", f"{found.network_blocking:.2%}", f"{cpu_s:.2f}"
            rows.append([title, method, sum(found.capacity.values()), *figures, found.evaluation])
    board.table(
        ["network", "method", "circuits", "profit", "blocking", "CPU s", "evaluation"], rows
    )
