"""Reserving and opening lanes, and what an ingress reports of them."""

from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class ReservationRequest(BaseModel):
    """What an ingress asks of one node on a lane's path."""

    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    id: str
    version: NonNegativeInt  # rises with each new path, so that a late message undoes nothing
    service: str
    service_stamp_ms: int  # the owner waits until its catalog is at least this new
    path: tuple[str, ...] = Field(min_length=1)
    lane: str = ""  # the id of the lane's first reservation, if this is a later one
    moving: bool = False  # the host has granted it before, and only the path changes
    preempt: bool = Field(False, alias="displace")  # lanes of lower priority may be ended for it
    backup_for: str = ""  # the reservation whose traffic this one carries copies of
    # Seals those copies. Only the two ends get it, and only if both are of revision 2 or later.
    key: bytes | None = Field(None, min_length=32, max_length=32, repr=False)


class Release(NamedTuple):
    """Gives a grant back, unless a later version of the reservation has replaced it."""

    id: str
    version: int
    unused: bool  # the lane never opened, so an instance that was started for it can stop


class Revocation(NamedTuple):
    """Tells an ingress which grants their owner has taken back."""

    ids: tuple[str, ...]
    why: str


class LeaseDemand(NamedTuple):
    """Lanes of one service that wanted to cross the lease between the callee and `peer`."""

    peer: str
    service: str
    outward: bool  # their requests travel away from the callee
    admitted: bool
    share: float  # of a lane's charge that falls to this lease
    lanes: int


class ChannelAssignment(NamedTuple):
    """Says which reservation a channel now serves, since a relay cannot see inside it."""

    channel_id: int
    reservation: str


class LaneOpening(NamedTuple):
    """A client's request for a lane, passed on to the ingress that is best for that client."""

    service_stamp_ms: int
    service: str
    ttl_s: Amount
    clients: tuple[str, ...]  # the IP addresses that may use the lane
    last_mile_ms: Amount


class LaneAction(NamedTuple):
    """A client's request about a lane that enters at the callee."""

    id: str
    action: Literal["show", "renew", "close"]


class LaneAnswer(BaseModel):
    """A lane as its ingress describes it, to other agents and in the HTTP API."""

    id: str
    service: str
    protocol: str
    node: str
    path: tuple[str, ...]
    rtt_ms: float  # with the client's last mile
    max_rtt_ms: float | None
    violating: bool
    address: str
    ttl_s: float
    connections: int
    # Measured over the last 10 s, and null until there is something to measure.
    p50_ms: float | None = None
    p99_ms: float | None = None
    loss: float | None = None  # one way, before recovery
    residual_loss: float | None = None  # after it
    rate_mbps: float = 0.0  # both directions, over the last 2 s
    backup_path: tuple[str, ...] | None = None
    room: str | None = None


class LaneGroup(BaseModel):
    """The lanes of a service that take one path."""

    service: str
    path: tuple[str, ...]
    count: int
    violating: int
    rtt_ms: float  # of the slowest
    p99_ms: float | None = None  # the worst measured


class Refusals(BaseModel):
    """The lanes of a service that were refused for one cause."""

    service: str
    cause: str
    count: int  # since each ingress started
    time: float = 0  # of the latest that is still among the events; the rest describes it
    ingress: str = ""
    reasons: dict[str, str] = {}


class RecentSla(BaseModel):
    """One ingress's lanes of a service, over the last five minutes."""

    service: str
    within_s: float
    lane_s: float


class IngressReport(BaseModel):
    """What only an ingress knows, and the web page shows."""

    lanes: list[LaneGroup]
    refusals: list[Refusals]
    sla: list[RecentSla] = []
