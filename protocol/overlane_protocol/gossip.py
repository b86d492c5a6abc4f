"""One node's gossip, whole.

Feed it `receive` for each datagram and `tick` when the last tick said. After any call, send what
`flush` returns and act on `take_changes`.
"""

import math
from collections import Counter
from collections.abc import Iterable
from random import Random

from overlane_protocol import codec, link
from overlane_protocol import messages as m
from overlane_protocol.detector import Detector
from overlane_protocol.envelope import ANYONE, Purpose, RejectedError, Sealer
from overlane_protocol.identity import Identity
from overlane_protocol.keyring import Keyring
from overlane_protocol.outbox import Datagram, Outbox
from overlane_protocol.replica import Replica

TICK_S = 0.05
IDLE_TICK_S = 0.125
STALL_S = 0.3
REPAIR_EVERY_S = 0.25
RETRY_DEPARTED_S = 1.0
MAX_SKEW_MS = 1000
LINK_BURST = 4


class Gossip:
    def __init__(
        self, name: str, address: str, session: bytes, keyring: Keyring, random: Random, now: float
    ) -> None:
        self.replica = Replica(m.Member(name, session, 0, 0, m.Status.ALIVE, address))
        self.sealer = Sealer(keyring, session, Purpose.GOSSIP)
        self.rejected: Counter[str] = Counter()
        self._outbox = Outbox(name, self.sealer, random)
        self._detector = Detector(self.replica, self._outbox, random)
        self.prober = self._detector.prober
        self.identity = Identity(self.replica, self._detector, self._outbox)
        self._spreader = self._detector.spreader
        self._assembler = codec.Assembler()
        self._random = random
        self._askers: dict[str, set[m.Peer]] = {}
        self._links: link.Links = {}
        self._counter = 0
        self._started_at = now
        self._stalled_s = self._now = self._wall_ms = 0.0
        self._repair_at = self._retry_at = self._review_at = 0.0
        self._links_at = -math.inf

    # What the agent asks for

    def hello(self, address: str) -> None:
        """Knocks at an address. Whoever is there answers with its entry, and the rest follows."""
        self._outbox.send(m.Peer("", ANYONE, address))

    def publish(self, section: str, payload: bytes) -> None:
        if len(payload) > m.MAX_PAYLOAD_BYTES:
            raise ValueError(f"a record holds at most {m.MAX_PAYLOAD_BYTES} bytes")
        self._counter += 1
        me = self.replica.me
        record = m.Record(me.name, me.session, section, self._counter, payload)
        if self.replica.put_record(record):
            self._spreader.broadcast(record)

    def draft(self, key: str, payload: bytes | None, wall_ms: float) -> m.Entry:
        """A catalog write that beats the entry it replaces. Store it, then `commit` it."""
        offset_ms = self.prober.cluster_clock_offset_ms()
        stamp_ms = max(0, int(wall_ms + offset_ms if abs(offset_ms) > MAX_SKEW_MS else wall_ms))
        if held := self.replica.catalog.get(key):
            stamp_ms = max(stamp_ms, held.stamp_ms + 1)
        return m.Entry(key, stamp_ms, self.replica.name, payload)

    def commit(self, entries: Iterable[m.Entry]) -> None:
        for entry in entries:
            if self.replica.put_entry(entry):
                self._spreader.broadcast(entry)

    def move(self, address: str) -> None:
        me = self.replica.me
        self.identity.announce(me._replace(address=address, incarnation=me.incarnation + 1))

    def leave(self) -> None:
        self.identity.announce(self.replica.me._replace(status=m.Status.LEFT))

    def flush(self) -> list[Datagram]:
        return self._outbox.flush()

    def take_changes(self) -> list[m.Item]:
        changes, self.replica.changes = self.replica.changes, []
        return changes

    # What the network and the clock bring

    def tick(self, now: float) -> float:
        """Returns the pause until the next tick. Waking up is most of an idle agent's work."""
        now = self._advance(now)
        if not self.replica.me.present:
            return IDLE_TICK_S
        self._detector.tick(now)
        self.identity.tick(now)
        self._publish_links(now)
        if now >= self._retry_at:
            self._retry_at = now + RETRY_DEPARTED_S
            self._askers = {n: a for n, a in self._askers.items() if n in self.replica.others}
            dead = [x for x in self.replica.departed.values() if x.status is m.Status.DEAD]
            if dead:
                self._knock(self._random.choice(dead))
        return TICK_S if self._detector.busy else IDLE_TICK_S

    def receive(self, data: bytes, source: str, now: float, wall_ms: float) -> None:
        now, self._wall_ms = self._advance(now), wall_ms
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
                self._detector.heard(name, now)
        else:
            # It may be a recording, so we believe none of it and only say who is here.
            self._outbox.send(sender, self.replica.me)
            self._correct(sender)

    def _correct(self, sender: m.Peer) -> None:
        """Tells a sender what we hold against its name, so that it can answer for itself."""
        held = self.replica.members.get(sender.name)
        if held and (held.session != sender.session or held.status is not m.Status.ALIVE):
            self._outbox.send(sender, held)

    def _advance(self, now: float) -> float:
        """The time that this node has been awake. While it was stalled, nobody else was late."""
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
                self._outbox.send(sender, ack)
                self._correct(sender)
                if message.summary != digest.summary and now >= self._repair_at:
                    self._repair_at = now + REPAIR_EVERY_S
                    self._outbox.send(sender, m.Buckets(digest.hashes()))
            case m.Ack():
                self._acked(sender, message, now)
            case m.Ask():
                if message.name in self.replica.others:
                    self._askers.setdefault(message.name, set()).add(sender)
                    self.prober.ping(message.name, now)
            case m.Vouch():
                self._sighted(message, now)
            case m.Accuse():
                self._accused(message, now)
            case m.Member():
                self._merge_member(sender, message, now)
            case m.Record():
                if message.section == link.SECTION:
                    link.decode_links(message.payload)
                if message.name != self.replica.name:
                    self.replica.put_record(message)
            case m.Entry():
                self.replica.put_entry(message)
            case m.Onward():
                inner = codec.decode(codec.unpack(message.message))
                self._spreader.deliver(message.names, inner, message.hops_left)
            case m.Buckets():
                for bucket in digest.unequal_buckets(message.hashes):
                    self._outbox.send(sender, m.Holdings(bucket, digest.fingerprints(bucket), True))
            case m.Holdings():
                lacking, has_more = digest.compare(message.bucket, message.fingerprints)
                if lacking:
                    self._outbox.send(sender, *lacking)
                if has_more and message.wants_reply:
                    mine = digest.fingerprints(message.bucket)
                    self._outbox.send(sender, m.Holdings(message.bucket, mine, False))
            case m.Fragment():
                if whole := self._assembler.add(message):
                    self._handle(sender, codec.decode(codec.unpack(whole)), now)

    def _acked(self, sender: m.Peer, ack: m.Ack, now: float) -> None:
        self._detector.health.improve()
        self.prober.acked(sender.name, ack, now, self._wall_ms)
        vouch = m.Vouch(sender.name, sender.session, ack.uptime_ms)
        self._sighted(vouch, now)
        if askers := self._askers.pop(sender.name, None):
            self._outbox.send_all(sorted(askers), vouch)

    def _sighted(self, vouch: m.Vouch, now: float) -> None:
        if vouch.name == self.replica.name:
            self.identity.sighted(vouch.session, older=vouch.uptime_ms > self._uptime_ms)
        elif (held := self.replica.others.get(vouch.name)) and held.session == vouch.session:
            self._detector.heard(vouch.name, now)

    def _accused(self, accusation: m.Accuse, now: float) -> None:
        me = self.replica.me
        if accusation.name != me.name:
            self._detector.accused(accusation, now)
        elif accusation.incarnation == me.incarnation:
            self.identity.rumoured(me._replace(status=m.Status.SUSPECT))

    def _merge_member(self, sender: m.Peer, rumour: m.Member, now: float) -> None:
        me = self.replica.me
        if rumour.name == me.name:
            self.identity.rumoured(rumour)
            if self.replica.me.supersedes(rumour):
                self._outbox.send(sender, self.replica.me)
            return
        held = self.replica.members.get(rumour.name)
        if rumour.supersedes(held) if held else rumour.present:
            self._detector.merge(rumour, now)
            if rumour.present and not (held and held.present and held.session == rumour.session):
                self._greet(sender, rumour)
        elif held and held != rumour and (held.present or rumour.present):
            if held.supersedes(rumour) or sender.session == rumour.session:
                self._outbox.send(sender, held)
            if not held.present and sender.session != rumour.session:
                self._knock(rumour)

    def _greet(self, sender: m.Peer, newcomer: m.Member) -> None:
        me = self.replica.me
        to = sender if sender.session == newcomer.session else newcomer.peer
        self._outbox.send(to, me, *self.replica.records[me.name].values())
        if len(self.replica.others) == 1:
            self._outbox.send(to, m.Buckets(self.replica.digest.hashes()))

    def _knock(self, member: m.Member) -> None:
        self._outbox.send(member.peer._replace(session=ANYONE))

    def _publish_links(self, now: float) -> None:
        """Each publication costs a datagram for every member, so large overlays publish less."""
        members = len(self.replica.others)
        if now < self._review_at:
            return
        self._review_at = now + max(0.2, members * 0.002)
        links = self.prober.published()
        changed = [
            name
            for name, new in links.items()
            if name not in self._links
            or (new.differs(old) if (old := self._links[name]) and new else new != old)
        ]
        urgent = any(
            name in self.prober.watched or (links[name] is None and self._links.get(name))
            for name in changed
        )
        spacing_s = max(1.0, members * 0.1)
        if changed and (urgent or now >= self._links_at):
            # A quiet spell earns a short burst, which is what a start or a real change needs.
            self._links_at = min(max(self._links_at, now - LINK_BURST * spacing_s), now) + spacing_s
            self._links = links
            self.publish(link.SECTION, link.encode_links(links))
