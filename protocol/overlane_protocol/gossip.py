"""Membership, link measurement and replication, put together for one node."""

import math
from collections import Counter
from collections.abc import Iterable
from random import Random

from overlane_protocol import codec, link
from overlane_protocol import messages as m
from overlane_protocol.backlog import Backlog
from overlane_protocol.disseminator import Disseminator
from overlane_protocol.envelope import ANYONE, Purpose, RejectedError, Sealer
from overlane_protocol.failure_detector import FailureDetector
from overlane_protocol.keyring import Keyring
from overlane_protocol.local_member import LocalMember
from overlane_protocol.pinger import Pinger
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue

TICK_S = 0.05  # while a member is in doubt: half of the shortest ping timeout
IDLE_TICK_S = 0.125  # waking up is most of an idle agent's work
STALL_S = 0.3  # over two idle ticks without a call: this process was not running
REPAIR_EVERY_S = 0.25  # while a change spreads, every ping's summary differs
RETRY_DEAD_S = 1.0  # one dead member each time, so that a partition heals at a constant cost
MAX_SKEW_MS = 1000  # a round trip blurs the measured offset, so a smaller one is not corrected
LINK_PUBLISH_BURST = 4  # saved up while quiet, as a start or a real change needs several


class Gossip:
    """Owns the parts of one node's gossip, and hands each message to the right one.

    Call `receive` for each datagram, and `tick` after the pause that the last tick returned. After
    any call, send what `flush` returns and act on `take_changes`.
    """

    def __init__(
        self, name: str, address: str, session: bytes, keyring: Keyring, random: Random, now: float
    ) -> None:
        self.replica = Replica(m.Member(name, session, 0, 0, m.Status.ALIVE, address))
        self.sealer = Sealer(keyring, session, Purpose.GOSSIP)
        self.rejected: Counter[str] = Counter()
        self._send_queue = queue = SendQueue(name, self.sealer, random)
        self.pinger = Pinger(self.replica, queue, random)
        self._disseminator = Disseminator(self.replica, self.pinger.links, queue, random)
        self._backlog = Backlog(self.replica, self._disseminator, queue, random)
        self._detector = FailureDetector(
            self.replica, self.pinger, self._disseminator, queue, random
        )
        self.local_member = LocalMember(self.replica, self._detector, self._disseminator, queue)
        self._reassembler = codec.MessageReassembler()
        self._random = random
        self._ping_requesters: dict[str, set[m.Peer]] = {}
        self._published_links: link.Links = {}
        self._counter = 0
        self._started_at = now
        self._stalled_s = self._now = self._wall_ms = 0.0
        self._repair_at = self._retry_at = self._check_links_at = 0.0
        self._publish_links_at = -math.inf

    # From the agent

    def join(self, address: str) -> None:
        """Sends a join attempt, which the agent at that address answers with its member entry."""
        self._send_queue.send(m.Peer("", ANYONE, address))

    def publish(self, section: str, payload: bytes) -> None:
        if len(payload) > m.MAX_PAYLOAD_BYTES:
            raise ValueError(f"a record holds at most {m.MAX_PAYLOAD_BYTES} bytes")
        self._counter += 1
        me = self.replica.me
        record = m.Record(me.name, me.session, section, self._counter, payload)
        if self.replica.put_record(record):
            self._disseminator.broadcast(record)

    def stamp_entry(self, key: str, payload: bytes | None, wall_ms: float) -> m.Entry:
        """A catalog write stamped later than the entry it replaces. Store it, then `commit` it."""
        offset_ms = self.pinger.cluster_clock_offset_ms()
        stamp_ms = max(0, int(wall_ms + offset_ms if abs(offset_ms) > MAX_SKEW_MS else wall_ms))
        return self.replica.entries.stamp(key, payload, stamp_ms)

    def commit(self, entries: Iterable[m.Entry]) -> None:
        for entry in entries:
            if self.replica.entries.put(entry):
                self._backlog.broadcast(entry)

    def change_address(self, address: str) -> None:
        me = self.replica.me
        self.local_member.announce(me._replace(address=address, incarnation=me.incarnation + 1))

    def leave(self) -> None:
        self.local_member.announce(self.replica.me._replace(status=m.Status.LEFT))

    def flush(self) -> list[tuple[m.Peer, bytes]]:
        self._backlog.send_due(self._now)
        return self._send_queue.flush()

    def take_changes(self) -> list[m.Item]:
        """What is news. An entry that is no longer in the replica has been dropped."""
        changes = self.replica.changes.copy()
        self.replica.changes.clear()
        return changes

    # From the network and the clock

    def tick(self, now: float) -> float:
        """Returns the pause until the next tick."""
        now = self._advance_clock(now)
        if not self.replica.me.present:
            return IDLE_TICK_S
        self._disseminator.tick(now)
        self._detector.tick(now)
        self.local_member.tick(now)
        self._publish_links(now)
        self.replica.entries.drop_old_deletions()
        if now >= self._retry_at:
            self._retry_at = now + RETRY_DEAD_S
            self.sealer.retire_silent(now)
            for name in self._ping_requesters.keys() - self.replica.others.keys():
                del self._ping_requesters[name]
            dead = [x for x in self.replica.departed.values() if x.status is m.Status.DEAD]
            if dead:
                self._send_join_attempt(self._random.choice(dead))
        return TICK_S if self._detector.busy or self._backlog.busy else IDLE_TICK_S

    def receive(self, data: bytes, source: str, now: float, wall_ms: float) -> None:
        now, self._wall_ms = self._advance_clock(now), wall_ms
        try:
            session, for_me, body = self.sealer.open(data)
            name, messages = codec.split_body(body)
        except RejectedError as error:
            self.rejected[error.reason] += 1
            return
        if session == self.sealer.session:
            return
        sender = m.Peer(name, session, source)
        if for_me:
            for fields in messages:
                try:
                    self._handle(sender, codec.decode(fields), now)
                except RejectedError as error:
                    self.rejected[error.reason] += 1
            if (held := self.replica.others.get(name)) and held.session == session:
                self._detector.heard_from(name, now)
        else:
            # It may be a replay, so we ignore its messages and only say who is here.
            self._send_queue.send(sender, self.replica.me)
            self._send_entry_to_refute(sender)

    def _send_entry_to_refute(self, sender: m.Peer) -> None:
        """Sends back the entry held under the sender's name, if the sender should refute it."""
        held = self.replica.members.get(sender.name)
        if held and (held.session != sender.session or held.status is not m.Status.ALIVE):
            self._send_queue.send(sender, held)

    def _advance_clock(self, now: float) -> float:
        """Returns the time that this node has run, less stalls, which must time nobody out."""
        gap_s = now - self._started_at - self._stalled_s - self._now
        if gap_s > STALL_S:
            self._stalled_s += gap_s - STALL_S
            self._detector.health.worsen()
        self._now = now - self._started_at - self._stalled_s
        return self._now

    @property
    def _uptime_ms(self) -> int:
        return int((self._now + self._stalled_s) * 1000)

    def _handle(self, sender: m.Peer, message: m.Message, now: float) -> None:
        digest = self.replica.digest
        match message:
            case m.Ping():
                ack = m.Ack(message.sequence, self._uptime_ms, max(0, int(self._wall_ms)))
                self._send_queue.send(sender, ack)
                self._send_entry_to_refute(sender)
                if message.summary != digest.summary and now >= self._repair_at:
                    self._repair_at = now + REPAIR_EVERY_S
                    self._send_queue.send(sender, m.BucketHashes(digest.hashes()))
            case m.Ack():
                self._handle_ack(sender, message, now)
            case m.PingRequest():
                if message.name in self.replica.others:
                    self._ping_requesters.setdefault(message.name, set()).add(sender)
                    self.pinger.ping(message.name, now)
            case m.IndirectAck():
                self._handle_indirect_ack(message, now)
            case m.Suspect():
                self._handle_suspect(message, now)
            case m.Member():
                self._handle_member(sender, message, now)
            case m.Record():
                if message.section == link.SECTION:
                    link.links_in(message)  # rejects a bad one before it is stored
                if message.name != self.replica.name:
                    self.replica.put_record(message)
            case m.Entry():
                if deletion := self.replica.entries.receive(message, now):
                    self._send_queue.send(sender, deletion)
            case m.Forward():
                inner = codec.decode(codec.unpack(message.message))
                self._disseminator.deliver(message.names, inner, message.hops_left)
            case m.BucketHashes():
                for bucket in digest.unequal_buckets(message.hashes):
                    mine = digest.fingerprints(bucket)
                    self._send_queue.send(sender, m.BucketFingerprints(bucket, mine, True))
            case m.BucketFingerprints():
                self._handle_fingerprints(sender, message, now)
            case m.Fragment():
                if whole := self._reassembler.add(message):
                    self._handle(sender, codec.decode(codec.unpack(whole)), now)

    def _handle_fingerprints(
        self, sender: m.Peer, theirs: m.BucketFingerprints, now: float
    ) -> None:
        digest, bucket = self.replica.digest, theirs.bucket
        lacking, has_more = digest.compare(bucket, theirs.fingerprints)
        self._backlog.repair(sender, bucket, [x for x in lacking if isinstance(x, m.Entry)], now)
        if urgent := [item for item in lacking if not isinstance(item, m.Entry)]:
            self._send_queue.send(sender, *urgent)
        if has_more and theirs.wants_reply:
            mine = m.BucketFingerprints(bucket, digest.fingerprints(bucket), False)
            self._send_queue.send(sender, mine)

    def _handle_ack(self, sender: m.Peer, ack: m.Ack, now: float) -> None:
        self._detector.health.improve()
        self.pinger.record_ack(sender.name, ack, now, self._wall_ms)
        indirect_ack = m.IndirectAck(sender.name, sender.session, ack.uptime_ms)
        self._handle_indirect_ack(indirect_ack, now)
        if requesters := self._ping_requesters.pop(sender.name, None):
            self._send_queue.send_all(sorted(requesters), indirect_ack)

    def _handle_indirect_ack(self, ack: m.IndirectAck, now: float) -> None:
        if ack.name == self.replica.name:
            self.local_member.resolve_conflict(ack.session, older=ack.uptime_ms > self._uptime_ms)
        elif (held := self.replica.others.get(ack.name)) and held.session == ack.session:
            self._detector.heard_from(ack.name, now)

    def _handle_suspect(self, message: m.Suspect, now: float) -> None:
        me = self.replica.me
        if message.name != me.name:
            self._detector.apply_suspect(message, now)
        elif message.incarnation == me.incarnation:
            self.local_member.apply_update(me._replace(status=m.Status.SUSPECT))

    def _handle_member(self, sender: m.Peer, update: m.Member, now: float) -> None:
        me = self.replica.me
        if update.name == me.name:
            self.local_member.apply_update(update)
            if self.replica.me.supersedes(update):
                self._send_queue.send(sender, self.replica.me)
            return
        held = self.replica.members.get(update.name)
        if update.supersedes(held) if held else update.present:
            self._detector.apply_update(update, now)
            if update.present and not (held and held.present and held.session == update.session):
                self._send_own_state(sender, update)
        elif held and held != update and (held.present or update.present):
            if held.supersedes(update) or sender.session == update.session:
                self._send_queue.send(sender, held)
            if not held.present and sender.session != update.session:
                self._send_join_attempt(update)

    def _send_own_state(self, sender: m.Peer, member: m.Member) -> None:
        me = self.replica.me
        to = sender if sender.session == member.session else member.peer
        self._send_queue.send(to, me, *self.replica.records[me.name].values())
        if len(self.replica.others) == 1:
            self._send_queue.send(to, m.BucketHashes(self.replica.digest.hashes()))

    def _send_join_attempt(self, member: m.Member) -> None:
        self._send_queue.send(member.peer._replace(session=ANYONE))

    def _publish_links(self, now: float) -> None:
        """Each publication costs a datagram for every member, so large overlays publish less."""
        members = len(self.replica.others)
        if now < self._check_links_at:
            return
        self._check_links_at = now + max(0.2, members * 0.002)
        links = self.pinger.links_to_publish()
        changed = [
            name
            for name, new in links.items()
            if name not in self._published_links
            or (new.differs(old) if (old := self._published_links[name]) and new else new != old)
        ]
        urgent = any(
            name in self.pinger.watched or (links[name] is None and self._published_links.get(name))
            for name in changed
        )
        spacing_s = max(1.0, members * 0.1)
        if changed and (urgent or now >= self._publish_links_at):
            earliest = now - LINK_PUBLISH_BURST * spacing_s
            self._publish_links_at = min(max(self._publish_links_at, earliest), now) + spacing_s
            self._published_links = links
            self.publish(link.SECTION, link.encode_links(links))
