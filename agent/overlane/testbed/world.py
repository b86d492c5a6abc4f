"""The agents' configs and the catalog of a compose testbed, which go in its `world` folder."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from overlane.policy.routing import Link, Route, Router
from overlane.testbed.topology import Topology, reachable

LISTEN = {"web": 9000, "game": 9001, "video": 9002, "voice": 9003}
SEEDS = 3  # more than one, so that a node can join while a neighbour is down
CORE_NODES = 8  # at most; they alone run `voice` and `call`
INSTANCE = {"cpu": 0.25, "memory_mib": 256}
ECHO = {"command": ["python", "-m", "overlane.testbed.echo", "{port}"]}


def agent_config(topology: Topology, name: str, hosts: Mapping[str, str]) -> dict[str, Any]:
    """`hosts` maps each node to its compose service, which is also its host name."""
    edge, index = not _may_relay(topology, name), topology.names.index(name)
    # Each place has a link to an earlier one, so these seeds join the overlay up.
    seeds = [other for other in topology.names if other in topology.rtt_ms[name]][:SEEDS]
    access_mbps = 64 if name == topology.client else 200
    return {
        "name": name,
        "role": "edge" if edge else "server",
        "api": "0.0.0.0:7601",
        "join": [f"{hosts[seed]}:7600" for seed in seeds],
        "labels": {"site": name} | ({"tier": "core"} if name in _core(topology) else {}),
        "capacity": {"cpu": 4, "memory_mib": 4096, "in_mbps": access_mbps, "out_mbps": access_mbps},
        "cost": {"per_hour": (2 + index % 4) / 10, "per_mbps_hour": 0.001},
        "drivers": [] if edge else ["process"],
        "plan": {"every_s": 60, "time_limit_s": 10},
        "emulate": "../links.csv",
    }


def catalog(topology: Topology) -> dict[str, Any]:
    """Clients reach `game` through a relay, if the topology has a detour."""
    nearest = _routes(topology, topology.client)
    _, video, *farther = nearest.values()
    game = nearest[topology.detour.host] if topology.detour else [video, *farther][-1]
    cores = [_routes(topology, core) for core in _core(topology)]
    # A place too many hops from every core is left to be refused.
    voice_ms = max(min((r[x].rtt_ms for r in cores if x in r), default=0) for x in topology.names)
    services = [
        _service("web", reply_mbps=0.2, charge=0.001, min_instances=1, affinity="client"),
        _service(
            "game",
            reply_mbps=0.5,
            charge=0.02,
            priority=3,
            requires={"site": game.path[-1]},
            max_rtt_ms=topology.detour.max_rtt_ms if topology.detour else _with_slack(game.rtt_ms),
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
            recovery="dual",
            requires={"tier": "core"},
            max_rtt_ms=_with_slack(voice_ms),
        ),
        _service(
            "call",
            reply_mbps=0.1,
            protocol="both",
            requires={"tier": "core"},
            instance=INSTANCE | {"max_rooms": 2},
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
        **({"listen": LISTEN[name]} if name in LISTEN else {}),
        "instance": dict(INSTANCE),
        "lane": {"cpu": 0.05, "memory_mib": 16, "request_mbps": 0.1, "reply_mbps": reply_mbps},
        "max_blocking": 0.01,
        **terms,
    }


def _core(topology: Topology) -> list[str]:
    return topology.names[1::3][:CORE_NODES]


def _routes(topology: Topology, source: str) -> dict[str, Route]:
    """The fastest route to each place, nearest first."""
    graph = {a: {b: Link(ms) for b, ms in row.items()} for a, row in topology.rtt_ms.items()}
    router = Router(graph, source, lambda name: _may_relay(topology, name))
    routes = filter(None, map(router.fastest, topology.names))
    return {route.path[-1]: route for route in sorted(routes, key=lambda route: route.rtt_ms)}


def _may_relay(topology: Topology, name: str) -> bool:
    """The first place is an edge, unless the others reach each other only through it."""
    if name != topology.client:
        return True
    others = topology.names[1:]
    return len(reachable(topology.rtt_ms, others[:1], without=name)) < len(others)


def _with_slack(rtt_ms: float) -> int:
    return round(1.25 * rtt_ms + 25)
