"""SWIM's failure detector, with Lifeguard's local health and suspicion timeout.

    alive ── missed ping ──> retrying ── no answer ──> suspect ── timeout ──> dead
      ^                         │                         │                    │
      └───── any answer ────────┘<─────── the member raises its incarnation ───┘

A miss on a link that was already down starts no retries while other links lead to the member,
because then only the link is down.
"""

import math
from dataclasses import dataclass, field
from random import Random

from overlane_protocol.disseminator import Disseminator
from overlane_protocol.link import FIRST_TIMEOUT_S
from overlane_protocol.messages import Member, PingRequest, Status, Suspect
from overlane_protocol.pinger import Pinger
from overlane_protocol.replica import Replica
from overlane_protocol.traversal import Traversal

INDIRECT_PEERS = 3  # SWIM's k: more would survive more bad links, for four datagrams each
RETRIES = 4  # more would suspect fewer members wrongly, and find a dead one later
DIRECT_RETRIES = 2  # on a lossy network, ping requests after every miss would cause more misses
MIN_SUSPICION_S = 1.2  # for the suspect to hear and refute, with retries; more delays each failover
MAX_SUSPICION_FACTOR = 5  # Lifeguard's β: how much longer an unconfirmed suspicion lasts
CONFIRMATIONS = 2  # Lifeguard's K: the other members that must agree for the shortest timeout
MAX_HEALTH_SCORE = 6  # Lifeguard's S: a higher one lets a slow node wait longer for the dead


class LocalHealth:
    """Lifeguard's local health multiplier, which lengthens timeouts while this node is slow."""

    def __init__(self) -> None:
        self.multiplier = 1

    def worsen(self) -> None:
        self.multiplier = min(1 + MAX_HEALTH_SCORE, self.multiplier + 1)

    def improve(self) -> None:
        self.multiplier = max(1, self.multiplier - 1)


@dataclass
class _Retries:
    """The pings that follow a missed one, before the member is suspected."""

    started_at: float
    next_at: float
    count: int = 0


@dataclass
class _Suspicion:
    """The time that one suspect has to refute, which confirmations shorten."""

    started_at: float
    min_s: float
    confirmations_needed: int
    suspected_by: set[str] = field(default_factory=set)
    suspected_here: bool = False  # this node's own pings failed
    dead_elsewhere: bool = False  # another node has declared the suspect dead

    @property
    def deadline(self) -> float:
        """Lifeguard's suspicion timeout: max(Min, Max - (Max - Min) log(C + 1) / log(K + 1))."""
        max_s = self.min_s * MAX_SUSPICION_FACTOR
        if self.dead_elsewhere:
            return self.started_at + self.min_s
        if not self.suspected_here:
            # Those that suspect it will declare it dead first, unless they have died too.
            return self.started_at + 2 * max_s
        confirmed = math.log(len(self.suspected_by)) / math.log(self.confirmations_needed + 1)
        return self.started_at + max(self.min_s, max_s - (max_s - self.min_s) * confirmed)


class FailureDetector:
    """Decides the status of every other member: it retries, suspects and declares dead."""

    def __init__(
        self,
        replica: Replica,
        pinger: Pinger,
        disseminator: Disseminator,
        traversal: Traversal,
        random: Random,
    ) -> None:
        self.health = LocalHealth()
        self._replica = replica
        self._pinger = pinger
        self._disseminator = disseminator
        self._traversal = traversal
        self._random = random
        self._retries: dict[str, _Retries] = {}
        self._suspicions: dict[str, _Suspicion] = {}
        self._last_heard_at = 0.0  # from any member

    @property
    def busy(self) -> bool:
        return bool(self._retries or self._suspicions) or self._pinger.busy

    def heard_from(self, name: str, now: float) -> None:
        """The member sent a datagram, or a neighbour sent an indirect ack for it."""
        self._last_heard_at = now
        self._retries.pop(name, None)

    def apply_update(self, update: Member, now: float) -> None:
        """Takes another member's entry that supersedes the one held."""
        if update.status is Status.DEAD and self._replica.is_present(update.name, update.session):
            # After a partition the far side has our neighbours as dead, so let them refute first.
            suspect = update._replace(status=Status.SUSPECT)
            if suspect != self._replica.others[update.name]:
                self._set_member(suspect, now)
                self._disseminator.deliver([suspect.name], suspect)
            self._suspicions[update.name].dead_elsewhere = True
        else:
            self._set_member(update, now)

    def remove(self, member: Member, now: float) -> None:
        """Takes this node's own finding that a member has gone, which allows no refutation."""
        self._set_member(member, now)

    def apply_suspect(self, message: Suspect, now: float) -> None:
        member = self._replica.others.get(message.name)
        if member is None or member.incarnation != message.incarnation:
            return
        if member.status is Status.ALIVE:
            self._set_member(member._replace(status=Status.SUSPECT), now)
        suspected_by = self._suspicions[member.name].suspected_by
        if len(suspected_by) <= CONFIRMATIONS:
            suspected_by.add(message.suspected_by)

    def send_ping_requests(self, name: str) -> float:
        """Pings a member through neighbours. Returns how long their answers may take."""
        links, links_of = self._pinger.links, self._disseminator.links_of
        theirs = links_of(name)
        peers = [peer for peer in self._disseminator.neighbours() if peer != name]
        self._random.shuffle(peers)
        peers.sort(key=lambda peer: not (links_of(peer).get(name) or theirs.get(peer)))
        wait_s = links[name].timeout_s if name in links else FIRST_TIMEOUT_S
        for peer in peers[:INDIRECT_PEERS]:
            self._traversal.send(peer, PingRequest(name))
            second = links_of(peer).get(name) or theirs.get(peer)
            wait_s = max(wait_s, links[peer].timeout_s + (second.rtt_ms / 1000 if second else 0))
        return wait_s

    def tick(self, now: float) -> None:
        for name, was_up in self._pinger.expire_pings(now):
            if name not in self._retries and (was_up or self._disseminator.first_hop(name) is None):
                self._retries[name] = _Retries(now, now)
        self._pinger.send_due_pings(now, self.health.multiplier)
        for name, retries in list(self._retries.items()):
            if now >= retries.next_at:
                self._retry(name, retries, now)
        for name, suspicion in list(self._suspicions.items()):
            if now >= suspicion.deadline:
                self._declare_dead(name, now)

    def _retry(self, name: str, retries: _Retries, now: float) -> None:
        if retries.count == RETRIES and self._last_heard_at < retries.started_at:
            self.health.worsen()  # nobody at all was heard, so the fault may be here
        if retries.count >= RETRIES:
            self._suspect(self._replica.others[name], now)
        retries.count += 1
        self._pinger.ping(name, now)
        direct = retries.count <= DIRECT_RETRIES
        wait_s = self._pinger.links[name].timeout_s / 2 if direct else self.send_ping_requests(name)
        retries.next_at = now + wait_s * self.health.multiplier

    def _suspect(self, member: Member, now: float) -> None:
        suspicion = self._suspicions.get(member.name)
        if suspicion and suspicion.suspected_here:
            return
        message = Suspect(member.name, member.incarnation, self._replica.name)
        if suspicion is None or len(suspicion.suspected_by) <= suspicion.confirmations_needed:
            self._disseminator.broadcast(message)
        self.apply_suspect(message, now)
        self._suspicions[member.name].suspected_here = True

    def _declare_dead(self, name: str, now: float) -> None:
        dead = self._replica.others[name]._replace(status=Status.DEAD)
        if not self._suspicions[name].dead_elsewhere:
            self._disseminator.broadcast(dead)
        self._set_member(dead, now)

    def _set_member(self, member: Member, now: float) -> None:
        name = member.name
        self._replica.put_member(member)
        self._traversal.member_changed(member, now)
        self._pinger.member_changed(member)
        self._suspicions.pop(name, None)
        if member.status is not Status.SUSPECT or name not in self._replica.others:
            self._retries.pop(name, None)
            return
        link = self._pinger.links.get(name)
        rtt_s = min(link.rtt_ms / 1000, FIRST_TIMEOUT_S) if link else FIRST_TIMEOUT_S / 2
        others = len(self._replica.others)
        min_s = MIN_SUSPICION_S * max(1.0, math.log10(others + 1)) + 3 * rtt_s
        self._suspicions[name] = _Suspicion(now, min_s, max(1, min(CONFIRMATIONS, others - 1)))
        if link and link.up:
            self._pinger.ping(name, now)
