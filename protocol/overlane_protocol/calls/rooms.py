"""Finding, claiming and entering rooms."""

from typing import Annotated, NamedTuple

from pydantic import Field, NonNegativeInt

from overlane_protocol.calls.lanes import Amount, LaneOpening, ReservationRequest


class RoomId(NamedTuple):
    """Names the lanes that must meet in one instance."""

    service: str
    name: Annotated[str, Field(max_length=256)]
    of_client: bool = False  # they are one IP address's, under `affinity: client`


class RoomClaim(NamedTuple):
    """A host's bid to open a room."""

    room: RoomId
    lanes: NonNegativeInt  # that are expected in it


class RoomReservation(NamedTuple):
    """What an ingress asks of the host, for a lane in a room."""

    request: ReservationRequest
    claim: RoomClaim
    may_open: bool  # if the host lacks the room
    start_first: bool  # another host still serves it, so claim it only once the instance is ready

    @property
    def service(self) -> str:
        return self.request.service


class RoomLaneOpening(NamedTuple):
    """The same, for a client that has named a room or other ingresses."""

    opening: LaneOpening
    room: str  # empty for none
    near: tuple[str, ...]


class RoomContest(NamedTuple):
    """Tells a room's host that another has claimed it."""

    room: RoomId
    lanes: NonNegativeInt  # that the other expects
    lost: bool  # the other holds it too, and stays


class RoomMembers(NamedTuple):
    """Who is in a room."""

    room: RoomId
    ingresses: tuple[str, ...]
    lanes: NonNegativeInt
    may_leave: bool  # its host drains, and would let it go now


class RoomLocation(NamedTuple):
    """Where an ingress has its lanes of a room."""

    room: RoomId
    host: str


class RoomReport(NamedTuple):
    """A room as its host has it."""

    room: RoomId
    ingresses: tuple[str, ...]
    lanes: NonNegativeInt
    age_s: Amount
    instance: NonNegativeInt  # its number on the host, or 0 until the first lane is granted


class RoomList(NamedTuple):
    """A host's rooms."""

    servers: NonNegativeInt  # a checksum of those that it sees, which decide who arbitrates what
    rooms: tuple[RoomReport, ...]
