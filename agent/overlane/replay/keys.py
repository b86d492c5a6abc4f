"""The keys of a replay's file."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from overlane.config import PlanConfig
from overlane.files.latency import LatencyField
from overlane.files.traces import TraceFormat
from overlane.model.base import (
    Amount,
    FilePath,
    Labels,
    Model,
    Name,
    Positive,
    fits_a_url,
    require_known,
    require_unique,
)
from overlane.model.catalog import Catalog, Lease, Service
from overlane.model.records import Cost, Profile
from overlane.model.resources import Capacity, Role
from overlane.model.run import Run
from overlane.policy.selection import why_not_host
from overlane.solvers.runner import MAX_SEED
from overlane_protocol import revisions

MAX_SHIFT_H = 1e6  # over a century

_ANYWHERE = Run(command=("true",))  # nothing is started in a replay


class ReplayNode(Model):
    """A node, with the keys of its config that bear on a plan."""

    name: Annotated[Name, AfterValidator(fits_a_url)]
    at: Name | None = None
    """Its name in `latency`; by default its own."""
    role: Role = "server"
    labels: Labels = Field(default_factory=dict)
    capacity: Capacity = Field(default_factory=Capacity)
    cost: Cost = Field(default_factory=Cost)

    @property
    def place(self) -> str:
        return self.at or self.name

    @property
    def profile(self) -> Profile:
        return Profile(
            role=self.role,
            labels=self.labels,
            capacity=self.capacity,
            cost=self.cost,
            drivers=("process",),
            revision=revisions.LATEST,
        )


class ReplayService(Service):
    """A service as in a catalog."""

    run: Run = _ANYWHERE
    """Not needed. With `endpoints`, only those nodes may host the service."""

    def as_service(self) -> Service:
        run = Run(endpoints=self.run.endpoints) if self.run.endpoints else _ANYWHERE
        return Service(**{key: getattr(self, key) for key in Service.model_fields} | {"run": run})


class Demand(TraceFormat):
    """The lanes of one service that arrive at one ingress."""

    service: Name
    ingress: Name
    file: FilePath | None = None
    """A trace: a header, then a time and the arrivals from that time to the next."""
    arrivals: tuple[Amount, ...] | None = Field(None, min_length=1)
    """In place of `file`: the arrivals in each `step_s`."""
    step_s: Positive | None = None
    holding_s: Positive
    """How long a lane lasts, on average."""
    scale: Amount = 1
    """Multiplies every count."""
    shift_h: Annotated[float, Field(ge=-MAX_SHIFT_H, le=MAX_SHIFT_H)] = 0
    """The trace happens so much later."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.file is None) == (self.arrivals is None):
            raise ValueError("expected exactly one of file and arrivals")
        if self.arrivals and self.step_s is None:
            raise ValueError("step_s: arrivals need the time that each count covers")
        for key in ["step_s"] if self.file else TraceFormat.model_fields:
            if getattr(self, key) is not None:
                raise ValueError(
                    f"{key}: it has no effect with {'file' if self.file else 'arrivals'}"
                )
        return self


class ReplayFile(Model):
    """The content of a file for `overlane replay`."""

    latency: LatencyField | None = None
    nodes: tuple[ReplayNode, ...] = Field(min_length=1)
    services: tuple[ReplayService, ...] = Field(min_length=1)
    leases: tuple[Lease, ...] = ()
    demand: tuple[Demand, ...] = Field(min_length=1)
    plan: PlanConfig = Field(default_factory=PlanConfig)
    """As in a config. Every plan is applied, and the hook is never called."""
    warm_up_h: Amount = 0
    """Left out of the totals."""
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)] = 0

    @model_validator(mode="after")
    def _nodes_are_known(self) -> Self:
        require_unique((node.name for node in self.nodes), "node")
        Catalog.model_construct(services=self.services, leases=self.leases).require_no_repeats()
        names = [node.name for node in self.nodes]
        if self.latency:
            self.latency.require_any([node.place for node in self.nodes])
            for node in self.nodes if len(names) > 1 else ():
                self.latency.require(node.place, "a node is at")
        elif len(names) > 1:
            raise ValueError("latency: this key is required when there are several nodes")
        for end in (end for lease in self.leases for end in lease.between):
            require_known(end, names, "a lease ends at", "nodes")
        for service in self.services:
            for name in service.run.endpoints or ():
                require_known(name, names, f"service {service.name!r} has an endpoint at", "nodes")
        return self

    @model_validator(mode="after")
    def _demand_can_be_served(self) -> Self:
        nodes = {node.name: node.profile for node in self.nodes}
        services = {service.name: service.as_service() for service in self.services}
        for index, demand in enumerate(self.demand):
            require_known(demand.service, services, f"demand[{index}] is for", "services")
            require_known(demand.ingress, nodes, f"demand[{index}] enters at", "nodes")
            if nodes[demand.ingress].role == "relay":
                raise ValueError(
                    f"demand[{index}] enters at {demand.ingress!r}, but a relay lets no clients "
                    "in; make it an edge or a server"
                )
        for name in dict.fromkeys(demand.service for demand in self.demand):
            reasons = {node: why_not_host(services[name], node, nodes[node]) for node in nodes}
            if all(reasons.values()):
                servers = [node for node in nodes if nodes[node].role == "server"]
                why = f"{servers[0]}: {reasons[servers[0]]}" if servers else "none is a server"
                raise ValueError(f"no node may host {name!r} ({why})")
        return self
