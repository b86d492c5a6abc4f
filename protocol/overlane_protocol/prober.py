"""Who is pinged, and when. One ping serves failure detection, measurement and repair."""

from collections.abc import Callable, Set
from random import Random
from statistics import median
from typing import NamedTuple

from overlane_protocol.link import Link, Links
from overlane_protocol.messages import Ack, Member, Ping, Status
from overlane_protocol.outbox import Outbox
from overlane_protocol.replica import Replica

ALL_PAIRS_UP_TO = 50
NEAREST = 16
SAMPLE = 8
SAMPLE_TURN_S = 60.0
ROUTINE_PER_S = 7.0
WATCHED_PER_S = 40.0
HURRIED_PER_S = 30.0
EXPLORE_EVERY_S = 0.5
LATE_ANSWER_S = 5.0
LEAST_GAP_S = 0.09


class _Sent(NamedTuple):
    name: str
    at: float
    deadline: float


class Prober:
    def __init__(
        self, replica: Replica, outbox: Outbox, random: Random, on_miss: Callable[[str, bool], None]
    ) -> None:
        self.links: dict[str, Link] = {}
        self.watched: Set[str] = frozenset()  # neighbours on lanes' paths: pinged more often
        self.patience = 1.0  # stretches time-outs while this node doubts its own health
        self._replica = replica
        self._outbox = outbox
        self._random = random
        self._on_miss = on_miss
        self._sequence = 0
        self._waiting: dict[int, _Sent] = {}
        self._overdue: dict[int, _Sent] = {}
        self._tracked: list[str] = []
        self._sample: list[str] = []
        self._hurry = HURRIED_PER_S
        self._ticked_at = self._explore_at = self._turn_at = 0.0

    @property
    def hurried(self) -> bool:
        return self._hurry < HURRIED_PER_S

    def member_changed(self, member: Member) -> None:
        link = self.links.get(member.name)
        if link is not None and (not member.present or link.session != member.session):
            del self.links[member.name]
        if len(self._replica.others) <= ALL_PAIRS_UP_TO:
            self._tracked = list(self._replica.others)

    def ping(self, name: str, now: float) -> None:
        member = self._replica.others.get(name)
        if member is None:
            return
        link = self.links.get(name) or self.links.setdefault(name, Link(member.session))
        if now - link.pinged_at < LEAST_GAP_S:
            return
        self._sequence += 1
        self._waiting[self._sequence] = _Sent(name, now, now + link.timeout_s * self.patience)
        link.pinged_at = now
        link.pace = self._random.uniform(0.3, 1.7)
        if member.status is Status.SUSPECT:
            self._outbox.send(member.peer, member)  # Lifeguard: tell the suspect first
        self._outbox.send(member.peer, Ping(self._sequence, self._replica.digest.summary))

    def acked(self, name: str, ack: Ack, now: float, wall_ms: float) -> None:
        sent = self._waiting.pop(ack.sequence, None) or self._overdue.pop(ack.sequence, None)
        link = self.links.get(name)
        if sent is not None and sent.name == name and link is not None:
            rtt_ms = (now - sent.at) * 1000
            link.answered(ack.sequence, rtt_ms, now)
            link.clock_offset_ms = ack.wall_ms + rtt_ms / 2 - wall_ms

    def tick(self, now: float) -> None:
        self._hurry = min(HURRIED_PER_S, self._hurry + (now - self._ticked_at) * HURRIED_PER_S)
        self._ticked_at = now
        self._expire(now)
        if len(self._replica.others) > ALL_PAIRS_UP_TO and now >= self._explore_at:
            self._explore(now)
        routine_s = max(0.5, len(self._tracked) / ROUTINE_PER_S)
        watched_s = max(0.25, len(self.watched) / WATCHED_PER_S)
        for name in (*self._tracked, *self.watched):
            if name not in self._replica.others:
                continue
            link = self.links.get(name)
            waited_s = now - link.pinged_at if link else 0.0
            if link and waited_s >= (watched_s if name in self.watched else routine_s * link.pace):
                self.ping(name, now)
            elif self._hurry >= 1 and (link is None or (link.unsettled and waited_s >= 0.14)):
                self._hurry -= 1
                self.ping(name, now)

    def published(self) -> Links:
        """The links that this node tells the others about."""
        links = ((name, self.links.get(name)) for name in sorted({*self._tracked, *self.watched}))
        return {name: link.quality for name, link in links if link and (link.up or link.down)}

    def cluster_clock_offset_ms(self) -> float:
        """How far the middle clock of the cluster is from this node's."""
        return median([0.0, *(link.clock_offset_ms for link in self.links.values() if link.up)])

    def _expire(self, now: float) -> None:
        for sequence in [s for s, sent in self._waiting.items() if sent.deadline <= now]:
            sent = self._overdue[sequence] = self._waiting.pop(sequence)
            link = self.links.get(sent.name)
            if link is not None:
                was_up = link.up
                link.missed(sequence, now)
                self._on_miss(sent.name, was_up)
        for sequence in [s for s, sent in self._overdue.items() if now - sent.at > LATE_ANSWER_S]:
            del self._overdue[sequence]

    def _explore(self, now: float) -> None:
        """In a large overlay: try one more member, and track the nearest and a rotating sample."""
        self._explore_at = now + EXPLORE_EVERY_S
        others = self._replica.others
        names = list(others)
        self.ping(self._random.choice([n for n in names if n not in self.links] or names), now)
        if now >= self._turn_at:
            self._turn_at = now + SAMPLE_TURN_S
            del self._sample[:1]
        self._sample = [name for name in self._sample if name in others]
        self._sample += self._random.sample(names, SAMPLE - len(self._sample))
        tracked = set(self._tracked)
        nearest = sorted(
            (name for name, link in self.links.items() if link.up),
            # A tracked link keeps its place against one that is only slightly nearer.
            key=lambda name: (
                self.links[name].rtt_ms * 0.8 - 1 if name in tracked else self.links[name].rtt_ms
            ),
        )
        self._tracked = list(dict.fromkeys(nearest[:NEAREST] + self._sample))
