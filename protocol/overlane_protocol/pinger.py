"""Who is pinged, and when. One ping serves failure detection, measurement and repair."""

from collections import deque
from collections.abc import Iterator, Set
from random import Random
from statistics import median
from typing import NamedTuple

from overlane_protocol.link import LinkEstimator, Links
from overlane_protocol.messages import Ack, Member, Ping, Status
from overlane_protocol.replica import Replica
from overlane_protocol.traversal import Traversal

ALL_PAIRS_UP_TO = 50  # beyond this, a member's turn to be pinged would come too seldom
NEAREST_TRACKED = 16  # the likeliest relays; each adds to the record that every member gets
SAMPLE_TRACKED = 8  # random members, so that routes exist between distant groups
ROTATE_SAMPLE_S = 60.0  # each rotation publishes the links to every member
ROUTINE_PINGS_PER_S = 7.0  # over all tracked links; most of an idle agent's traffic
HIDDEN_PINGS_PER_S = 1.0  # the same from a hidden member, and to it; its uplink may be metered
KEEPALIVE_S = 1.0  # to each home: how soon a restarted router lets others in again
LONGEST_ROUTINE_S = 10.0  # with the jitter, still within the life of a NAT's mapping
SILENT_DEPENDANT_S = 2.5  # a home pings a hidden member that has missed two keep-alives
WATCHED_PINGS_PER_S = 40.0  # over all links that lanes use, and at most 4 on each
EXTRA_PINGS_PER_S = 30.0  # for links that are new or changing; limits the burst at a join
EXTRA_PING_GAP_S = 0.14  # on one link: every third tick
EXPLORE_EVERY_S = 0.5  # finds the nearest of 500 members in about four minutes
HIDDEN_EXPLORE_EVERY_S = 10.0  # once it has homes
LATE_ANSWER_S = 5.0  # until then, an ack after its timeout still counts as an answer
MIN_PING_GAP_S = 0.09  # many ping requests for one member then cost it one ping


class _SentPing(NamedTuple):
    """A ping that has had no ack yet."""

    name: str
    at: float
    deadline: float


class Pinger:
    """Owns the links to other members, and pings each when it is due."""

    def __init__(self, replica: Replica, traversal: Traversal, random: Random) -> None:
        self.links: dict[str, LinkEstimator] = {}
        self.watched: Set[str] = frozenset()  # neighbours on lanes' paths: pinged more often
        self.homes: tuple[str, ...] = ()  # of this node, if it is hidden
        self._timeout_multiplier = 1
        self._replica = replica
        self._traversal = traversal
        self._random = random
        self._sequence = 0
        self._waiting: dict[int, _SentPing] = {}
        self._overdue: dict[int, _SentPing] = {}
        self._tracked: list[str] = []
        self._sample: list[str] = []
        self._asked_for: deque[str] = deque(maxlen=SAMPLE_TRACKED)
        self._extra_pings = EXTRA_PINGS_PER_S
        self._ticked_at = self._choose_at = self._explore_at = self._rotate_at = 0.0
        self._check_dependants_at = 0.0

    @property
    def busy(self) -> bool:
        return self._extra_pings < EXTRA_PINGS_PER_S

    def member_changed(self, member: Member) -> None:
        link = self.links.get(member.name)
        if link is not None and (not member.present or link.session != member.session):
            del self.links[member.name]
        if len(self._replica.others) <= ALL_PAIRS_UP_TO:
            self._tracked = list(self._replica.others)

    def address_changed(self, name: str, now: float) -> None:
        """What went unanswered at another address, or at none, says nothing of this one."""
        link, proved = self.links.get(name), name in self._traversal.peers
        if link is None:
            return
        if proved:
            self._waiting = {s: sent for s, sent in self._waiting.items() if sent.name != name}
            if link.up:
                link.forget_pings()
            else:
                del self.links[name]
            self.ping(name, now)
        elif name not in self._tracked and name not in self.watched:
            del self.links[name]

    def track(self, name: str) -> None:
        """Has even a large overlay try the direct link to a member."""
        if name not in self._asked_for:
            self._asked_for.append(name)

    def ping(self, name: str, now: float) -> None:
        """A member with no proved address is sent challenges instead, and misses the ping."""
        member = self._replica.others.get(name)
        if member is None:
            return
        link = self.links.get(name) or self.links.setdefault(name, LinkEstimator(member.session))
        if now - link.pinged_at < MIN_PING_GAP_S:
            return
        self._sequence += 1
        deadline = now + link.timeout_s * self._timeout_multiplier
        self._waiting[self._sequence] = _SentPing(name, now, deadline)
        link.pinged_at = now
        link.jitter = self._random.uniform(0.3, 1.7)
        if member.status is Status.SUSPECT:
            self._traversal.send(name, member)  # Lifeguard: tell the suspect first
        self._traversal.send(name, Ping(self._sequence, self._replica.digest.summary))
        self._traversal.want(name, now, failing=link.misses > 1)

    def record_ack(self, name: str, ack: Ack, now: float, wall_ms: float) -> bool:
        """Returns whether it answers a ping."""
        pings = self._waiting if ack.sequence in self._waiting else self._overdue
        if ack.sequence not in pings or pings[ack.sequence].name != name:
            return False  # another member can guess the number, and must not use it up
        sent, link = pings.pop(ack.sequence), self.links.get(name)
        if link is None:
            return False
        rtt_ms = (now - sent.at) * 1000
        link.record_ack(ack.sequence, rtt_ms, now)
        link.clock_offset_ms = ack.wall_ms + rtt_ms / 2 - wall_ms
        self._traversal.answered(name, now)
        return True

    def send_due_pings(self, now: float, timeout_multiplier: int) -> None:
        earned = (now - self._ticked_at) * EXTRA_PINGS_PER_S
        self._extra_pings = min(EXTRA_PINGS_PER_S, self._extra_pings + earned)
        self._ticked_at, self._timeout_multiplier = now, timeout_multiplier
        if len(self._replica.others) > ALL_PAIRS_UP_TO and now >= self._choose_at:
            self._choose_at = now + EXPLORE_EVERY_S
            self._explore(now)
            self._choose_tracked(now)
        if now >= self._check_dependants_at:
            self._check_dependants(now)
        open_s = max(0.5, len(self._tracked) / ROUTINE_PINGS_PER_S)
        hidden_s = min(len(self._replica.others) / HIDDEN_PINGS_PER_S, LONGEST_ROUTINE_S)
        watched_s = max(0.25, len(self.watched) / WATCHED_PINGS_PER_S)
        for name in (*self._tracked, *self.watched):
            if name not in self._replica.others:
                continue
            link = self.links.get(name)
            waited_s = now - link.pinged_at if link else 0.0
            wants_extra = link is None or (link.needs_sample and waited_s >= EXTRA_PING_GAP_S)
            if name in self.watched:
                due_s = watched_s
            elif name in self.homes:
                due_s = KEEPALIVE_S
            else:
                routine_s = hidden_s if self._traversal.behind_nat(name) else open_s
                due_s = routine_s * (link.jitter if link else 1)
            if link and waited_s >= due_s:
                self.ping(name, now)
            elif wants_extra and self._extra_pings >= 1:
                self._extra_pings -= 1
                self.ping(name, now)

    def links_to_publish(self) -> Links:
        links = ((name, self.links.get(name)) for name in sorted({*self._tracked, *self.watched}))
        return {name: link.quality for name, link in links if link and (link.up or link.down)}

    def cluster_clock_offset_ms(self) -> float:
        """How far the median clock of the cluster is from this node's."""
        return median([0.0, *(link.clock_offset_ms for link in self.links.values() if link.up)])

    def expire_pings(self, now: float) -> Iterator[tuple[str, bool]]:
        """Records each miss, and yields the member's name and whether its link was up."""
        for sequence in [s for s, sent in self._waiting.items() if sent.deadline <= now]:
            sent = self._overdue[sequence] = self._waiting.pop(sequence)
            link = self.links.get(sent.name)
            if link is not None:
                was_up = link.up
                link.record_miss(sequence, now)
                yield sent.name, was_up
        for sequence in [s for s, sent in self._overdue.items() if now - sent.at > LATE_ANSWER_S]:
            del self._overdue[sequence]

    def _check_dependants(self, now: float) -> None:
        """Nobody else may have a link to them, and so notice their death."""
        self._check_dependants_at = now + KEEPALIVE_S / 2
        for name, remote in self._traversal.dependants.items():
            silent = now - remote.heard_at > SILENT_DEPENDANT_S
            if silent or not ((link := self.links.get(name)) and link.up):
                self.ping(name, now)

    def _explore(self, now: float) -> None:
        """In a large overlay: try one more member. Two hidden ones wait until a lane asks."""
        if now < self._explore_at:
            return
        traversal, names = self._traversal, list(self._replica.others)
        if traversal.exposure.hidden:
            names = [n for n in names if not traversal.is_hidden(n) or traversal.at_same_site(n)]
            self._explore_at = now + (HIDDEN_EXPLORE_EVERY_S if self.homes else 0)
        if names:
            self.ping(self._random.choice([n for n in names if n not in self.links] or names), now)

    def _choose_tracked(self, now: float) -> None:
        """The nearest members, and a rotating sample of those that anyone can reach."""
        if now >= self._rotate_at:
            self._rotate_at = now + ROTATE_SAMPLE_S
            del self._sample[:1]
        members = self._traversal.members
        self._sample = [x for x in self._sample if x in members and not members[x].hidden]
        if lacking := SAMPLE_TRACKED - len(self._sample):
            rest = [n for n, remote in members.items() if not (remote.hidden or n in self._sample)]
            self._sample += self._random.sample(rest, min(lacking, len(rest)))
        tracked = set(self._tracked)
        nearest = sorted(
            (name for name, link in self.links.items() if link.up),
            # A tracked link keeps its place against one that is only slightly nearer.
            key=lambda name: (
                self.links[name].rtt_ms * 0.8 - 1 if name in tracked else self.links[name].rtt_ms
            ),
        )
        chosen = (*nearest[:NEAREST_TRACKED], *self._sample, *self.homes, *self._asked_for)
        self._tracked = list(dict.fromkeys(chosen))
