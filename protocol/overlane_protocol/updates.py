"""Takes in what peers say of members, records and the catalog, as far as it is to be believed."""

from collections.abc import Callable

from overlane_protocol import link, reach
from overlane_protocol import messages as m
from overlane_protocol.clock import Clock
from overlane_protocol.disseminator import Disseminator
from overlane_protocol.failure_detector import FailureDetector
from overlane_protocol.local_member import LocalMember
from overlane_protocol.replica import Replica
from overlane_protocol.traversal import Traversal
from overlane_protocol.trust.credentials import Credentials


class Updates:
    """Stores each item that is news, and answers a peer that is behind."""

    def __init__(
        self,
        replica: Replica,
        credentials: Credentials,
        local_member: LocalMember,
        detector: FailureDetector,
        disseminator: Disseminator,
        traversal: Traversal,
        clock: Clock,
        join: Callable[[m.Peer], None],
    ) -> None:
        self._replica = replica
        self._credentials = credentials
        self._local_member = local_member
        self._detector = detector
        self._disseminator = disseminator
        self._traversal = traversal
        self._clock = clock
        self._join = join

    def take_member(self, sender: m.Peer, update: m.Member, now: float) -> None:
        if not self._credentials.accepts_member(update):
            return
        if update.name == self._replica.name:
            self._local_member.apply_update(update)
            if self._replica.me.supersedes(update):
                self._traversal.answer(sender, self._replica.me)
            return
        held = self._replica.members.get(update.name)
        if update.supersedes(held) if held else update.present:
            self._detector.apply_update(update, now)
            # One that has just locked ignored whatever was signed until then.
            known = held and held.present and held.session == update.session
            just_locked = held and bool(held.proof) != bool(update.proof)
            if update.present and (just_locked or not known):
                self._greet(update.name)
        elif held and held != update and (held.present or update.present):
            if held.supersedes(update) or sender.session == update.session:
                self._traversal.answer(sender, held)
            if not held.present and sender.session != update.session:
                self._join(update.peer)

    def take_suspect(self, message: m.Suspect, now: float) -> None:
        me = self._replica.me
        if message.name != me.name:
            self._detector.apply_suspect(message, now)
        elif message.incarnation == me.incarnation:
            self._local_member.apply_update(me._replace(status=m.Status.SUSPECT))

    def take_indirect_ack(self, ack: m.IndirectAck, now: float) -> None:
        if ack.name == self._replica.name:
            older = ack.uptime_ms > self._clock.uptime_ms
            self._local_member.resolve_conflict(ack.session, older=older)
        elif self._replica.is_present(ack.name, ack.session):
            self._detector.heard_from(ack.name, now)

    def take_record(self, record: m.Record, now: float) -> None:
        """A section that gossip itself reads is decoded first, so that a bad one is not stored."""
        if record.section == link.SECTION:
            link.links_in(record)
        news = reach.decode_reach(record.payload) if record.section == reach.SECTION else None
        if record.name == self._replica.name or not self._replica.is_news(record):
            return
        if self._credentials.accepts_record(record):
            self._replica.put_record(record)
            if news:
                self._traversal.reach_changed(record.name, news, now)

    def take_entry(self, entry: m.Entry, now: float) -> m.Entry | None:
        """If it was deleted long ago, returns a deletion for its sender."""
        if catalog := self._credentials.catalog:
            catalog.put(entry, self._clock)
        elif not entry.proof:
            return self._replica.entries.receive(entry, now)
        return None

    def ask_to_refute(self, sender: m.Peer) -> None:
        """Sends back the entry held under the sender's name, unless it has that session alive."""
        held = self._replica.members.get(sender.name)
        if held and (held.session != sender.session or held.status is not m.Status.ALIVE):
            self._traversal.answer(sender, held)

    def _greet(self, name: str) -> None:
        if self._credentials.admitted and (certificate := self._credentials.certificate):
            self._disseminator.deliver([name], certificate)
        self._disseminator.deliver([name], self._replica.me)
        for record in self._replica.records[self._replica.name].values():
            self._disseminator.deliver([name], record)
