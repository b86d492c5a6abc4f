"""The gossip messages. On the wire each is `[kind, *fields]`, and fields are only ever appended."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from overlane_protocol.address import numeric_address

MAX_PAYLOAD_BYTES = 256 * 1024
MAX_FRAGMENTS = 300

Name = Annotated[str, Field(min_length=1, max_length=255)]
Count = Annotated[int, Field(ge=0, lt=2**62)]
Session = Annotated[bytes, Field(min_length=8, max_length=8)]
Payload = Annotated[bytes, Field(max_length=MAX_PAYLOAD_BYTES)]


class Status(IntEnum):
    """Within one incarnation, a later status overrides an earlier one."""

    ALIVE = 0
    SUSPECT = 1
    DEAD = 2
    LEFT = 3


class Peer(NamedTuple):
    """Where to send: one run of one agent."""

    name: str
    session: bytes
    address: str


class Member(NamedTuple):
    name: Name
    session: Session
    generation: Count  # raised by a new run to take the name over from an old one
    incarnation: Count  # raised by the member to refute a rumour
    status: Status
    address: Annotated[str, AfterValidator(numeric_address)]

    @property
    def present(self) -> bool:
        return self.status <= Status.SUSPECT

    @property
    def peer(self) -> Peer:
        return Peer(self.name, self.session, self.address)

    def supersedes(self, held: "Member") -> bool:
        if self.session != held.session:
            return self.generation > held.generation
        return self[2:5] > held[2:5]


class Record(NamedTuple):
    """One section of what a member says about itself. Only that member writes it."""

    name: Name
    session: Session
    section: Name
    counter: Count
    payload: Payload


class Entry(NamedTuple):
    """A catalog entry. Any node writes it, and the greatest (stamp, writer) wins."""

    key: Name
    stamp_ms: Count
    writer: Name
    payload: Payload | None  # None remembers a deletion

    @property
    def version(self) -> tuple[int, str, bytes]:
        # The payload breaks the tie left by a writer that lost its disk and reused a stamp.
        return self.stamp_ms, self.writer, self.payload or b""


class Ping(NamedTuple):
    sequence: Count
    summary: Count  # of the sender's digest: a difference starts a repair


class Ack(NamedTuple):
    sequence: Count
    uptime_ms: Count
    wall_ms: Count


class Ask(NamedTuple):
    """SWIM's indirect probe: ping this member for me."""

    name: Name


class Vouch(NamedTuple):
    """The answer to an Ask, once the member has answered."""

    name: Name
    session: Session
    uptime_ms: Count


class Accuse(NamedTuple):
    """The accuser's own probes of this member failed."""

    name: Name
    incarnation: Count
    accuser: Name


class Onward(NamedTuple):
    """Pass this message on to members that the sender cannot reach."""

    names: Annotated[tuple[Name, ...], Field(max_length=64)]
    hops_left: Annotated[int, Field(ge=0, le=16)]
    message: Payload


class Buckets(NamedTuple):
    hashes: Payload


class Holdings(NamedTuple):
    bucket: Count
    fingerprints: Payload
    wants_reply: bool


class Fragment(NamedTuple):
    whole: Session  # a hash of the message, so that a resend fills the gaps of an earlier try
    position: Count
    total: Annotated[int, Field(ge=1, le=MAX_FRAGMENTS)]
    data: Annotated[bytes, Field(max_length=1200)]


Item = Member | Record | Entry
Message = Item | Ping | Ack | Ask | Vouch | Accuse | Onward | Buckets | Holdings | Fragment

KINDS: dict[int, type[Message]] = {
    1: Ping,
    2: Ack,
    3: Ask,
    4: Vouch,
    5: Accuse,
    6: Member,
    7: Record,
    8: Entry,
    9: Onward,
    10: Buckets,
    11: Holdings,
    12: Fragment,
}
