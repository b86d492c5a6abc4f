"""The steering problem: which paths carry each demand, what to lease, and which nodes stay awake.

Every cost is for one unit of time. Amounts of lanes are the room to provide, not the mean in use.
"""

from collections.abc import Sequence, Set
from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from overlane.model.base import Model, Name, Whole, require_unique
from overlane.model.resources import Capacity
from overlane.model.service import ServiceTerms
from overlane.solvers.kind import Result, require_known
from overlane.solvers.units import Quantity


class Node(Capacity):
    """A host, a relay or an ingress. It must be awake if a path that is used goes through it."""

    name: Name
    cost: Quantity = 0
    """Paid while it is awake."""
    cost_per_mbps: Quantity = 0
    """Paid for the requests and replies that it hosts or relays, on average."""
    always_awake: bool = False


class Lease(Model):
    """Bandwidth to buy between two nodes. A link without a lease is free and has no limit."""

    between: tuple[Name, Name]
    cost_per_mbps: Quantity = 0
    """Paid for its capacity, which holds in each direction."""
    min_mbps: Quantity = 0
    max_mbps: Quantity | None = None


class Path(Model):
    """One way to serve a demand within its SLA."""

    nodes: tuple[Name, ...]
    """From the ingress to the host."""
    cost: Quantity = 0
    """Added if all of the demand takes this path, and in proportion for a part."""
    lanes: Quantity | None = None
    """The room that the whole demand would need at this path's nodes, if not its own `lanes`."""


class Demand(Model):
    """Lanes of one service that enter at one node. They may be split among its paths."""

    service: Name
    ingress: Name
    lanes: Quantity
    """The room that it needs on leases and nodes. With 0 it only needs one path to be awake."""
    mean_lanes: Quantity | None = None
    """In use on average, for what is paid by use. Left out, it is `lanes`."""
    refusal_cost: Quantity | None = None
    """Of serving none of it, and in proportion for a part. Left out, all must be served."""
    paths: tuple[Path, ...]


class Replicas(Model):
    """At least so many of these nodes must be awake."""

    of: tuple[Name, ...]
    at_least: Whole


class Steering(Model):
    """A problem of the kind `steering`."""

    kind: Literal["steering"] = "steering"
    nodes: tuple[Node, ...]
    services: tuple[ServiceTerms, ...] = ()
    leases: tuple[Lease, ...] = ()
    demands: tuple[Demand, ...] = ()
    replicas: tuple[Replicas, ...] = ()

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        require_unique([node.name for node in self.nodes], "node")
        require_unique([service.name for service in self.services], "service")
        nodes = {node.name for node in self.nodes}
        services = {service.name for service in self.services}
        _check_leases(self.leases, nodes)
        for index, demand in enumerate(self.demands):
            _check_demand(demand, nodes, services, f"demands[{index}]")
        for index, replicas in enumerate(self.replicas):
            _check_nodes(replicas.of, nodes, f"replicas[{index}]")
        return self


def _check_leases(leases: Sequence[Lease], nodes: Set[str]) -> None:
    seen = set()
    for index, lease in enumerate(leases):
        a, b = lease.between
        _check_nodes(lease.between, nodes, f"leases[{index}]")
        if (a, b) in seen or (b, a) in seen:
            raise ValueError(f"the lease between {a!r} and {b!r} is defined twice")
        if lease.max_mbps is not None and lease.min_mbps > lease.max_mbps:
            raise ValueError(
                f"the lease between {a!r} and {b!r} has a min_mbps of {lease.min_mbps:g}, "
                f"above its max_mbps of {lease.max_mbps:g}"
            )
        seen.add((a, b))


def _check_demand(demand: Demand, nodes: Set[str], services: Set[str], where: str) -> None:
    require_known([demand.service], services, "service", where)
    require_known([demand.ingress], nodes, "node", where)
    first: dict[tuple[str, ...], int] = {}
    for index, path in enumerate(demand.paths):
        names = path.nodes
        _check_nodes(names, nodes, f"{where}.paths[{index}]")
        if not names or names[0] != demand.ingress:
            raise ValueError(f"{where}.paths[{index}] must start at its ingress {demand.ingress!r}")
        if first.setdefault(names, index) != index:
            raise ValueError(f"{where}.paths[{index}] repeats paths[{first[names]}]")


def _check_nodes(names: Sequence[str], nodes: Set[str], where: str) -> None:
    require_known(names, nodes, "node", where)
    if len(set(names)) < len(names):
        raise ValueError(f"{where} names the node {max(names, key=names.count)!r} more than once")


class Share(BaseModel):
    """The part of one demand that takes one path."""

    demand: int
    """Its place in the problem's `demands`."""
    service: str
    path: tuple[str, ...]
    share: float


class Size(BaseModel):
    """The capacity to buy on one lease."""

    between: tuple[str, str]
    capacity_mbps: float


class Costs(BaseModel):
    """The parts of the objective."""

    nodes: float
    leases: float
    paths: float
    """Their own costs, and what their hosts and relays charge by use."""
    refusals: float


class SteeringResult(Result):
    """The objective is the cost of nodes, leases, paths and refusals together."""

    awake: list[str] = Field(default_factory=list)
    shares: list[Share] = Field(default_factory=list)
    """Only those above 0. What a demand's shares lack of 1 is refused."""
    leases: list[Size] = Field(default_factory=list)
    cost: Costs | None = None
