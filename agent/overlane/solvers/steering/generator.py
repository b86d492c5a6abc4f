"""Random overlays on a unit square, where each ingress may use the servers nearest to it."""

import math
from random import Random
from typing import Any

from pydantic import Field

from overlane.model.base import Amount, Model, Positive, Share

REFUSAL_FACTOR = 1000  # times the dearest way of serving, as the planner sets it
MAX_NODE_COST = 3.0
MAX_LEASE_PRICE = 0.02


class Options(Model):
    """The flags of `overlane generate steering`."""

    ingresses: int = Field(30, ge=1, le=500)
    """Nodes where lanes enter. They cost nothing."""
    servers: int = Field(70, ge=1, le=500)
    """Nodes that may sleep. Each costs from 1 to 3 while it is awake."""
    services: int = Field(5, ge=1, le=20)
    """Each has a demand at every ingress."""
    lanes: Positive = 40
    """Of a demand, on average."""
    room: Positive = 320
    """The lanes that a server's CPU holds."""
    instance: Amount = 0
    """The CPU that an instance takes, counted in lanes."""
    paths: int = Field(15, ge=1, le=100)
    """The most for one demand. Each has at least two thirds as many, if there are that many."""
    leases: int = Field(40, ge=0, le=10_000)
    """Each is on a link that some path takes."""
    bounded: Share = 0.25
    """The share of leases that have a minimum and a maximum."""


def generate(options: Options, seed: int) -> dict[str, Any]:
    random = Random(seed)
    ingresses = [f"edge-{number + 1}" for number in range(options.ingresses)]
    servers = [f"server-{number + 1}" for number in range(options.servers)]
    place = {name: (random.random(), random.random()) for name in ingresses + servers}
    services = [
        {
            "name": f"service-{number + 1}",
            "instance": {"cpu": options.instance / 100},
            "lane": {"cpu": 0.01, "request_mbps": 0.1, "reply_mbps": random.choice((0.25, 0.5, 1))},
        }
        for number in range(options.services)
    ]
    demands = []
    links: dict[tuple[str, ...], None] = {}
    for ingress in ingresses:
        nearest = sorted(servers, key=lambda name: math.dist(place[ingress], place[name]))
        paths = [[ingress, host] for host in nearest[: options.paths]]
        # Where servers are few, the rest of the paths go through a relay.
        few = nearest[: options.paths - len(paths) + 1]
        paths += [[ingress, relay, host] for relay in few for host in few if relay != host]
        for service in services:
            lanes = round(options.lanes * random.uniform(0.5, 1.5), 3)
            chosen = paths[: random.randint(math.ceil(options.paths * 2 / 3), options.paths)]
            links |= {tuple(sorted(path[-2:])): None for path in chosen}
            dearest = 2 * (MAX_NODE_COST + MAX_LEASE_PRICE * lanes)
            demands.append(
                {
                    "service": service["name"],
                    "ingress": ingress,
                    "lanes": lanes,
                    "refusal_cost": round(REFUSAL_FACTOR * dearest),
                    "paths": [{"nodes": list(path)} for path in chosen],
                }
            )
    nodes: list[dict[str, Any]] = [{"name": name} for name in ingresses]
    for name in servers:
        cost = round(random.uniform(1, MAX_NODE_COST), 2)
        nodes.append({"name": name, "cost": cost, "cpu": options.room / 100})
    leased = random.sample(list(links), min(options.leases, len(links)))
    leases = [_lease(ends, options, random) for ends in sorted(leased)]
    return {"nodes": nodes, "services": services, "leases": leases, "demands": demands}


def _lease(ends: tuple[str, ...], options: Options, random: Random) -> dict[str, Any]:
    price = round(MAX_LEASE_PRICE * random.uniform(0.1, 1), 4)
    lease = {"between": list(ends), "cost_per_mbps": price}
    if random.random() < options.bounded:
        most = round(options.lanes * options.services * random.uniform(0.3, 1), 3)
        lease |= {"min_mbps": round(most / 10, 3), "max_mbps": most}
    return lease
