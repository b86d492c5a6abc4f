"""SWIM's failure detector.

    alive ── missed ping ──> inquiry ── no sign of life ──> suspect ── time-out ──> dead
      ^                         │                              │                      │
      └──── any sign of life ───┘<──────── the member raises its incarnation ─────────┘

A miss on a link that was already down starts no inquiry while other links lead to the member:
then only the link is down.
"""

from dataclasses import dataclass
from random import Random

from overlane_protocol.link import FIRST_TIMEOUT_S
from overlane_protocol.messages import Accuse, Ask, Member, Status
from overlane_protocol.outbox import Outbox
from overlane_protocol.prober import Prober
from overlane_protocol.replica import Replica
from overlane_protocol.spreader import Spreader
from overlane_protocol.suspicion import CONFIRMATIONS, LocalHealth, Suspicion, least_timeout_s

HELPERS = 3
ROUNDS = 4
DIRECT_ROUNDS = 2  # on a lossy network, asking others after every miss would feed on itself


@dataclass
class _Inquiry:
    started_at: float
    next_round_at: float
    rounds: int = 0


class Detector:
    def __init__(self, replica: Replica, outbox: Outbox, random: Random) -> None:
        self.health = LocalHealth()
        self.prober = Prober(replica, outbox, random, self._missed)
        self.spreader = Spreader(replica, self.prober.links, outbox, random)
        self._replica = replica
        self._outbox = outbox
        self._random = random
        self._inquiries: dict[str, _Inquiry] = {}
        self._suspicions: dict[str, Suspicion] = {}
        self._now = self._heard_at = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._inquiries or self._suspicions) or self.prober.hurried

    def heard(self, name: str, now: float) -> None:
        """A sign of life: a datagram from the member, or a neighbour's word for it."""
        self._heard_at = now
        self._inquiries.pop(name, None)

    def merge(self, rumour: Member, now: float) -> None:
        """Takes in a newer word on another member."""
        held = self._replica.others.get(rumour.name)
        if rumour.status is Status.DEAD and held and held.session == rumour.session:
            # After a partition the far side holds our neighbours dead. They get their say first.
            suspect = rumour._replace(status=Status.SUSPECT)
            if suspect != held:
                self._put(suspect, now)
                self.spreader.deliver([suspect.name], suspect)
            self._suspicions[rumour.name].condemned = True
        else:
            self._put(rumour, now)

    def accused(self, accusation: Accuse, now: float) -> None:
        member = self._replica.others.get(accusation.name)
        if member is None or member.incarnation != accusation.incarnation:
            return
        if member.status is Status.ALIVE:
            self._put(member._replace(status=Status.SUSPECT), now)
        accusers = self._suspicions[member.name].accusers
        if len(accusers) <= CONFIRMATIONS:
            accusers.add(accusation.accuser)

    def ask_neighbours(self, name: str) -> float:
        """Probes a member through others. Returns how long their answers may take."""
        links = self.prober.links
        helpers = [helper for helper in self.spreader.neighbours() if helper != name]
        self._random.shuffle(helpers)
        helpers.sort(key=lambda helper: self.spreader.links_of(helper).get(name) is None)
        wait_s = links[name].timeout_s if name in links else FIRST_TIMEOUT_S
        for helper in helpers[:HELPERS]:
            self._outbox.send(self._replica.others[helper].peer, Ask(name))
            onward = self.spreader.links_of(helper).get(name)
            wait_s = max(wait_s, links[helper].timeout_s + (onward.rtt_ms / 1000 if onward else 0))
        return wait_s

    def tick(self, now: float) -> None:
        self._now = self.spreader.now = now
        self.prober.patience = self.health.patience
        self.prober.tick(now)
        for name, inquiry in list(self._inquiries.items()):
            if now >= inquiry.next_round_at:
                self._next_round(name, inquiry, now)
        for name, suspicion in list(self._suspicions.items()):
            if now >= suspicion.deadline:
                dead = self._replica.others[name]._replace(status=Status.DEAD)
                if not suspicion.condemned:
                    self.spreader.broadcast(dead)
                self._put(dead, now)

    def _missed(self, name: str, was_up: bool) -> None:
        if name not in self._inquiries and (was_up or self.spreader.first_hop(name) is None):
            self._inquiries[name] = _Inquiry(self._now, self._now)

    def _next_round(self, name: str, inquiry: _Inquiry, now: float) -> None:
        if inquiry.rounds == ROUNDS and self._heard_at < inquiry.started_at:
            self.health.worsen()  # nobody at all was heard, so the fault may be here
        if inquiry.rounds >= ROUNDS:
            self._accuse(self._replica.others[name], now)
        inquiry.rounds += 1
        self.prober.ping(name, now)
        direct = inquiry.rounds <= DIRECT_ROUNDS
        wait_s = self.prober.links[name].timeout_s / 2 if direct else self.ask_neighbours(name)
        inquiry.next_round_at = now + wait_s * self.health.patience

    def _accuse(self, member: Member, now: float) -> None:
        suspicion = self._suspicions.get(member.name)
        if suspicion and suspicion.mine:
            return
        accusation = Accuse(member.name, member.incarnation, self._replica.name)
        if suspicion is None or len(suspicion.accusers) <= suspicion.expected:
            self.spreader.broadcast(accusation)
        self.accused(accusation, now)
        self._suspicions[member.name].mine = True

    def _put(self, member: Member, now: float) -> None:
        name = member.name
        self._replica.put_member(member)
        self.prober.member_changed(member)
        self._suspicions.pop(name, None)
        if member.status is not Status.SUSPECT or name not in self._replica.others:
            self._inquiries.pop(name, None)
            return
        link = self.prober.links.get(name)
        rtt_s = min(link.rtt_ms / 1000, FIRST_TIMEOUT_S) if link else FIRST_TIMEOUT_S / 2
        others = len(self._replica.others)
        self._suspicions[name] = Suspicion(
            started_at=now,
            least_s=least_timeout_s(others + 1, rtt_s),
            expected=max(1, min(CONFIRMATIONS, others - 1)),
        )
        if link and link.up:
            self.prober.ping(name, now)
