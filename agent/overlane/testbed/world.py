"""What a compose testbed holds: nodes that cost money, services that earn it, and leases.

The first place's clients reach `game` through a relay where the latencies have a badly routed
pair, and at the day's peak they ask for more `video` than its lease carries.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from overlane.policy.routing import Link, Route, Router
from overlane.testbed.places import reached
from overlane.testbed.scenes import Scenes

LISTEN = {"web": 9000, "game": 9001, "video": 9002, "voice": 9003}
SEEDS = 3
CORES = 8
ECHO = {"command": ["python", "-m", "overlane.testbed.echo", "{port}"]}


def agent_config(scenes: Scenes, name: str, hosts: Mapping[str, str]) -> dict[str, Any]:
    """`hosts` has each node's host name."""
    edge, place = not _relays(scenes, name), scenes.names.index(name)
    # Each place has a link to an earlier one, so these seeds join the overlay up.
    seeds = [other for other in scenes.names if other in scenes.rtt_ms[name]][:SEEDS]
    access_mbps = 64 if name == scenes.client else 200
    return {
        "name": name,
        "role": "edge" if edge else "server",
        "api": "0.0.0.0:7601",
        "join": [f"{hosts[seed]}:7600" for seed in seeds],
        "labels": {"site": name} | ({"tier": "core"} if name in _core(scenes) else {}),
        "capacity": {"cpu": 4, "memory_mib": 4096, "in_mbps": access_mbps, "out_mbps": access_mbps},
        "cost": {"per_hour": (2 + place % 4) / 10, "per_mbps_hour": 0.001},
        "drivers": [] if edge else ["process"],
        "plan": {"every_s": 60, "time_limit_s": 10},
        "emulate": "../links.csv",
    }


def catalog(scenes: Scenes) -> dict[str, Any]:
    nearest = _routes(scenes, scenes.client)
    _, video, *farther = nearest.values()
    game = nearest[scenes.detour.host] if scenes.detour else [video, *farther][-1]
    cores = [_routes(scenes, core) for core in _core(scenes)]
    # A place too many hops from every core is left to be refused.
    voice_ms = max(min((r[x].rtt_ms for r in cores if x in r), default=0) for x in scenes.names)
    services = [
        _service("web", reply_mbps=0.2, charge=0.001, min_instances=1),
        _service(
            "game",
            reply_mbps=0.5,
            charge=0.02,
            priority=3,
            requires={"site": game.path[-1]},
            max_rtt_ms=scenes.detour.max_rtt_ms if scenes.detour else _with_slack(game.rtt_ms),
        ),
        _service(
            "video",
            reply_mbps=4,
            charge=0.01,
            requires={"site": video.path[-1]},
            max_rtt_ms=_with_slack(video.rtt_ms),
            max_blocking=0.05,
        ),
        _service(
            "voice",
            reply_mbps=0.1,
            charge=0.005,
            priority=2,
            protocol="udp",
            requires={"tier": "core"},
            max_rtt_ms=_with_slack(voice_ms),
        ),
    ]
    # Video's lease is too small for the peak and the others too large, so the plan has advice.
    mbps = {frozenset(pair): 40 for pair in pairwise(game.path)}
    mbps |= {frozenset(pair): 56 for pair in pairwise(video.path)}
    leases = [
        {"between": sorted(pair), "capacity_mbps": n, "cost_per_mbps_hour": 0.02, "step_mbps": 4}
        for pair, n in mbps.items()
    ]
    return {"services": services, "leases": leases}


def _service(name: str, reply_mbps: float, **terms: object) -> dict[str, Any]:
    return {
        "name": name,
        "run": ECHO,
        "listen": LISTEN[name],
        "instance": {"cpu": 0.25, "memory_mib": 256},
        "lane": {"cpu": 0.05, "memory_mib": 16, "request_mbps": 0.1, "reply_mbps": reply_mbps},
        "max_blocking": 0.01,
        **terms,
    }


def _core(scenes: Scenes) -> list[str]:
    return scenes.names[1::3][:CORES]


def _routes(scenes: Scenes, source: str) -> dict[str, Route]:
    """The fastest way to each place, nearest first."""
    graph = {a: {b: Link(ms) for b, ms in row.items()} for a, row in scenes.rtt_ms.items()}
    router = Router(graph, source, lambda name: _relays(scenes, name))
    routes = filter(None, map(router.fastest, scenes.names))
    return {route.path[-1]: route for route in sorted(routes, key=lambda route: route.rtt_ms)}


def _relays(scenes: Scenes, name: str) -> bool:
    """The first place is an edge, unless the others reach each other only through it."""
    others = scenes.names[1:]
    return name != scenes.client or len(reached(scenes.rtt_ms, others[:1], name)) < len(others)


def _with_slack(rtt_ms: float) -> int:
    return round(1.25 * rtt_ms + 25)
