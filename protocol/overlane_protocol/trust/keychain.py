"""Chooses the key of each envelope: the cluster key or, in a locked overlay, that of the pair.

Each run of an agent draws an X25519 key, which its signed member entry carries. Two runs derive
their key from those alone, so no handshake is needed, and none is on any disk.
"""

from collections.abc import Container
from dataclasses import dataclass
from hashlib import blake2b

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from overlane_protocol.envelope import SESSION_BYTES, RejectedError
from overlane_protocol.keyring import Key, Keyring
from overlane_protocol.messages import Member
from overlane_protocol.trust.signing import PUBLIC_BYTES

SESSIONS_PER_NAME = 8  # beside the member's own: old runs, and a second node with its key


def session_of(name: str, exchange_key: bytes) -> bytes:
    """A hash, so that no member can take another's session for its own."""
    return blake2b(exchange_key + name.encode(), digest_size=SESSION_BYTES).digest()


def _exchange_key_of(member: Member) -> bytes:
    if session_of(member.name, key := member.proof[:PUBLIC_BYTES]) != member.session:
        raise RejectedError("bad_value")
    return key


@dataclass(slots=True)
class _Pair:
    """The key that this run shares with one run of another node."""

    key: Key
    confirmed: bool = False  # the peer has used it, so it needs no introduction
    fresh: bool = True  # derived or used since the last sweep


class Keychain:
    """Owns this run's session and its keys. Every sealer asks it for each envelope."""

    def __init__(self, name: str, secret: bytes, cluster: Keyring | None) -> None:
        self.name = name
        self._private = X25519PrivateKey.from_private_bytes(secret)
        self.exchange_key = self._private.public_key().public_bytes_raw()
        self.session = session_of(name, self.exchange_key)
        self.cluster = cluster  # a node that was invited has none
        # Seals introductions once the overlay is locked. Every invite holds it, so it hides them
        # from onlookers and proves nothing.
        self.overlay: Key | None = None
        self.in_grace: set[bytes] = set()  # sessions from before the lock, until all have locked
        self._pairs: dict[bytes, _Pair] = {}  # by session
        self._sessions: dict[str, list[bytes]] = {}  # of the pairs, by name; oldest first
        self._nobody = Key(Key(secret).derive(b"nobody"))

    def key_to(self, recipient: bytes) -> Key:
        """For a stranger it is one that nobody has."""
        if pair := self._pairs.get(recipient):
            return pair.key
        if self.cluster and (self.overlay is None or recipient in self.in_grace):
            return self.cluster.primary
        return self._nobody

    def key_from(self, sender: bytes, key_id: bytes) -> Key | None:
        if (pair := self._pairs.get(sender)) and pair.key.id == key_id:
            return pair.key
        if self.cluster and (self.overlay is None or sender in self.in_grace):
            return self.cluster.keys.get(key_id)
        return None

    @property
    def takes_cluster_key(self) -> bool:
        return self.overlay is None or bool(self.in_grace)

    @property
    def stranger_keys(self) -> dict[bytes, Key]:
        """By id, those that a locked node opens only to see who asks to be let in."""
        if self.overlay is None:
            return {}
        return (self.cluster.keys if self.cluster else {}) | {self.overlay.id: self.overlay}

    def derive(self, member: Member) -> Key:
        assert self.overlay is not None
        theirs = _exchange_key_of(member)
        try:
            shared = self._private.exchange(X25519PublicKey.from_public_bytes(theirs))
        except ValueError:
            raise RejectedError("bad_value") from None
        ends = sorted((self.session + self.exchange_key, member.session + theirs))
        secret = Key(shared).derive(b"pair " + self.overlay.secret + b"".join(ends))
        return Key(secret, member.name)

    def add(self, member: Member, in_use: Member | None) -> None:
        """Takes a verified entry. The key of the one `in_use` under that name is never dropped."""
        _exchange_key_of(member)
        if member.session in self._pairs or member.session == self.session:
            return
        self._pairs[member.session] = _Pair(self.derive(member))
        sessions = self._sessions.setdefault(member.name, [])
        sessions.append(member.session)
        spare = [each for each in sessions if not (in_use and each == in_use.session)]
        if len(spare) > SESSIONS_PER_NAME:
            self._drop(spare[0])

    def remove(self, name: str) -> None:
        for session in list(self._sessions.get(name, ())):
            self._drop(session)

    def confirm(self, session: bytes, confirmed: bool = True) -> None:
        if pair := self._pairs.get(session):
            pair.confirmed, pair.fresh = confirmed, True

    def needs_introduction(self, session: bytes) -> bool:
        return session in self._pairs and not self._pairs[session].confirmed

    def sweep(self, members: Container[bytes]) -> None:
        """Drops the keys of silent sessions that are no longer those of members."""
        for session, pair in list(self._pairs.items()):
            if not (pair.fresh or session in members):
                self._drop(session)
            pair.fresh = False

    def _drop(self, session: bytes) -> None:
        name = self._pairs.pop(session).key.peer
        self._sessions[name].remove(session)
        if not self._sessions[name]:
            del self._sessions[name]
