"""Every call that one agent can make to another, with the types of its arguments and result.

Those types are in this package's modules, by subject. A named tuple travels as a msgpack array,
and a model or a typed dictionary as a map. A later release may append fields or add keys, and this
one ignores them.
"""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from overlane_protocol.calls import instances, keys, lanes, plans, rooms

A = TypeVar("A")
R = TypeVar("R")

NOTHING = type(None)


@dataclass(frozen=True)
class Call(Generic[A, R]):
    """One row of the table at the end of this file."""

    name: str
    arguments: type[A]
    result: type[R]
    cancellable: bool = False  # it may wait long, and its handler can stop half way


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


# From an ingress to the nodes of a lane's path. Renewing answers with the ids that are not held.
RESERVE = Call("reserve", lanes.ReservationRequest, NOTHING, cancellable=True)
RENEW = Call("renew", tuple[str, ...], tuple[str, ...])
RELEASE = Call("release", lanes.Release, NOTHING)
ASSIGN_CHANNEL = Call("channel.assign", lanes.ChannelAssignment, NOTHING)
REPORT_LEASE_DEMAND = Call("lease.offered", tuple[lanes.LeaseDemand, ...], NOTHING)

# To an ingress.
REVOKE = Call("revoke", lanes.Revocation, NOTHING)
OPEN_LANE = Call("lane.open", lanes.LaneOpening, lanes.LaneAnswer, cancellable=True)
ACT_ON_LANE = Call("lane.act", lanes.LaneAction, lanes.LaneAnswer)
REPORT_INGRESS = Call("overview", NOTHING, lanes.IngressReport)

# Rooms. An arbiter answers with the name of the room's host, which is empty if it has none.
FIND_ROOM = Call("room.find", rooms.RoomId, str)
CLAIM_ROOM = Call("room.claim", rooms.RoomClaim, str)
RESERVE_IN_ROOM = Call("room.reserve", rooms.RoomReservation, NOTHING, cancellable=True)
CONTEST_ROOM = Call("room.contest", rooms.RoomContest, bool)  # whether the host keeps it
LIST_ROOMS = Call(
    "room.list", bool, rooms.RoomList
)  # those that the caller arbitrates, or else all
LOCATE_ROOMS = Call("room.locate", tuple[rooms.RoomId, ...], tuple[rooms.RoomLocation, ...])
NOTE_ROOM_MEMBERS = Call("room.members", tuple[rooms.RoomMembers, ...], NOTHING)
OPEN_ROOM_LANE = Call("room.open", rooms.RoomLaneOpening, lanes.LaneAnswer, cancellable=True)

# To any member.
CANCEL = Call("cancel", Cancellation, NOTHING)
PERMIT_START = Call("permit", str, NOTHING)  # of the named service, under its `max_instances`
PERMIT_ANOTHER = Call("permit.another", instances.StartRequest, NOTHING)
PERMIT_CANARY = Call("permit.canary", instances.CanaryRequest, bool)
IS_PORT_CLOSED = Call("member.refuses", str, bool)  # of the named member
TAIL_LOG = Call("logs", instances.LogQuery, tuple[instances.LogEntry, ...])
TAIL_INSTANCE_LOGS = Call(
    "logs.instances", instances.InstanceLogQuery, tuple[instances.InstanceLogEntry, ...]
)
LIST_KEYS = Call("keys.list", NOTHING, keys.KeyIds)
CHANGE_KEY = Call("keys.change", keys.KeyChange, NOTHING)
# The argument names who is about to lock or change the keys, if any; no other may for a while.
ASK_STANDING = Call("trust.standing", bytes, keys.Standing)
LIST_ABSENT = Call("trust.absent", NOTHING, tuple[str, ...])
AWAIT_ENTRY = Call("trust.await", keys.EntryStamp, bool)
PING = Call("doctor.ping", NOTHING, NOTHING)
DIAL_BACK = Call("doctor.dial_back", NOTHING, bool)
GET_PLAN = Call("plan.get", NOTHING, plans.PackedPlan)

# To the planner.
COMMAND_PLANNER = Call("plan.ask", plans.PlanCommand, plans.PlanOutcome)
WAKE_NODE = Call("plan.wake", plans.Wake, NOTHING)
REPLAN = Call("plan.replan", plans.Replan, plans.Replanned)

# From the planner. The demand stays packed, as only the planner's child process reads it.
REPORT_DEMAND = Call("plan.demand", NOTHING, bytes)
MOVE_LANE = Call("plan.move-lane", plans.MoveLane, NOTHING)
PRESTART = Call("plan.prestart", plans.Prestart, NOTHING)
STEER = Call("plan.steer", plans.Steer, NOTHING)
AWAIT_WRITES = Call("plan.await", plans.Stamps, NOTHING)
