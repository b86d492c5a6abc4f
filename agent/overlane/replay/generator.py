"""A synthetic replay: two edges some hours apart, and three servers, the nearest the dearest."""

import math
import random
from typing import Annotated, Any

from pydantic import Field

from overlane.files.validation import parse
from overlane.model.base import Model, Positive, Share, Whole
from overlane.solvers.runner import check_seed

STEP_S = 1800
EVENING_H = 20  # the busiest hour, on each edge's own clock
NIGHT_SHARE = 0.15  # of the evening's demand
WEEKEND_FACTOR = 1.2  # on the rise from night to evening
FIRST_WEEKDAY = 2  # a Wednesday, so that four days reach a weekend
SPIKE_STEPS = 2
LANE_CPU = 0.1
LEASE_STEP_MBPS = 5
SERVER_SHARE = 1.25  # of one edge's peak fits on a server, so busy hours need a second
MAX_WARM_UP_DAYS = 2

EDGES = ("lisbon", "boston")
# Cost for an hour, cost of a Mb/s to it for an hour, and the round trip from each edge in ms.
SERVERS = {
    "london": (20, 0.12, (30, 70)),
    "paris": (8, 0.10, (36, 80)),
    "warsaw": (5, 0.08, (60, 105)),
}


class Options(Model):
    """The flags of `overlane generate replay`."""

    days: Annotated[Whole, Field(ge=1, le=366)] = 4
    """How long the demand lasts. The first half, up to two days, is the warm-up."""
    erlangs: Annotated[float, Field(ge=1, le=10_000)] = 50
    """The lanes open at each edge on a weekday's evening."""
    holding_s: Annotated[float, Field(ge=1, le=86_400)] = 300
    """How long a lane lasts, on average."""
    apart_h: Annotated[float, Field(ge=0, le=24)] = 5
    """How much later the second edge's day is."""
    noise: Share = 0.05
    """The standard deviation of each half hour's demand, as a share of it."""
    spike: Annotated[float, Field(ge=1, le=100)] = 2
    """Multiplies the first edge's demand for one hour of the last day."""
    every_s: Positive = 600
    """The time between plans."""


def generate(seed: int = 0, **given: object) -> dict[str, Any]:
    """The content of a replay's file. The same seed and options give the same replay."""
    check_seed(seed)
    options, chance = parse(Options, given, "generate replay"), random.Random(seed)
    first, second = _arrivals(options, 0, chance), _arrivals(options, options.apart_h, chance)
    spike_at = len(first) - int(chance.uniform(8, 12) * 3600 / STEP_S)  # in the afternoon
    for step in range(spike_at, spike_at + SPIKE_STEPS):
        first[step] *= options.spike
    lanes = math.ceil(SERVER_SHARE * options.erlangs) + 5  # small loads need more to spare
    lease_mbps = LEASE_STEP_MBPS * math.ceil(lanes / LEASE_STEP_MBPS)
    latency: dict[str, dict[str, int]] = {
        edge: {name: server[2][index] for name, server in SERVERS.items()}
        for index, edge in enumerate(EDGES)
    }
    return {
        "latency": latency,
        "nodes": [{"name": edge, "role": "edge"} for edge in EDGES]
        + [
            {
                "name": name,
                "capacity": {"cpu": round(lanes * LANE_CPU, 1)},
                "cost": {"per_hour": per_hour},
            }
            for name, (per_hour, _, _) in SERVERS.items()
        ],
        "services": [
            {
                "name": "voice",
                "lane": {"cpu": LANE_CPU, "request_mbps": 0.25, "reply_mbps": 1},
                "max_rtt_ms": 120,
                "max_blocking": 0.02,
            }
        ],
        "leases": [
            {
                "between": [edge, name],
                "capacity_mbps": lease_mbps,
                "cost_per_mbps_hour": price,
                "step_mbps": LEASE_STEP_MBPS,
            }
            for edge in EDGES
            for name, (_, price, _) in SERVERS.items()
        ],
        "demand": [
            {
                "service": "voice",
                "ingress": edge,
                "holding_s": options.holding_s,
                "step_s": STEP_S,
                "arrivals": [round(count) if count > 10 else round(count, 3) for count in counts],
            }
            for edge, counts in zip(EDGES, (first, second), strict=True)
        ],
        "plan": {"every_s": options.every_s},
        "warm_up_h": min(12 * options.days, 24 * MAX_WARM_UP_DAYS),
    }


def _arrivals(options: Options, later_h: float, chance: random.Random) -> list[float]:
    counts = []
    for step in range(options.days * 86_400 // STEP_S):
        hour = (step + 0.5) * STEP_S / 3600 - later_h
        level = (1 + math.cos((hour - EVENING_H) * math.tau / 24)) / 2
        if (FIRST_WEEKDAY + (hour - EVENING_H + 12) // 24) % 7 >= 5:  # days turn at the trough
            level *= WEEKEND_FACTOR
        erlangs = options.erlangs * (NIGHT_SHARE + (1 - NIGHT_SHARE) * level)
        counts.append(max(0, chance.gauss(1, options.noise)) * erlangs * STEP_S / options.holding_s)
    return counts
