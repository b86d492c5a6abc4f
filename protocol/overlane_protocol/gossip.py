"""Membership, link measurement and replication, put together for one node."""

from collections import Counter
from collections.abc import Iterable
from random import Random

from overlane_protocol import codec
from overlane_protocol import messages as m
from overlane_protocol.anti_entropy import AntiEntropy
from overlane_protocol.backlog import Backlog
from overlane_protocol.clock import Clock
from overlane_protocol.disseminator import Disseminator
from overlane_protocol.envelope import ANYONE, Purpose, RejectedError, Sealer, UnknownKeyError
from overlane_protocol.events import Event, Moved, Signal
from overlane_protocol.failure_detector import FailureDetector
from overlane_protocol.local_member import LocalMember
from overlane_protocol.own_address import OwnAddress
from overlane_protocol.pinger import Pinger
from overlane_protocol.publisher import Publisher
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue
from overlane_protocol.tcp_checks import TcpChecks
from overlane_protocol.traversal import Traversal
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.introductions import Introductions
from overlane_protocol.trust.keychain import Keychain
from overlane_protocol.trust.lock import Lock
from overlane_protocol.trust.signing import SigningKey
from overlane_protocol.updates import Updates

TICK_S = 0.05  # while a member is in doubt: half of the shortest ping timeout
IDLE_TICK_S = 0.125  # waking up is most of an idle agent's work
RETRY_DEAD_S = 1.0  # one dead member each time, so that a partition heals at a constant cost


class Gossip:
    """Owns the parts of one node's gossip, and hands each message to the right one.

    Call `receive` for each datagram, and `tick` after the pause that the last tick returned. After
    any call, send what `flush` returns and act on `take_changes` and `take_events`.
    """

    def __init__(
        self,
        keychain: Keychain,
        address: str,
        random: Random,
        now: float,
        *,
        advertised: bool = False,
    ) -> None:
        name, session = keychain.name, keychain.session
        self.keychain = keychain
        self.replica = replica = Replica(m.Member(name, session, 0, 0, m.Status.ALIVE, address))
        self.sealer = Sealer(keychain, session, Purpose.GOSSIP)
        self.credentials = credentials = Credentials(keychain, replica)
        self.rejected: Counter[str] = Counter()
        self.own_address = own = OwnAddress(address, advertised=advertised)
        self.tcp_checks = checks = TcpChecks()
        self._events: list[Event] = []
        self._send_queue = queue = SendQueue(name, self.sealer, random)
        self.traversal = traversal = Traversal(replica, own, queue, random)
        self.pinger = pinger = Pinger(replica, traversal, random)
        self.clock = clock = Clock(now, pinger.cluster_clock_offset_ms)
        self._disseminator = spread = Disseminator(replica, pinger.links, traversal, queue, random)
        self._backlog = Backlog(replica, spread, queue, random)
        self._anti_entropy = AntiEntropy(replica.digest, self._backlog, queue)
        self._detector = detector = FailureDetector(replica, pinger, spread, traversal, random)
        self.local_member = local = LocalMember(replica, detector, spread, queue, credentials)
        self.publisher = Publisher(replica, local, own, traversal, pinger, checks)
        self._introductions = Introductions(credentials, replica, self.sealer, clock, random)
        parts = replica, credentials, local, detector, spread, traversal
        self._updates = Updates(*parts, clock, self._send_join_attempt)
        self.lock = Lock(*parts, self._introductions, self._backlog, self._events, random)
        self._reassembler = codec.MessageReassembler()
        self._random = random
        self._ping_requesters: dict[str, set[m.Peer]] = {}
        self._retry_at = 0.0

    @property
    def now(self) -> float:
        return self.clock.now

    @property
    def why_out(self) -> str | None:
        """Why this node cannot be a member, and should stop."""
        if first := self.local_member.lost_to:
            return (
                f"The name {first.name!r} belongs to the agent at {first.address}; choose another."
            )
        return self.lock.why_out

    # From the agent

    def join(self, address: str) -> None:
        """Sends a join attempt, which the agent at that address answers with its member entry."""
        self._send_join_attempt(m.Peer("", ANYONE, address))

    def publish(self, section: str, payload: bytes) -> None:
        self.local_member.publish(section, payload)

    def stamp_entry(
        self, key: str, payload: bytes | None, wall_ms: float, signer: SigningKey | None = None
    ) -> m.Entry:
        """A catalog write stamped later than the entry it replaces. Store it, then `commit` it."""
        clock_ms = self.clock.cluster_ms(wall_ms)
        if signer and (catalog := self.credentials.catalog):
            return catalog.stamp(key, payload, clock_ms, self.replica.name, signer)
        return self.replica.entries.stamp(key, payload, clock_ms)

    def commit(self, entries: Iterable[m.Entry]) -> list[m.Entry]:
        """Returns those that a locked overlay does not allow."""
        rejected = self.lock.commit(entries)
        self.lock.follow()
        return rejected

    def change_address(self, address: str) -> None:
        """The address of this node's interface, or the one that its config advertises."""
        self.own_address.change_local(address)
        self.publisher.announce_address()
        self._reconnect(list(self.traversal.peers))

    def leave(self) -> None:
        self.local_member.announce(self.replica.me._replace(status=m.Status.LEFT))

    def flush(self) -> list[tuple[m.Peer, bytes]]:
        while self.traversal.changes:
            self._follow_address(*self.traversal.changes.pop(0))
        while self.traversal.punches:
            self._disseminator.request_punch(self.traversal.punches.pop())
        self._backlog.send_due(self.now)
        return self._introductions.flush(self._send_queue.recipients) + self._send_queue.flush()

    def take_changes(self) -> list[m.Item]:
        """What is news. An entry that is no longer in the replica has been dropped."""
        changes = self.replica.changes.copy()
        self.replica.changes.clear()
        return changes

    def take_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    # From the network and the clock

    def tick(self, now: float) -> float:
        """Returns the pause until the next tick."""
        now = self._advance_clock(now)
        if not self.replica.me.present:
            return IDLE_TICK_S
        for part in self._disseminator, self.traversal, self._detector, self.local_member:
            part.tick(now)
        self.publisher.tick(now)
        self.lock.tick(now)
        if self.credentials.catalog is None:
            self.replica.entries.drop_old_deletions()
        if now >= self._retry_at:
            self._retry_at = now + RETRY_DEAD_S
            self.sealer.retire_silent(now)
            self.tcp_checks.keep_only(self.traversal.members)
            for name in self._ping_requesters.keys() - self.replica.others.keys():
                del self._ping_requesters[name]
            dead = [x for x in self.replica.departed.values() if x.status is m.Status.DEAD]
            if dead:
                self._send_join_attempt(self._random.choice(dead).peer)
        busy = self._detector.busy or self._backlog.busy or self.traversal.busy
        return TICK_S if busy else IDLE_TICK_S

    def receive(self, data: bytes, source: str, now: float, wall_ms: float) -> None:
        now, self.clock.wall_ms = self._advance_clock(now), wall_ms
        try:
            self._open(data, source, now)
        except RejectedError as error:
            self.rejected[error.reason] += 1
        self.lock.follow()

    def _open(self, data: bytes, source: str, now: float) -> None:
        try:
            session, for_me, body, key = self.sealer.open(data)
        except UnknownKeyError:
            if sender := self._introductions.receive(data, source, now):
                self.lock.follow()
                self._answer_join(sender, now)
            return
        name, messages = codec.split_body(body)
        sender = m.Peer(name, session, source)
        if not key.speaks_for(name):
            raise RejectedError("unauthorised")
        if session == self.sealer.session:
            return
        if key.peer:
            self.keychain.confirm(session)
        if not for_me:
            self._answer_join(sender, now)
            return
        self.traversal.heard(sender, now)
        for fields in messages:
            try:
                self._handle(sender, codec.decode(fields), now)
            except RejectedError as error:
                self.rejected[error.reason] += 1
        # To a node that is locked out, only an ack shows life.
        if self.replica.is_present(*sender.id) and not self.lock.locked_out:
            self._detector.heard_from(name, now)

    def _answer_join(self, sender: m.Peer, now: float) -> None:
        """It may be a replay, so we ignore its messages and only say who is here."""
        self.traversal.heard(sender, now)
        self.traversal.answer(sender, self.replica.me)
        self._updates.ask_to_refute(sender)

    def _advance_clock(self, now: float) -> float:
        if self.clock.advance(now):
            self._detector.health.worsen()
        return self.now

    def _handle(self, sender: m.Peer, message: m.Message, now: float) -> None:
        back = self.traversal.return_path(sender)  # None until an address of it is proved
        match message:
            case m.Ping():
                clocks = self.clock.uptime_ms, max(0, int(self.clock.wall_ms))
                ack = m.Ack(message.sequence, *clocks, self.traversal.seen_at(sender))
                self.traversal.answer(sender, ack)
                self._updates.ask_to_refute(sender)
                if back:
                    self._anti_entropy.compare_summary(back, message.summary, now)
            case m.Ack():
                self._handle_ack(sender, message, now)
            case m.PingRequest() if back and message.name in self.replica.others:
                self._ping_requesters.setdefault(message.name, set()).add(back)
                self.pinger.ping(message.name, now)
            case m.IndirectAck():
                # Once locked, a third's word must not end this node.
                if message.name != self.replica.name or not self.credentials.catalog:
                    self._updates.take_indirect_ack(message, now)
            case m.Suspect():
                self._updates.take_suspect(message, now)
            case m.Member():
                self._updates.take_member(sender, message, now)
            case m.Record():
                self._updates.take_record(message, now)
            case m.Entry():
                if (deletion := self._updates.take_entry(message, now)) and back:
                    self._send_queue.send(back, deletion)
                self.lock.follow()
            case m.Forward():
                self._disseminator.pass_on(message)
            case m.BucketHashes() if back:
                self._anti_entropy.compare_hashes(back, message)
            case m.BucketFingerprints() if back:
                self._anti_entropy.compare_fingerprints(back, message, now)
            case m.Fragment():
                if whole := self._reassembler.add(message):
                    self._handle(sender, codec.decode(codec.unpack(whole)), now)
            case m.PunchRequest():
                self.traversal.punch(message.name, now)
            case m.DialRequest() | m.DialAnswer() if self.replica.is_present(*sender.id):
                self._events.append(Signal(sender.name, message))
            case m.LockNotice():
                self.lock.noticed(message)
                self.lock.follow()
            case m.Refusal():
                self.lock.refused(message)

    def _handle_ack(self, sender: m.Peer, ack: m.Ack, now: float) -> None:
        name = sender.name
        self._detector.health.improve()
        self.traversal.record_ack(sender, ack, now)
        answered = self.pinger.record_ack(name, ack, now, self.clock.wall_ms)
        if answered and self.replica.is_present(*sender.id):
            remote, own = self.traversal.members[name], self.own_address
            if due := self.tcp_checks.begin_if_due(remote, now):
                self._events.append(due)
            if ack.seen_at is not None:
                other_site = remote.at_another_site
                self._reconnect(own.record_report(name, ack.seen_at, other_site=other_site))
        indirect_ack = m.IndirectAck(name, sender.session, ack.uptime_ms)
        self._updates.take_indirect_ack(indirect_ack, now)
        if requesters := self._ping_requesters.pop(name, None):
            self._send_queue.send_all(sorted(requesters), indirect_ack)

    def _send_join_attempt(self, to: m.Peer) -> None:
        send = self._introductions.join if self.credentials.catalog else self._send_queue.send
        send(to._replace(session=ANYONE))

    def _follow_address(self, name: str, moved: bool) -> None:
        self.pinger.address_changed(name, self.now)
        self._disseminator.release(name)
        if moved:
            self._events.append(Moved(name))
        if len(self.replica.others) == 1 and (first := self.traversal.peers.get(name)):
            self._anti_entropy.begin(first)

    def _reconnect(self, names: list[str]) -> None:
        """This node's address has changed for them. A ping shows each the new one."""
        for name in names:
            self._events.append(Moved(name))
            self.pinger.address_changed(name, self.now)
