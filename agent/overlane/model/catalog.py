"""The services and leases that the operator declares."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from overlane.model.base import (
    MAX_LABELS,
    Amount,
    Model,
    Name,
    Positive,
    Share,
    Whole,
    require_unique,
)
from overlane.model.revision_label import REVISION_LABEL
from overlane.model.run import Run
from overlane.model.service import InstanceTerms, ServiceTerms

DRAIN_DEADLINE_S = 30.0  # how long connections may stay on a draining node, unless told

ROOM_GRACE_S = 10.0  # for a player to connect again; a match's server is kept so long too

Transport = Literal["tcp", "udp"]


def _dns_label(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}", name):
        raise ValueError(f"expected up to 63 letters, digits, '-' and '_', got {name!r:.70}")
    return name


class Rollout(Model):
    """How a changed service is tried before every instance takes it."""

    canary: Annotated[Whole, Field(ge=1)] = 1
    """So many instances take a change first."""
    settle_s: Annotated[Amount, Field(le=86_400)] = 5
    """They must stay healthy for so long."""


class Service(ServiceTerms):
    """What to run, what it costs, and what its clients are promised."""

    name: Annotated[str, AfterValidator(_dns_label)]
    run: Run
    protocol: Literal["tcp", "udp", "both"] = "tcp"
    """With `both`, one instance, one lane and one port number serve the two."""
    instance: InstanceTerms = Field(default_factory=InstanceTerms)
    min_instances: Whole = 0
    max_instances: Annotated[Whole, Field(ge=1)] | None = None
    preemptible: bool = False
    """Whether its lanes may be preempted by those of a strictly higher priority under overload."""
    idle_s: Amount = 60
    """An instance with no lanes stops after this."""
    start_timeout_s: Positive = 30
    """An instance that is not healthy by then has failed."""
    listen: Annotated[Whole, Field(ge=1, le=65535)] | None = None
    """Every ingress offers this port, and each connection is a lane."""
    charge: Amount | None = None
    """Earned for each lane admitted."""
    max_blocking: Share | None = None
    """The share of lanes that may be refused."""
    recovery: Literal["auto", "none", "dual"] = "auto"
    """`auto` repeats thin flows on a lossy path; `dual` also sends them by a second path."""
    resume_s: Annotated[Amount, Field(le=86_400)] = 20
    """How long an open connection waits for a silent host."""
    udp_idle_s: Annotated[Positive, Field(le=86_400)] = 30
    """A UDP client of a `listen` port is forgotten after this."""
    affinity: Literal["none", "client"] = "none"
    """With `client`, one IP address keeps to one instance on `listen` ports."""
    room_grace_s: Annotated[Amount, Field(le=86_400)] | None = None
    """A room outlasts its last lane by this. Left out, it is 10, or `idle_s` if that is less."""
    rollout: Rollout = Field(default_factory=Rollout)

    @model_validator(mode="after")
    def _counts_agree(self) -> Self:
        if self.max_instances is not None and self.min_instances > self.max_instances:
            raise ValueError("min_instances: expected no more than max_instances")
        return self

    @model_validator(mode="after")
    def _header_needs_tcp(self) -> Self:
        if self.run.proxy_protocol and self.protocol == "udp":
            raise ValueError(
                "run.proxy_protocol: only TCP connections get a header, and protocol is udp"
            )
        return self

    @model_validator(mode="after")
    def _room_for_the_revision_label(self) -> Self:
        if REVISION_LABEL in self.requires:
            raise ValueError(f"requires: the label {REVISION_LABEL} is the agents' own")
        if self.revision > 1 and len(self.requires) >= MAX_LABELS:
            raise ValueError(f"requires: expected at most {MAX_LABELS - 1} labels with these keys")
        return self

    @property
    def key(self) -> str:
        return f"service/{self.name}"

    @property
    def transports(self) -> tuple[Transport, ...]:
        return ("tcp", "udp") if self.protocol == "both" else (self.protocol,)

    @property
    def for_profit_alone(self) -> bool:
        """It has a charge, and no limit on the share of its lanes that are refused."""
        return bool(self.charge) and self.max_blocking is None

    @property
    def empty_room_s(self) -> float:
        return min(self.idle_s, ROOM_GRACE_S) if self.room_grace_s is None else self.room_grace_s

    @property
    def revision(self) -> int:
        """The wire revision that a host needs. An older agent drops the keys that it lacks."""
        run, limits = self.run, self.instance
        newer = run.secrets or run.proxy_protocol or limits.max_lanes or limits.max_rooms
        return 6 if newer or self.protocol == "both" else 1

    def max_blocking_or(self, default: float) -> float:
        return default if self.max_blocking is None else self.max_blocking

    def outranks(self, other: "Service") -> bool:
        return other.preemptible and other.priority < self.priority


def lease_name(ends: Iterable[str]) -> str:
    """What the catalog calls the lease between two nodes. The first in it owns the lease."""
    return "/".join(sorted(ends))


class Lease(Model):
    """Bandwidth bought between two nodes."""

    between: tuple[Name, Name]
    capacity_mbps: Amount | None = None
    """In each direction."""
    cost_per_mbps_hour: Amount = 0
    step_mbps: Positive = 1
    """Capacity is bought in multiples of this."""
    min_mbps: Amount | None = None
    """The planner sets no lower capacity."""
    max_mbps: Amount | None = None
    """The planner sets no higher capacity."""

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.between[0] == self.between[1]:
            raise ValueError("between: expected two different nodes")
        if any("/" in name for name in self.between):
            raise ValueError("between: expected names without '/'")
        if self.max_mbps is not None and (self.min_mbps or 0) > self.max_mbps:
            raise ValueError("min_mbps: expected no more than max_mbps")
        return self

    def bound(self, mbps: float) -> float:
        """The nearest capacity that the planner may set."""
        return min(
            max(mbps, self.min_mbps or 0.0), math.inf if self.max_mbps is None else self.max_mbps
        )

    def covering(self, mbps: float) -> float:
        """The least capacity in whole steps that holds so much, as far as its bounds allow."""
        return self.bound(round(math.ceil(mbps / self.step_mbps - 1e-9) * self.step_mbps, 9) + 0.0)

    @property
    def limit_mbps(self) -> float:
        return math.inf if self.capacity_mbps is None else self.capacity_mbps

    @property
    def key(self) -> str:
        return f"lease/{lease_name(self.between)}"


class NodeState(Model):
    """A node that takes no new lanes: an operator is draining it, or else it is on standby."""

    draining: bool = False
    deadline_s: Amount = DRAIN_DEADLINE_S

    @property
    def kind(self) -> str:
        return "draining" if self.draining else "standby"

    @property
    def why(self) -> str:
        return "it is draining" if self.draining else "it is on standby"


STANDBY = NodeState(draining=False, deadline_s=365 * 86_400)  # no connection is ever cut for it


def on_standby(states: Mapping[str, NodeState]) -> set[str]:
    return {name for name, state in states.items() if not state.draining}


class Reward(Model):
    """Scales a service's charge when it is weighed against shadow prices."""

    factor: Positive = 1


class Catalog(Model):
    """The content of a file for `overlane apply`."""

    services: tuple[Service, ...] = ()
    leases: tuple[Lease, ...] = ()

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        self.require_no_repeats()
        return self

    def require_no_repeats(self) -> None:
        require_unique((service.name for service in self.services), "service")
        require_unique((" - ".join(sorted(lease.between)) for lease in self.leases), "lease")
