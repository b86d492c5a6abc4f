"""What a service costs and what it is promised: all that placement needs to know of it."""

from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from overlane.model.base import Amount, Labels, Model, Name, Positive, Whole
from overlane.model.resources import Resources


class InstanceCost(Model):
    """What an instance takes before it has any lane."""

    cpu: Amount = 0
    memory_mib: Amount = 0


class InstanceTerms(InstanceCost):
    """What a live instance takes, and what it holds. When it is full, another starts."""

    max_lanes: Annotated[Whole, Field(ge=1)] | None = None
    max_rooms: Annotated[Whole, Field(ge=1)] | None = None
    """With 1, each room gets a new instance, which finds the room's name in `$ROOM`."""


class LaneCost(Model):
    """What each lane takes at its host, and on its path."""

    cpu: Amount = 0
    memory_mib: Amount = 0
    request_mbps: Amount = 0
    reply_mbps: Amount = 0
    limit_mbps: Positive | None = None
    """A ceiling in each direction, over all of the lane's connections."""

    @model_validator(mode="after")
    def _ceiling_is_above_the_floor(self) -> Self:
        if self.limit_mbps is not None and self.limit_mbps < self.widest_mbps:
            raise ValueError(f"limit_mbps: expected at least the reserved {self.widest_mbps:g}")
        return self

    @property
    def widest_mbps(self) -> float:
        """In its busier direction."""
        return max(self.request_mbps, self.reply_mbps)


class ServiceTerms(Model):
    """The part of a service that the catalog and placement problems have in common."""

    name: Name
    priority: Amount = 1
    """Higher wins."""
    requires: Labels = Field(default_factory=dict)
    """Labels that a host must have."""
    instance: InstanceCost = Field(default_factory=InstanceCost)
    lane: LaneCost = Field(default_factory=LaneCost)
    max_rtt_ms: Positive | None = None

    @cached_property
    def instance_need(self) -> Resources:
        return Resources(self.instance.cpu, self.instance.memory_mib)

    @cached_property
    def host_need(self) -> Resources:
        lane = self.lane
        return Resources(lane.cpu, lane.memory_mib, lane.request_mbps, lane.reply_mbps)

    @cached_property
    def relay_need(self) -> Resources:
        """A relay takes in both directions of a lane, and sends both on."""
        both_mbps = self.lane.request_mbps + self.lane.reply_mbps
        return Resources(in_mbps=both_mbps, out_mbps=both_mbps)

    @cached_property
    def client_need(self) -> Resources:
        return Resources(in_mbps=self.lane.reply_mbps, out_mbps=self.lane.request_mbps)
