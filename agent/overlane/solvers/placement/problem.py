"""The placement problem and its result."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from overlane.files.latency import LatencyField
from overlane.model.base import (
    Amount,
    Model,
    Name,
    Share,
    UnlimitedLabels,
    Whole,
    require_known,
    require_unique,
)
from overlane.model.resources import Capacity, Role
from overlane.model.service import InstanceTerms, ServiceTerms
from overlane.policy.selection import NEAREST
from overlane.solvers.kind import Result

Ignored = Annotated[Any, Field(description="A catalog's key that has no bearing on a placement.")]


class PlacedService(ServiceTerms):
    """A service as in a catalog, without `run`."""

    instance: InstanceTerms = Field(default_factory=InstanceTerms)
    """A server runs one, as in the paper: `max_lanes` and `max_rooms` are not modelled."""
    max_instances: Whole | None = None
    """At most this many servers run it."""
    min_instances: Ignored = None
    protocol: Ignored = None
    preemptible: Ignored = None
    idle_s: Ignored = None
    start_timeout_s: Ignored = None
    listen: Ignored = None
    charge: Ignored = None
    max_blocking: Ignored = None
    recovery: Ignored = None
    resume_s: Ignored = None
    udp_idle_s: Ignored = None
    affinity: Ignored = None
    room_grace_s: Ignored = None
    rollout: Ignored = None


class Server(Capacity):
    """A node that may host or relay lanes, with its capacity."""

    name: Name
    at: Name | None = None
    """Its name in `latency`; by default its own."""
    role: Role = "server"
    labels: UnlimitedLabels = Field(default_factory=dict)

    @property
    def place(self) -> str:
        return self.at or self.name


class Client(Model):
    """A client, with the services that it wants and the bandwidth of its own link."""

    name: Name
    at: Name | None = None
    """Its name in `latency`; by default its own."""
    wants: tuple[Name, ...] = ()
    in_mbps: Amount | None = None
    out_mbps: Amount | None = None
    now: dict[Name, Name] = Field(default_factory=dict)
    """By service, the server that hosts its lane today."""

    @property
    def place(self) -> str:
        return self.at or self.name


class Placement(Model):
    """A placement problem: services, servers, clients and the round trips between them."""

    kind: Literal["placement"] = "placement"
    alpha: Share = 0.8
    """The weight of demand served; the rest goes to servers saved."""
    nearest: Annotated[Whole, Field(ge=1)] = NEAREST
    """How many servers `osp` considers for a request."""
    routing: bool = True
    """Whether lanes may go through relays."""
    max_moves: Whole | None = None
    """At most this many lanes get another host than their `now`."""
    latency: LatencyField
    services: tuple[PlacedService, ...] = ()
    servers: tuple[Server, ...] = ()
    clients: tuple[Client, ...] = ()

    @model_validator(mode="after")
    def _names_are_defined_once(self) -> Self:
        require_unique((service.name for service in self.services), "service")
        require_unique((server.name for server in self.servers), "server")
        require_unique((client.name for client in self.clients), "client")
        services = {service.name for service in self.services}
        servers = {server.name for server in self.servers}
        self.latency.require_any([x.place for x in self.servers] + [x.place for x in self.clients])
        for server in self.servers:
            self.latency.require(server.place, f"server {server.name!r} is at")
        for client in self.clients:
            who = f"client {client.name!r}"
            self.latency.require(client.place, f"{who} is at")
            for index, name in enumerate(client.wants):
                require_known(name, services, f"{who} wants", "services")
                if name in client.wants[:index]:
                    raise ValueError(f"{who} wants {name!r} twice; make two clients of it")
            for name, host in client.now.items():
                require_known(name, client.wants, f"{who} has a `now` for", "its wants")
                require_known(host, servers, f"{who} is now on", "servers")
        return self


class PlacedLane(BaseModel):
    """A request that is served, with its host and path."""

    client: str
    service: str
    node: str
    path: list[str]
    """The client, any relays, and the host."""
    rtt_ms: float


class Refusal(BaseModel):
    """A request that is not served, with the reason."""

    client: str
    service: str
    reason: str


class PlacementResult(Result):
    """The lanes, the refused requests, and the services that each node runs."""

    lanes: list[PlacedLane] = Field(default_factory=list)
    refused: list[Refusal] = Field(default_factory=list)
    instances: dict[str, list[str]] = Field(default_factory=dict)
