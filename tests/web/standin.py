"""The real page and token check, before a made-up overlay of any size."""

import math
import random
import socket
from contextlib import asynccontextmanager

from aiohttp import web

from overlane.api.overlay import describe_member
from overlane.api.page import PageRoutes
from overlane.api.routes import route
from overlane.api.server import HttpServer, Tokens
from overlane.api.status import HealthRoutes
from overlane.mesh.node import Node
from overlane.mesh.reached import Reached
from overlane.runtime.events import EventLog
from overlane.runtime.sockets import address_of, bind
from overlane.runtime.tasks import Tasks
from overlane_protocol.messages import Member, Status

REGIONS = {"eu": (0, 0), "us": (-90, 10), "ap": (170, 40), "sa": (-110, 130), "af": (20, 140)}
TOKEN = "stand-in"


class StandIn:
    def __init__(self, count):
        rng = random.Random(count)
        positions = {
            f"{region}-{i:03}": [rng.gauss(at, 14) for at in REGIONS[region]]
            for i, region in zip(range(count), [*REGIONS] * count, strict=False)
        }
        self.names = names = list(positions)
        self.rtt_ms = {
            (a, b): (1 + math.dist(positions[a], positions[b]))
            * (1.8 if rng.random() < 0.04 else 1)
            for a in names
            for b in names
            if a < b
        }
        self.members = [_member(name) for name in names]
        paths = [rng.sample(names, rng.choice([2, 2, 3])) for _ in range(count // 2)]
        lanes = [
            {"service": "s", "path": x, "count": rng.randint(1, 40), "violating": 0, "rtt_ms": 50}
            for x in paths
        ]
        self.leases = []
        self.overview = {"lanes": lanes, "refusals": [], "sla": [], "down": [], "silent": []}

    @route("GET", "/v1/{name}")
    async def answer(self, request: web.Request) -> object:
        links = [
            {"from": a, "to": b, "rtt_ms": ms, "loss": 0, "way": "direct"}
            for pair, ms in self.rtt_ms.items()
            for a, b in (pair, pair[::-1])
        ]
        status = {"name": self.names[0], "version": "1", "plan": None}
        known = {"status": status, "members": self.members, "overview": self.overview}
        return (known | {"links": links, "leases": self.leases}).get(request.match_info["name"], [])


def _member(name):
    fields = {"name": name, "address": "127.0.0.1:1", "status": Status.ALIVE}
    return describe_member(
        Node(Member(**dict.fromkeys(Member._fields) | fields)), None, Reached("direct")
    ).model_dump()


@asynccontextmanager
async def serving(standin):
    """Yields the link that opens the page."""
    route_groups = HealthRoutes(lambda: None, EventLog()), PageRoutes(), standin
    server, tasks = HttpServer(route_groups, Tokens(TOKEN, None)), Tasks()
    with bind("127.0.0.1:0", socket.SOCK_STREAM) as sock:
        await server.start(sock, None, tasks)
        try:
            yield f"http://{address_of(sock)}/#token={TOKEN}"
        finally:
            await server.cleanup()
            await tasks.cancel()
