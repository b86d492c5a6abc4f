"""This node's own member entry, and its record.

Another session under our name is either this node before a restart or a second live agent, so we
ping it. If it is silent we take the name with a higher generation. If not, the older one keeps it.
"""

from overlane_protocol.disseminator import Disseminator
from overlane_protocol.failure_detector import FailureDetector
from overlane_protocol.messages import MAX_PAYLOAD_BYTES, Member, Ping, Record, Status
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue
from overlane_protocol.trust.credentials import Credentials

CONFLICT_PINGS = 6  # so that loss does not hide a live agent; more would delay a restart
CONFLICT_PING_GAP_S = 0.25  # about the longest round trip between continents


class LocalMember:
    """Announces this node, refutes suspicions of it, and resolves conflicts over its name."""

    def __init__(
        self,
        replica: Replica,
        detector: FailureDetector,
        disseminator: Disseminator,
        send_queue: SendQueue,
        credentials: Credentials,
    ) -> None:
        self.conflicting: Member | None = None  # another session under this name, being pinged
        self.lost_to: Member | None = None  # the older session that keeps the name
        self._replica = replica
        self._detector = detector
        self._disseminator = disseminator
        self._send_queue = send_queue
        self._credentials = credentials
        self._counter = 0
        self._pings_left = 0
        self._next_ping_at = 0.0

    def apply_update(self, update: Member) -> None:
        me = self._replica.me
        if not me.present or self.lost_to:
            return
        if update.session == me.session:
            if update.supersedes(me):
                self._detector.health.worsen()
                self.announce(me._replace(incarnation=update.incarnation + 1))
        elif update.generation >= me.generation:
            if not update.present or update.address == me.address:
                self._take_over_name(update)
            else:
                if self.conflicting is None:
                    self._pings_left = CONFLICT_PINGS
                self.conflicting = update

    def resolve_conflict(self, session: bytes, older: bool) -> None:
        """A session under our name has just answered a ping."""
        if self.conflicting is None or self.conflicting.session != session:
            return
        if older:
            self.lost_to, self.conflicting = self.conflicting, None
        else:
            self._take_over_name(self.conflicting)

    def tick(self, now: float) -> None:
        if self.conflicting is None or now < self._next_ping_at:
            return
        if not self._pings_left:
            self._take_over_name(self.conflicting)
            return
        self._pings_left -= 1
        self._next_ping_at = now + CONFLICT_PING_GAP_S
        self._send_queue.send(self.conflicting.peer, Ping(0, self._replica.digest.summary))
        self._detector.send_ping_requests(self.conflicting.name)

    def announce(self, me: Member) -> None:
        self._replica.put_member(me := self._credentials.sign_member(me))
        self._disseminator.broadcast(me)

    def sign_again(self) -> None:
        """Announces all that this node has said, now that it must be signed."""
        self.conflicting = None
        self.announce(self._replica.me)
        for record in list(self._replica.records[self._replica.name].values()):
            self.publish(record.section, record.payload)

    def publish(self, section: str, payload: bytes) -> None:
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise ValueError(f"a record holds at most {MAX_PAYLOAD_BYTES} bytes")
        self._counter += 1
        me = self._replica.me
        record = Record(me.name, me.session, section, self._counter, payload)
        if self._replica.put_record(record := self._credentials.sign_record(record)):
            self._disseminator.broadcast(record)

    def _take_over_name(self, former: Member) -> None:
        self.conflicting = None
        me = self._replica.me
        generation = max(me.generation, former.generation + 1)
        self.announce(me._replace(generation=generation, status=Status.ALIVE))
        for record in self._replica.records[me.name].values():
            self._disseminator.broadcast(record)
