"""Every call that one agent can make to another, with the types of its arguments and result.

A named tuple travels as a msgpack array, and a model or a typed dictionary as a map. A later
release may append fields or add keys, and this one ignores them.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, NamedTuple, TypeVar, get_args

import msgpack
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict  # pydantic cannot use the one in Python 3.11

A = TypeVar("A")
R = TypeVar("R")
T = TypeVar("T")

NOTHING = type(None)
Count = Annotated[int, Field(ge=0)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
KeyStep = Literal["install", "use", "remove"]
LogSource = Literal["instance", "agent"]
Stamps = dict[str, int]  # when each entry of the catalog was last written, in ms, by key

_ADAPTERS: dict[type, TypeAdapter[Any]] = {}  # built on first use, as most calls are rare


@dataclass(frozen=True)
class Call(Generic[A, R]):
    """One row of the table at the end of this file."""

    name: str
    arguments: type[A]
    result: type[R]
    cancellable: bool = False  # it may wait long, and its handler can stop half way


def encode(value: object) -> bytes:
    return msgpack.packb(value, default=BaseModel.model_dump)


def validate(kind: type[T], value: object) -> T:
    """Types an unpacked value. The ValueError never quotes it, since it may hold a key."""
    if kind not in _ADAPTERS:
        _ADAPTERS[kind] = TypeAdapter(kind)
    try:
        typed: T = _ADAPTERS[kind].validate_python(_known_part(kind, value))
    except ValidationError as error:
        first = error.errors()[0]
        names: dict[int | str, str] = dict(enumerate(getattr(kind, "_fields", ())))
        where = names.get(first["loc"][0], first["loc"][0]) if first["loc"] else "the whole"
        raise ValueError(f"{where}: {first['msg']}") from None
    return typed


def _known_part(kind: Any, value: object) -> object:
    """Drops what a later release has added: fields at the end of a tuple, or in place of nil."""
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return tuple(map(_known_part, kind.__annotations__.values(), value))  # to the shorter
    if isinstance(value, tuple) and ... in get_args(kind):
        item = get_args(kind)[0]
        if hasattr(item, "_fields"):  # a renewal's thousands of plain ids need no visit
            return tuple(_known_part(item, each) for each in value)
    return None if kind is NOTHING else value


class Request(NamedTuple):
    """The body of a CALL frame."""

    name: str
    arguments: Any


class Fault(NamedTuple):
    """The body of a FAULT frame. `cause` and `reasons` belong to the kind `refused`."""

    kind: str
    message: str
    cause: str
    reasons: dict[str, str]


class Cancellation(NamedTuple):
    """Names an earlier call of the same caller, whose answer nobody waits for any more."""

    id: int


class RoomId(NamedTuple):
    """Names the lanes that must meet in one instance."""

    service: str
    name: Annotated[str, Field(max_length=256)]
    of_client: bool = False  # they are one IP address's, under `affinity: client`


class ReservationRequest(BaseModel):
    """What an ingress asks of one node on a lane's path."""

    model_config = ConfigDict(frozen=True, validate_by_name=True, serialize_by_alias=True)

    id: str
    version: Count  # rises with each new path, so that a late message undoes nothing
    service: str
    service_stamp_ms: int  # the owner waits until its catalog is at least this new
    path: tuple[str, ...] = Field(min_length=1)
    lane: str = ""  # the id of the lane's first reservation, if this is a later one
    moving: bool = False  # the host has granted it before, and only the path changes
    preempt: bool = Field(False, alias="displace")  # lanes of lower priority may be ended for it
    backup_for: str = ""  # the reservation whose traffic this one carries copies of
    # Seals those copies. Only the two ends get it, and only if both are of revision 2 or later.
    key: bytes | None = Field(None, min_length=32, max_length=32, repr=False)


class RoomClaim(NamedTuple):
    """A host's bid to open a room."""

    room: RoomId
    lanes: Count  # that are expected in it


class RoomReservation(NamedTuple):
    """What an ingress asks of the host, for a lane in a room."""

    request: ReservationRequest
    claim: RoomClaim
    may_open: bool  # if the host lacks the room
    start_first: bool  # another host still serves it, so claim it only once the instance is ready

    @property
    def service(self) -> str:
        return self.request.service


class RoomContest(NamedTuple):
    """Tells a room's host that another has claimed it."""

    room: RoomId
    lanes: Count  # that the other expects
    lost: bool  # the other holds it too, and stays


class RoomMembers(NamedTuple):
    """Who is in a room."""

    room: RoomId
    ingresses: tuple[str, ...]
    lanes: Count
    may_leave: bool  # its host drains, and would let it go now


class RoomLocation(NamedTuple):
    """Where an ingress has its lanes of a room."""

    room: RoomId
    host: str


class RoomReport(NamedTuple):
    """A room as its host has it."""

    room: RoomId
    ingresses: tuple[str, ...]
    lanes: Count
    age_s: Amount
    instance: Count  # its number on the host, or 0 until the first lane is granted


class RoomList(NamedTuple):
    """A host's rooms."""

    servers: Count  # a checksum of those that it sees, which decide who arbitrates what
    rooms: tuple[RoomReport, ...]


class StartRequest(NamedTuple):
    """Asks to run one more instance of a service, beside those that the caller has."""

    service: str
    running: Count


class CanaryRequest(NamedTuple):
    """Asks to have so many canaries of one write of a service, of the `limit` that it allows."""

    service: str
    stamp_ms: int
    canaries: Count
    limit: Count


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


class RoomLaneOpening(NamedTuple):
    """The same, for a client that has named a room or other ingresses."""

    opening: LaneOpening
    room: str  # empty for none
    near: tuple[str, ...]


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


class LogQuery(NamedTuple):
    """Asks for the last lines of a service's instance that were written after a stamp."""

    service: str
    lines: int
    after_ns: int


class LogEntry(NamedTuple):
    """A line that an instance printed, or that the agent wrote about it."""

    stamp_ns: int  # rises with each write, so it also says where a reader has got to
    source: LogSource
    text: str


class InstanceLogQuery(NamedTuple):
    """As `LogQuery`, for one of the service's instances on the node, or with None for all."""

    service: str
    lines: int
    after_ns: int
    instance: int | None


class InstanceLogEntry(NamedTuple):
    """As `LogEntry`, with the number of the instance."""

    stamp_ns: int
    source: LogSource
    text: str
    instance: Count


class KeyIds(TypedDict):
    """The cluster keys that a member has."""

    primary: str
    installed: list[str]


class KeyChange(NamedTuple):
    """One step of a key rotation."""

    step: KeyStep
    key: str  # or the id of an installed one


class Standing(NamedTuple):
    """What a member tells the operator's agent that locks the overlay, or changes its keys."""

    key: Annotated[bytes, Field(min_length=32, max_length=32)]  # the node's public one
    overlay: bytes  # its id, once the node has locked
    in_grace: bool
    members: int  # present ones
    checksum: int  # of its catalog
    unsigned: int  # entries that it keeps from before the lock, and that are not in the checksum


class EntryStamp(NamedTuple):
    """Names one write to the catalog."""

    key: str
    stamp_ms: int


class PackedPlan(NamedTuple):
    """A plan as it is sent and stored."""

    plan: str  # JSON, which is `null` before the first plan
    problems: bytes  # JSON, compressed with zlib


class PlanCommand(NamedTuple):
    """Has the planner plan or apply, once it has seen the caller's writes to the catalog."""

    verb: Literal["run", "apply"]
    plan_id: str | None
    stamps: Stamps


class PlanOutcome(NamedTuple):
    """The plan after a command, and the writes that the caller should wait to see."""

    plan: PackedPlan
    stamps: Stamps


class Wake(NamedTuple):
    """Asks the planner to take a node off standby now."""

    node: str
    reason: str


class Replan(NamedTuple):
    """Asks for a plan now, as the caller is refusing lanes that the last one did not foresee."""

    service: str


class Replanned(NamedTuple):
    """What that plan did."""

    stamps: Stamps  # of its writes, which the caller should wait to see
    woken: tuple[str, ...]


class Steer(TypedDict):
    """The keys of a plan's `steer` action that its ingress reads."""

    service: str
    paths: list[list[str]]


class Prestart(TypedDict):
    """The key of a plan's `prestart` action that its node reads."""

    service: str


MoveLane = TypedDict("MoveLane", {"lane": str, "from": str, "to": str})  # likewise, of `move-lane`

# From an ingress to the nodes of a lane's path. Renewing answers with the ids that are not held.
RESERVE = Call("reserve", ReservationRequest, NOTHING, cancellable=True)
RENEW = Call("renew", tuple[str, ...], tuple[str, ...])
RELEASE = Call("release", Release, NOTHING)
ASSIGN_CHANNEL = Call("channel.assign", ChannelAssignment, NOTHING)
REPORT_LEASE_DEMAND = Call("lease.offered", tuple[LeaseDemand, ...], NOTHING)

# To an ingress.
REVOKE = Call("revoke", Revocation, NOTHING)
OPEN_LANE = Call("lane.open", LaneOpening, LaneAnswer, cancellable=True)
ACT_ON_LANE = Call("lane.act", LaneAction, LaneAnswer)
REPORT_INGRESS = Call("overview", NOTHING, IngressReport)

# Rooms. An arbiter answers with the name of the room's host, which is empty if it has none.
FIND_ROOM = Call("room.find", RoomId, str)
CLAIM_ROOM = Call("room.claim", RoomClaim, str)
RESERVE_IN_ROOM = Call("room.reserve", RoomReservation, NOTHING, cancellable=True)
CONTEST_ROOM = Call("room.contest", RoomContest, bool)  # whether the host keeps it
LIST_ROOMS = Call("room.list", bool, RoomList)  # those that the caller arbitrates, or else all
LOCATE_ROOMS = Call("room.locate", tuple[RoomId, ...], tuple[RoomLocation, ...])
NOTE_ROOM_MEMBERS = Call("room.members", tuple[RoomMembers, ...], NOTHING)
OPEN_ROOM_LANE = Call("room.open", RoomLaneOpening, LaneAnswer, cancellable=True)

# To any member.
CANCEL = Call("cancel", Cancellation, NOTHING)
PERMIT_START = Call("permit", str, NOTHING)  # of the named service, under its `max_instances`
PERMIT_ANOTHER = Call("permit.another", StartRequest, NOTHING)
PERMIT_CANARY = Call("permit.canary", CanaryRequest, bool)
IS_PORT_CLOSED = Call("member.refuses", str, bool)  # of the named member
TAIL_LOG = Call("logs", LogQuery, tuple[LogEntry, ...])
TAIL_INSTANCE_LOGS = Call("logs.instances", InstanceLogQuery, tuple[InstanceLogEntry, ...])
LIST_KEYS = Call("keys.list", NOTHING, KeyIds)
CHANGE_KEY = Call("keys.change", KeyChange, NOTHING)
# The argument names who is about to lock or change the keys, if any; no other may for a while.
ASK_STANDING = Call("trust.standing", bytes, Standing)
LIST_ABSENT = Call("trust.absent", NOTHING, tuple[str, ...])
AWAIT_ENTRY = Call("trust.await", EntryStamp, bool)
PING = Call("doctor.ping", NOTHING, NOTHING)
DIAL_BACK = Call("doctor.dial_back", NOTHING, bool)
GET_PLAN = Call("plan.get", NOTHING, PackedPlan)

# To the planner.
COMMAND_PLANNER = Call("plan.ask", PlanCommand, PlanOutcome)
WAKE_NODE = Call("plan.wake", Wake, NOTHING)
REPLAN = Call("plan.replan", Replan, Replanned)

# From the planner. The demand stays packed, as only the planner's child process reads it.
REPORT_DEMAND = Call("plan.demand", NOTHING, bytes)
MOVE_LANE = Call("plan.move-lane", MoveLane, NOTHING)
PRESTART = Call("plan.prestart", Prestart, NOTHING)
STEER = Call("plan.steer", Steer, NOTHING)
AWAIT_WRITES = Call("plan.await", Stamps, NOTHING)
