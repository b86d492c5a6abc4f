"""Random problems as in section 7.1 of the paper. A thousand of its CPU cycles are one core."""

import random
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from overlane.errors import InputError
from overlane.files.latency import read_latency
from overlane.model.base import FilePath, Model, Positive, Share, Whole

MAX_PLACES = 500  # the matrix grows with the square of this, so further nodes share places
MAX_PAIRS = 500_000  # of a client's place and a site, with clusters; further clients share places
SERVERS = 15  # as in the paper's section 7.4
CLUSTER_SIZE = 10  # as in its sections 7.6 and 7.7
MEDIAN_RTT_MS = 160  # of the made-up matrix, which is to resemble a worldwide one
RTT_SPREAD = 0.7  # the standard deviation of the logarithm


class Options(Model):
    """The flags of `overlane generate placement`."""

    servers: Annotated[Whole, Field(le=100_000)] | None = None
    """Nodes that host and relay: by default 15, or 10 for each cluster."""
    clusters: Annotated[Whole, Field(ge=1, le=MAX_PLACES)] | None = None
    """Spread the servers evenly over this many places, where no relay or client is."""
    relays: Annotated[Whole, Field(le=100_000)] = 0
    """Further nodes that only relay."""
    requests: Annotated[Whole, Field(le=1_000_000)] = 100
    """Clients, each of which wants one service."""
    services: Annotated[Whole, Field(ge=1, le=10_000)] = 10
    """Kinds of service."""
    priorities: Annotated[Whole, Field(ge=1)] = 1
    """A service's priority is drawn from 1 to this."""
    max_rtt_ms: tuple[Positive, ...] = Field((200, 500, 1000), min_length=1)
    """A service's SLA is drawn from these."""
    alpha: Share = 0.8
    """The weight of demand served."""
    routing: bool = True
    """Whether lanes may go through relays."""
    latency: FilePath | None = None
    """Put the nodes at random places of this latency file, instead of making latencies up."""

    @property
    def server_count(self) -> int:
        if self.servers is not None:
            return self.servers
        return CLUSTER_SIZE * self.clusters if self.clusters else SERVERS

    @model_validator(mode="after")
    def _no_cluster_is_empty(self) -> Self:
        if self.clusters and self.clusters > self.server_count:
            raise ValueError(f"{self.server_count} servers cannot fill {self.clusters} clusters")
        return self


def generate(options: Options, seed: int) -> dict[str, Any]:
    draw = random.Random(seed)
    services = [_service(f"service{i}", options, draw) for i in range(options.services)]
    link = {"in_mbps": 10, "out_mbps": 10}
    machine = {"cpu": 1, "memory_mib": 4096} | link
    servers: list[dict[str, Any]] = [
        *({"name": f"s{i}"} | machine for i in range(options.server_count)),
        *({"name": f"r{i}", "role": "relay"} | link for i in range(options.relays)),
    ]
    clients: list[dict[str, Any]] = [
        {"name": f"c{i}", "wants": [draw.choice(services)["name"]]} | link
        for i in range(options.requests)
    ]
    known = list(read_latency(options.latency).rtt_ms) if options.latency else []
    draw.shuffle(known)
    at = _places_of_nodes(options, len(known))
    places = known or [f"p{i}" for i in range(max(at, default=-1) + 1)]
    for node, i in zip([*servers, *clients], at, strict=True):
        node["at"] = places[i]
    sites = len(set(at[: len(servers)]))
    return {
        "alpha": options.alpha,
        "routing": options.routing,
        "services": services,
        "servers": servers,
        "clients": clients,
        "latency": str(options.latency or "") or _latencies(places, sites, draw),
    }


def _places_of_nodes(options: Options, in_file: int) -> list[int]:
    """The index of the place of each server, then each relay, then each client."""
    servers, relays, clusters = options.server_count, options.relays, options.clusters
    if clusters is None:
        return [i % (in_file or MAX_PLACES) for i in range(servers + relays + options.requests)]
    sites = clusters + min(relays, MAX_PLACES)
    if 0 < in_file <= sites:
        raise InputError(
            f"{options.latency}: has {in_file} places, but {clusters} clusters, {relays} relays "
            f"and the clients need at least {sites + 1}"
        )
    client_places = in_file - sites if in_file else MAX_PAIRS // sites
    return [
        *(i * clusters // servers for i in range(servers)),
        *(clusters + i % MAX_PLACES for i in range(relays)),
        *(sites + i % client_places for i in range(options.requests)),
    ]


def _service(name: str, options: Options, draw: random.Random) -> dict[str, Any]:
    return {
        "name": name,
        "priority": 1 + int(draw.random() * options.priorities),
        "instance": {"memory_mib": draw.choice((256, 512, 1024))},
        "lane": {
            "cpu": draw.choice((0.1, 0.2, 0.3, 0.4)),
            "memory_mib": draw.choice((32, 64, 128, 256)),
            "request_mbps": draw.choice((0.25, 0.5, 1, 2)),
            "reply_mbps": draw.choice((0.25, 0.5, 1, 2)),
        },
        "max_rtt_ms": draw.choice(options.max_rtt_ms),
    }


def _latencies(places: list[str], sites: int, draw: random.Random) -> dict[str, dict[str, float]]:
    """Each pair is drawn on its own, as in the paper. Pairs of clients are never needed."""
    return {
        a: {
            b: round(MEDIAN_RTT_MS * draw.lognormvariate(0, RTT_SPREAD), 1)
            for b in places[: min(i, sites)]
        }
        for i, a in enumerate(places)
    }
