"""What each node tells the others about itself: its profile, usage, instances and leases."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from overlane.model.base import Amount, Labels, Model, Positive, Whole
from overlane.model.resources import Capacity, Resources, Role
from overlane.model.revision_label import without_revision_label

Amounts = tuple[Amount, Amount, Amount, Amount]  # the fields of Resources


class InstanceReport(Model):
    """The state of one service's instances on a node, taken together."""

    status: Literal["starting", "ready", "failed"]
    lanes: Whole = 0
    error: str | None = None
    """Why it failed or is restarting; if it is ready, why a change has not rolled out."""
    count: Whole = 1
    """How many instances run there."""
    full: bool = False
    """Whether another lane would need another instance."""


class Cost(Model):
    """What a node costs to keep in service."""

    per_hour: Amount = 0
    per_mbps_hour: Amount = 0


class Profile(Model):
    """The record section `profile`: what a node is. Only its secrets change while it runs."""

    role: Role = "server"
    labels: Labels = Field(default_factory=dict)
    capacity: Capacity = Field(default_factory=Capacity)
    cost: Cost = Field(default_factory=Cost)
    drivers: tuple[str, ...] = ()
    plans: bool = False  # whether it may be elected planner
    api: str = ""
    api_hosts: tuple[str, ...] = ()  # where the API is known to listen; release 1.0 names none
    listen_host: str = ""  # where its `listen` ports are, if not at its member address
    version: str = ""
    revision: Whole = 1  # of the wire version
    secrets: dict[str, str] | None = None  # the files in `secrets_dir`: why each is no use, or ""
    # By service: the files that are no use now, though its running servers have read them.
    held_secrets: dict[str, tuple[str, ...]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _hide_the_revision_label(cls, data: Any) -> Any:
        return without_revision_label(data, "labels")


class OperatorApi(Model):
    """The record section `operator`, of an agent that says it has an operator's key."""

    api: Annotated[str, Field(pattern=r"^[!-~]{0,300}$")] = ""


class Usage(Model):
    """The record section `usage`: what a node has granted, and what it measures."""

    reserved: Amounts = Resources()
    lanes: Whole = 0  # hosted or relayed
    rooms: Whole = 0
    cpu_share: Amount = 0
    memory_share: Amount = 0
    exhausted: str | None = None  # why it takes no new lanes
    leases: dict[str, tuple[Amount, Amount]] = Field(default_factory=dict)  # Mb/s out and in
    instances: dict[str, InstanceReport] = Field(default_factory=dict)


class RolloutReport(Model):
    """How far a node has come with one write of a service. The numbers count instances."""

    stamp_ms: int
    able: Whole = 0
    """Those that can take the change before it has an outcome, with the canaries."""
    canaries: Whole = 0
    settled: Whole = 0
    behind: Whole | None = None
    """Those that have yet to take the version in force, once the node knows which that is."""
    failed: bool = False
    """A canary has failed there."""
    retrying: bool = False
    """The version has failed, but runs there again and has yet to settle."""
    error: str | None = None
    """The cause of that, or else why the node cannot take the change."""


class RolloutReports(Model):
    """The record section `rollouts`."""

    by_service: dict[str, RolloutReport] = Field(default_factory=dict)


class LeaseReport(Model):
    """A lease's demand and shadow prices, as its owner has measured them."""

    offered_mbps: Amount = 0  # in the busier direction, refused lanes included
    blocking: Amount = 0
    revenue_per_hour: Amount = 0
    outward: bool = True  # whether the busier direction leads away from the owner
    circuit_mbps: Positive = 1
    prices: tuple[Amount, ...] = ()  # of circuits in that direction; none while it is unloaded


class LeaseReports(Model):
    """The record section `leases`."""

    by_peer: dict[str, LeaseReport] = Field(default_factory=dict)
