"""Small virtual overlays, and Poisson arrivals for them."""

import heapq
import random
from collections import defaultdict

from overlane.config import PlanConfig
from overlane.lanes.ingress import Refusal
from overlane.model.catalog import Lease, Service
from overlane.model.records import Profile
from overlane.policy.routing import Link
from overlane.replay.overlay import VirtualOverlay
from overlane.replay.scenario import Scenario

EDGE, RELAY = {"role": "edge"}, {"role": "relay"}
ONE_MBPS = {"lane": {"reply_mbps": 1}}


def virtual(nodes, rtt_ms, services, leases=None):
    """A link is its round trip or a `Link`, and a lease is its capacity."""
    graph = defaultdict(dict)
    for a, row in rtt_ms.items():
        for b, link in row.items():
            graph[a][b] = graph[b][a] = link if isinstance(link, Link) else Link(link)
    scenario = Scenario(
        PlanConfig(),
        {name: Profile(**settings) for name, settings in nodes.items()},
        dict(graph),
        {name: Service(name=name, run={"command": ["s"]}, **x) for name, x in services.items()},
        {
            name: Lease(between=name.split("/"), capacity_mbps=mbps)
            for name, mbps in (leases or {}).items()
        },
        [],
    )
    return VirtualOverlay(scenario)


async def offer(overlay, streams, erlangs, arrivals, holding_s=120):
    """Each arrival's lane or refusal. Its ingress and service are drawn evenly from `streams`."""
    draw, now_s, ending, outcomes = random.Random(1), 0.0, [], []
    for number in range(arrivals):
        now_s += draw.expovariate(erlangs / holding_s)
        while ending and ending[0][0] <= now_s:
            at_s, _, lane = heapq.heappop(ending)
            overlay.advance(at_s)
            overlay.close(lane)
        overlay.advance(now_s)
        outcomes.append(outcome := await overlay.open(*draw.choice(streams)))
        ends_at_s = now_s + draw.expovariate(1 / holding_s)
        if not isinstance(outcome, Refusal):
            heapq.heappush(ending, (ends_at_s, number, outcome))
    return outcomes


def blocking(outcomes):
    return sum(isinstance(each, Refusal) for each in outcomes) / len(outcomes)
