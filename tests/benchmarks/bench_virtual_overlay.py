import random
import time
from itertools import combinations, cycle, islice

from tests.replay.overlays import EDGE, ONE_MBPS, blocking, offer, virtual

EDGES, SERVERS = [f"e{n}" for n in range(4)], [f"s{n}" for n in range(6)]


def _overlay(charge=None):
    draw, rtt_ms = random.Random(1), {}
    for a, b in combinations(EDGES + SERVERS, 2):
        rtt_ms.setdefault(a, {})[b] = draw.uniform(10, 40)
    nodes = dict.fromkeys(EDGES, EDGE) | {name: {} for name in SERVERS}
    leases = {f"{e}/{s}": 30 * (s in SERVERS[:2]) for e in EDGES for s in SERVERS}
    service = ONE_MBPS | {"max_rtt_ms": 100, "charge": charge}
    overlay = virtual(nodes, rtt_ms, {"s": service}, leases)
    for edge in EDGES:
        overlay.preferences[edge].set("s", [(edge, "s0"), (edge, "s1")])
    return overlay


async def _cpu_us(step, times):
    """For each step, in the best of five rounds."""
    rounds = []
    for _ in range(5):
        started = time.process_time()
        for edge in islice(cycle(EDGES), times):
            await step(edge)
        rounds.append(time.process_time() - started)
    return min(rounds) / times * 1e6


async def bench_arrivals(board):
    """4 edges and 6 servers with a lease on every pair; each edge prefers two of 30 Mb/s."""
    overlay = _overlay()

    async def open_and_close(edge):
        overlay.close(await overlay.open(edge, "s"))

    board.figure("an open and a close", await _cpu_us(open_and_close, 10_000), "µs", at_most=35)
    await _cpu_us(lambda edge: overlay.open(edge, "s"), 61 * len(EDGES))
    refusal_us = await _cpu_us(lambda edge: overlay.open(edge, "s"), 1000)
    board.figure("a refusal", refusal_us, "µs", at_most=300)
    for title, charge in (("no charge", None), ("a charge", 1)):
        started = time.process_time()
        outcomes = await offer(_overlay(charge), [(edge, "s") for edge in EDGES], 198, 100_000)
        each_us = (time.process_time() - started) / len(outcomes) * 1e6
        board.figure(f"an arrival with {title}, {blocking(outcomes):.1%} refused", each_us, "µs")
