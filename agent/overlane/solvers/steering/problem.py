"""The steering problem: which paths carry each demand, what to lease, and which nodes stay awake.

Every cost is for one unit of time. Amounts of lanes are the room to provide, not the mean in use.
"""

from typing import Literal

from pydantic import BaseModel

from overlane.model.base import Amount, Model, Name, Whole
from overlane.model.resources import Capacity
from overlane.model.service import ServiceTerms
from overlane.solvers.kind import Result


class Node(Capacity):
    """A host, a relay or an ingress. It must be awake if a path that is used goes through it."""

    name: Name
    cost: Amount = 0
    """Paid while it is awake."""
    cost_per_mbps: Amount = 0
    """Paid for the requests and replies that it hosts or relays, on average."""
    always_awake: bool = False


class Lease(Model):
    """Bandwidth to buy between two nodes. A link without a lease is free and has no limit."""

    between: tuple[Name, Name]
    cost_per_mbps: Amount = 0
    """Paid for its capacity, which holds in each direction."""
    min_mbps: Amount = 0
    max_mbps: Amount | None = None


class Path(Model):
    """One way to serve a demand within its SLA."""

    nodes: tuple[Name, ...]
    """From the ingress to the host."""
    cost: Amount = 0
    """Added if all of the demand takes this path, and in proportion for a part."""
    lanes: Amount | None = None
    """The room that the whole demand would need at this path's nodes, if not its own `lanes`."""


class Demand(Model):
    """Lanes of one service that enter at one node. They may be split among its paths."""

    service: Name
    ingress: Name
    lanes: Amount
    """The room that it needs on leases and nodes. With 0 it only needs one path to be awake."""
    mean_lanes: Amount | None = None
    """In use on average, for what is paid by use. Left out, it is `lanes`."""
    refusal_cost: Amount | None = None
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


class SteeringResult(Result):
    """The objective is the cost of nodes, leases, paths and refusals together."""

    awake: list[str] = []
    shares: list[Share] = []
    """Only those above 0. What a demand's shares lack of 1 is refused."""
    leases: list[Size] = []
