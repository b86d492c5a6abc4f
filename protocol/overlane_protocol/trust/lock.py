"""Takes one node from the cluster key to the operators' keys, and expels who has no certificate.

Members lock at slightly different times. So for a grace each still takes the cluster key from the
sessions that it knew, though it already believes only what is signed.
"""

import math
from collections.abc import Iterable
from random import Random

from overlane_protocol import messages as m
from overlane_protocol.backlog import Backlog
from overlane_protocol.disseminator import Disseminator
from overlane_protocol.envelope import RETIRE_AFTER_S, RejectedError
from overlane_protocol.events import Event, KeysChanged, Moved
from overlane_protocol.failure_detector import FailureDetector
from overlane_protocol.keyring import Key
from overlane_protocol.local_member import LocalMember
from overlane_protocol.replica import Replica
from overlane_protocol.traversal import Traversal
from overlane_protocol.trust.certificates import MEMBER, certificate_in, signer_of, verify_entry
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.introductions import Introductions
from overlane_protocol.trust.operators import OPERATORS, Operators
from overlane_protocol.trust.signed_catalog import SignedCatalog

GRACE_S = 15.0  # at most; a member that has not locked by then is dead until it does
IN_FLIGHT_S = 1.0  # after the last member has locked, for what it sealed just before
NOTICE_EVERY_S = 0.5  # to those that have not, in case a notice was lost
NOTICES_PER_ROUND = 32  # from each member, so that a large overlay is not flooded
REFUSED_FOR_S = 20.0  # a new node then gives up; by then a crashed holder of its name is dead


class Lock:
    """Owns the grace, takes catalog entries by the rules in force, and acts on what they change."""

    def __init__(
        self,
        replica: Replica,
        credentials: Credentials,
        local_member: LocalMember,
        detector: FailureDetector,
        disseminator: Disseminator,
        traversal: Traversal,
        introductions: Introductions,
        backlog: Backlog,
        events: list[Event],
        random: Random,
    ) -> None:
        self.locked_out = False  # this node has not locked, and those that have do not know it
        self._credentials = credentials
        self._keychain = credentials.keychain
        self._introductions = introductions
        self._replica = replica
        self._local_member = local_member
        self._detector = detector
        self._disseminator = disseminator
        self._backlog = backlog
        self._traversal = traversal
        self._events = events
        self._random = random
        self._announced = False
        self._refusal = ""  # the latest reason for which a member turned this node away
        self._now = self._notify_at = self._sweep_at = 0.0
        self._grace_until = self._give_up_at = math.inf

    @property
    def why_out(self) -> str | None:
        refused = not self._credentials.admitted and self._now >= self._give_up_at
        why = self._credentials.why_expelled or (refused and self._refusal)
        return self._needs_invite(why) if why else None

    @property
    def why_not_in(self) -> str | None:
        """What keeps this node from the rest of the overlay, though it may carry on alone."""
        if self.locked_out:
            return self._needs_invite("the cluster key admits nobody")
        refused = self._refusal and not self._replica.others
        return f"{self._replica.name} is turned away: {self._refusal}." if refused else None

    def commit(self, entries: Iterable[m.Entry]) -> list[m.Entry]:
        """Takes this node's writes, or what it stored. Returns those that failed the checks."""
        rejected = []
        for entry in entries:
            try:
                news = self._put_own(entry)
            except RejectedError:
                rejected.append(entry)
                continue
            if news and entry.key.startswith(MEMBER) and self._keychain.in_grace:
                self._notify([entry.key.removeprefix(MEMBER)])
            if news:
                self._backlog.broadcast(entry, urgent=entry.key.startswith((MEMBER, OPERATORS)))
        return rejected

    def noticed(self, notice: m.LockNotice) -> None:
        if self._credentials.catalog:
            return
        operators, entry = Operators(notice.operators.payload), notice.certificate
        key, certificate = self._credentials.key, None
        if entry and entry.key == MEMBER + self._replica.name:
            verify_entry(entry, operators.overlay)
            certificate = certificate_in(entry) if signer_of(entry) in operators.keys else None
        if entry and key and certificate and certificate.key == key.public:
            self._begin(operators).put(entry)
        else:
            self.locked_out = True

    def refused(self, refusal: m.Refusal) -> None:
        """A member that was admitted believes only an entry, which comes with the refusal."""
        self._refusal = refusal.reason
        if not self._credentials.admitted:
            wait_s = REFUSED_FOR_S if refusal.may_pass else 0
            self._give_up_at = min(self._give_up_at, self._now + wait_s)

    def follow(self) -> None:
        """Acts on what entries have changed, before anything more is sent or believed."""
        if (catalog := self._credentials.catalog) is None:
            return
        if not self._announced:
            self._announced = True
            if certificate := self._replica.catalog.get(MEMBER + self._replica.name):
                self._disseminator.broadcast(certificate)
            self._local_member.sign_again()
        while self._introductions.admitted:
            self._backlog.broadcast(self._introductions.admitted.pop(), urgent=True)
        while catalog.rekeyed:
            if (name := catalog.rekeyed.pop()) != self._replica.name:
                self._expel(name)

    def tick(self, now: float) -> None:
        self._now = now
        if (catalog := self._credentials.catalog) is None:
            return
        if catalog.void and not self._credentials.why_expelled:
            self._credentials.claim = self._credentials.certificate  # peers may have it signed anew
        catalog.drop_void(now, alone=not self._replica.others and len(catalog.certificates) > 1)
        self.follow()
        if self._keychain.in_grace and now >= self._notify_at:
            self._review_grace(now)
        if now >= self._sweep_at:
            self._sweep_at = now + RETIRE_AFTER_S
            self._keychain.sweep({member.session for member in self._replica.others.values()})

    def _needs_invite(self, why: str) -> str:
        name = self._replica.name
        advice = f"`overlane invite {name}` makes a new invite"
        return f"{name} is not a member of the locked overlay: {why}. {advice}."

    def _put_own(self, entry: m.Entry) -> bool:
        if (catalog := self._credentials.catalog) is None:
            if entry.key == OPERATORS and entry.proof:
                self._begin(Operators(entry.payload))
                return True
            if entry.proof:
                raise RejectedError("unauthorised")
            return self._replica.entries.put(entry)
        if not entry.proof and self._credentials.admitted:
            catalog.keep_unsigned(entry)
        return catalog.put(entry)

    def _begin(self, operators: Operators) -> SignedCatalog:
        replica = self._replica
        catalog = SignedCatalog(operators, replica.entries, replica.digest)
        self._credentials.catalog, self.locked_out = catalog, False
        self._keychain.overlay = Key(operators.overlay)
        self._keychain.in_grace = {member.session for member in replica.others.values()}
        self._grace_until, self._notify_at = self._now + GRACE_S, self._now + NOTICE_EVERY_S
        self._events.append(KeysChanged())
        return catalog

    def _review_grace(self, now: float) -> None:
        self._notify_at = now + NOTICE_EVERY_S
        unsigned = [member for member in self._replica.others.values() if not member.proof]
        if now >= self._grace_until:
            self._keychain.in_grace = set()
            for member in unsigned:
                self._detector.remove(member._replace(status=m.Status.DEAD), now)
            self._events.append(KeysChanged())
        elif not unsigned:
            self._grace_until = min(self._grace_until, now + IN_FLIGHT_S)
        elif certificate := self._credentials.certificate:
            some = self._random.sample(unsigned, min(len(unsigned), NOTICES_PER_ROUND))
            self._notify(names := [member.name for member in some])
            self._disseminator.deliver(names, certificate)
            self._disseminator.deliver(names, self._replica.me)

    def _notify(self, names: Iterable[str]) -> None:
        for name in names:
            if (notice := self._introductions.lock_notice(name)).certificate:
                self._disseminator.deliver([name], notice)

    def _expel(self, name: str) -> None:
        """Its last datagram tells it why. An entry with no proof yields to the next holder's."""
        peer, entry = self._traversal.peers.get(name), self._replica.catalog.get(MEMBER + name)
        if peer and entry:
            self._introductions.send_with(self._keychain.key_to(peer.session), peer, entry)
        self._keychain.remove(name)
        if member := self._replica.members.get(name):
            self._keychain.in_grace.discard(member.session)
            self._detector.remove(member._replace(status=m.Status.LEFT, proof=b""), self._now)
            self._events.append(Moved(name))
