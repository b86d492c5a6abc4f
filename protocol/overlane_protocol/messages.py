"""The gossip messages. On the wire each is `[kind, *fields]`, and fields are only ever appended."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from overlane_protocol.address import numeric_address

MAX_PAYLOAD_BYTES = 256 * 1024  # an item goes to each member as one burst of datagrams
MAX_FRAGMENTS = 300  # enough for the largest payload

Name = Annotated[str, Field(min_length=1, max_length=255)]
Count = Annotated[int, Field(ge=0, lt=2**62)]
Session = Annotated[bytes, Field(min_length=8, max_length=8)]
Payload = Annotated[bytes, Field(max_length=MAX_PAYLOAD_BYTES)]
Proof = Annotated[bytes, Field(max_length=256)]  # in a locked overlay: who signed it, and how
Port = Annotated[int, Field(ge=0, lt=65536)]
OptionalAddress = Annotated[str, AfterValidator(lambda text: text and numeric_address(text))]


class Status(IntEnum):
    """Within one incarnation, a later status overrides an earlier one."""

    ALIVE = 0
    SUSPECT = 1
    DEAD = 2
    LEFT = 3


class Peer(NamedTuple):
    """A peer is the recipient of a datagram: one session of one agent."""

    name: str
    session: bytes
    address: str

    @property
    def id(self) -> tuple[str, bytes]:
        """What stays the same at any address."""
        return self.name, self.session


class Member(NamedTuple):
    """A node's entry in the member list, which serves as SWIM's alive and confirm messages."""

    name: Name
    session: Session
    generation: Count  # raised by a new session to take the name over from an old one
    incarnation: Count  # raised by the member to refute a suspicion
    status: Status
    address: Annotated[str, AfterValidator(numeric_address)]
    proof: Proof = b""

    @property
    def present(self) -> bool:
        return self.status <= Status.SUSPECT

    @property
    def peer(self) -> Peer:
        return Peer(self.name, self.session, self.address)

    def supersedes(self, held: "Member") -> bool:
        if bool(self.proof) != bool(held.proof):
            return bool(self.proof)
        if self.session != held.session:
            return self.generation > held.generation
        mine = self.generation, self.incarnation, self.status
        return mine > (held.generation, held.incarnation, held.status)


class Record(NamedTuple):
    """One section of what a member says about itself. Only that member writes it."""

    name: Name
    session: Session
    section: Name
    counter: Count
    payload: Payload
    proof: Proof = b""

    def supersedes(self, held: "Record") -> bool:
        return (bool(self.proof), self.counter) > (bool(held.proof), held.counter)


class Entry(NamedTuple):
    """A catalog entry. The greatest (stamp, writer) wins."""

    key: Name
    stamp_ms: Count
    writer: Name  # followed by serials, since revision 3
    payload: Payload | None  # None is the tombstone of a deleted entry
    proof: Proof = b""

    @property
    def version(self) -> tuple[int, str, bytes, bytes]:
        # The payload breaks the tie left by a writer that lost its disk and reused a stamp.
        return self.stamp_ms, self.writer, self.payload or b"", self.proof


class Ping(NamedTuple):
    """Checks that a member is alive, and times the link to it."""

    sequence: Count
    summary: Count  # of the sender's digest: a difference starts a repair


class Ack(NamedTuple):
    """Answers a ping. The uptime settles a name conflict, and the clock shows skew."""

    sequence: Count
    uptime_ms: Count
    wall_ms: Count
    seen_at: OptionalAddress | None = None  # the ping's source, if proved; "" for the local address


class PingRequest(NamedTuple):
    """SWIM's ping-req asks the recipient to ping this member for the sender."""

    name: Name


class IndirectAck(NamedTuple):
    """Answers a ping request, once the member has answered."""

    name: Name
    session: Session
    uptime_ms: Count


class Suspect(NamedTuple):
    """Says that a node's own pings of this member failed, directly and through others."""

    name: Name
    incarnation: Count
    suspected_by: Name


class Forward(NamedTuple):
    """Asks the recipient to pass a message on to members that the sender cannot reach."""

    names: Annotated[tuple[Name, ...], Field(max_length=64)]
    hops_left: Annotated[int, Field(ge=0, le=16)]
    message: Payload


class BucketHashes(NamedTuple):
    """Starts a repair with the hash of each bucket of the sender's digest."""

    hashes: Payload


class BucketFingerprints(NamedTuple):
    """Lists what the sender has in one bucket, so that the recipient sends what is missing."""

    bucket: Count
    fingerprints: Payload
    wants_reply: bool


class Fragment(NamedTuple):
    """Carries part of a message that is too large for one datagram."""

    message_hash: Session  # so that a resend fills the gaps of an earlier try
    position: Count
    total: Annotated[int, Field(ge=1, le=MAX_FRAGMENTS)]
    data: Annotated[bytes, Field(max_length=1200)]


class PunchRequest(NamedTuple):
    """Comes by `Forward`, and asks the recipient to send toward the named member now."""

    name: Name


class DialRequest(NamedTuple):
    """Asks for a TCP connection: to the sender's own port, or by simultaneous open to this one."""

    token: Count
    port: Port


class DialAnswer(NamedTuple):
    """Gives the outside port from which the sender dials, in a simultaneous open."""

    token: Count
    port: Port


class Introduction(NamedTuple):
    """Lets a node of a locked overlay derive the key that it shares with the sender."""

    member: Member
    certificate: Entry
    operators_rank: Count  # a receiver that knows of later changes sends them


class Refusal(NamedTuple):
    """Says why an introduction was turned away."""

    reason: Name
    may_pass: bool


class LockNotice(NamedTuple):
    """Tells a node that uses the cluster key of the lock, with its certificate if it has one."""

    operators: Entry
    certificate: Entry | None


Item = Member | Record | Entry
_Detection = Ping | Ack | PingRequest | IndirectAck | Suspect
_Traversal = PunchRequest | DialRequest | DialAnswer  # since revision 4
_Trust = Introduction | Refusal | LockNotice  # since revision 5
_Repair = BucketHashes | BucketFingerprints
Message = Item | _Detection | _Traversal | _Trust | _Repair | Forward | Fragment
# The recipient of any other would take it for the forwarder's own word.
Forwardable = Item | Suspect | PunchRequest | LockNotice

KINDS: dict[int, type[Message]] = {
    1: Ping,
    2: Ack,
    3: PingRequest,
    4: IndirectAck,
    5: Suspect,
    6: Member,
    7: Record,
    8: Entry,
    9: Forward,
    10: BucketHashes,
    11: BucketFingerprints,
    12: Fragment,
    13: PunchRequest,
    14: DialRequest,
    15: DialAnswer,
    16: Introduction,
    17: Refusal,
    18: LockNotice,
}
