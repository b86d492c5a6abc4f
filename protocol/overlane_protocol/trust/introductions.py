"""How two sessions of a locked overlay first meet, and how a node that may not join is told why.

An introduction holds a certificate and a signed member entry, which is all that the receiver needs
to derive the pair's key. One goes ahead of every datagram until the peer has used that key.
"""

import math
from collections.abc import Iterable
from random import Random

from overlane_protocol import codec
from overlane_protocol import messages as m
from overlane_protocol.clock import Clock
from overlane_protocol.envelope import RejectedError, Sealer
from overlane_protocol.keyring import Key
from overlane_protocol.replica import Replica
from overlane_protocol.send_queue import SendQueue
from overlane_protocol.trust.certificates import (
    MEMBER,
    admitted_at,
    certificate_in,
    signer_of,
    verify_entry,
)
from overlane_protocol.trust.credentials import Credentials
from overlane_protocol.trust.operators import OPERATORS

READ_PER_S = 500  # each may cost three verifications; enough for a whole overlay that restarts
ANSWERED_PER_S = 20  # strangers' sources are unproved, so what they are sent must stay little


class _TokenBucket:
    """Holds a second's worth."""

    def __init__(self, per_s: float) -> None:
        self._per_s = per_s
        self._full_at = -math.inf

    def take(self, now: float) -> bool:
        if self._full_at >= now + 1:
            return False
        self._full_at = max(self._full_at, now) + 1 / self._per_s
        return True


class _RefusedError(Exception):
    """A node is turned away, with a reason that it is told."""

    def __init__(self, reason: str, *, may_pass: bool = False) -> None:
        self.refusal = m.Refusal(reason, may_pass)


class Introductions:
    """Sends and reads all the envelopes that are not sealed by a key that members share."""

    def __init__(
        self,
        credentials: Credentials,
        replica: Replica,
        sealer: Sealer,
        clock: Clock,
        random: Random,
    ) -> None:
        self.admitted: list[m.Entry] = []  # certificates that no other member may have yet
        self._credentials = credentials
        self._keychain = credentials.keychain
        self._replica = replica
        self._sealer = sealer
        self._clock = clock
        self._queue = SendQueue(replica.name, sealer, random)
        self._reassembler = codec.MessageReassembler()
        self._sealed: list[tuple[m.Peer, bytes]] = []
        self._reading, self._answering = _TokenBucket(READ_PER_S), _TokenBucket(ANSWERED_PER_S)

    def introduce(self, to: m.Peer) -> None:
        catalog, certificate = self._credentials.catalog, self._credentials.certificate
        if catalog and certificate and self._keychain.overlay:
            introduction = m.Introduction(self._replica.me, certificate, catalog.operators.rank)
            self.send_with(self._keychain.overlay, to, introduction)

    def join(self, to: m.Peer) -> None:
        """A node that crashed as it locked may be the only one that knows. So it tries the cluster
        key too, and answers the answer with a notice."""
        self.introduce(to)
        catalog = self._credentials.catalog
        unheard_of = catalog and not (catalog.complete or self._replica.others)
        if unheard_of and (cluster := self._keychain.cluster):
            self.send_with(cluster.primary, to)

    def send_with(self, key: Key, to: m.Peer, *messages: m.Message) -> None:
        self._queue.send(to, *messages)
        self._sealed += self._queue.flush(key)

    def flush(self, recipients: Iterable[m.Peer]) -> list[tuple[m.Peer, bytes]]:
        """What must go ahead of the datagrams to these."""
        for to in recipients:
            if self._keychain.needs_introduction(to.session):
                self.introduce(to)
        sealed, self._sealed = self._sealed, []
        return sealed

    def receive(self, data: bytes, source: str, now: float) -> m.Peer | None:
        """Returns the sender, if it asks to join and may."""
        session, for_me, body, key = self._sealer.open_stranger(data, self._keychain.stranger_keys)
        if session == self._keychain.session or not self._reading.take(now):
            return None
        name, messages = codec.split_body(body)
        sender = m.Peer(name, session, source)
        message = codec.decode(messages[0]) if messages else None
        if key is not self._keychain.overlay:
            self._announce_lock(sender, key, message, now)
            return None
        if isinstance(message, m.Fragment) and (whole := self._reassembler.add(message)):
            message = codec.decode(codec.unpack(whole))
        catalog = self._credentials.catalog
        assert catalog is not None
        if isinstance(message, m.Entry) and message.key == OPERATORS and self._answering.take(now):
            catalog.put(message)
        if not isinstance(message, m.Introduction):
            return None
        if message.member.peer.id != sender.id or message.certificate.key != MEMBER + name:
            raise RejectedError("bad_value")
        if message.operators_rank < catalog.operators.rank and self._answering.take(now):
            self.send_with(key, sender, catalog.operators.entry)
        try:
            self._admit(message)
        except _RefusedError as error:
            if not for_me and self._answering.take(now):
                self._refuse(sender, message.member, error.refusal)
            raise RejectedError("uncertified") from None
        if for_me:
            return None
        self._keychain.confirm(session, False)
        return sender

    def _admit(self, introduction: m.Introduction) -> None:
        member, presented, _ = introduction
        catalog, held = self._credentials.catalog, self._replica.catalog.get(presented.key)
        assert catalog is not None
        if not (held and held.proof and held.stamp_ms >= presented.stamp_ms):
            if signer_of(presented) not in catalog.operators.keys:
                why = "the operator's key that signed its invite is not trusted"
                raise _RefusedError(why, may_pass=True)  # this node may not have heard of it yet
            verify_entry(presented, catalog.overlay)
            self._take_certificate(member.name, presented)
        try:
            if self._credentials.accepts_member(member):
                return
        except RejectedError as error:
            if error.reason != "bad_signature":
                raise
        raise _RefusedError("its certificate has been revoked or replaced")

    def _take_certificate(self, name: str, presented: m.Entry) -> None:
        catalog, new = self._credentials.catalog, certificate_in(presented)
        assert catalog is not None
        if new and new.expires_ms:
            if (clock_ms := self._clock.cluster_ms()) > new.expires_ms:
                raise _RefusedError("its invite has expired")
            if (holder := self._replica.members.get(name)) and holder.present:
                why = f"the name belongs to the agent at {holder.address}"
                raise _RefusedError(why, may_pass=True)
            presented = admitted_at(presented, clock_ms)
        if catalog.put(presented):
            self.admitted.append(presented)

    def _refuse(self, to: m.Peer, member: m.Member, refusal: m.Refusal) -> None:
        """The pair's key is used this once, so that nobody else can turn the node away."""
        key, held = self._keychain.derive(member), self._replica.catalog.get(MEMBER + to.name)
        self.introduce(to)
        self.send_with(key, to, *([held] if held else []), refusal)

    def _announce_lock(self, to: m.Peer, key: Key, message: object, now: float) -> None:
        """Answers the cluster key. A member that missed the lock then locks too."""
        if isinstance(message, m.LockNotice):
            return
        notice = self.lock_notice(to.name)
        if self._answering.take(now):
            self.send_with(key, to, notice)
        if notice.certificate is None:
            raise RejectedError("uncertified")

    def lock_notice(self, name: str) -> m.LockNotice:
        held = self._replica.catalog.get(MEMBER + name)
        return m.LockNotice(self._replica.catalog[OPERATORS], held if held and held.proof else None)
