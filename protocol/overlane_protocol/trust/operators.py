"""The operators' keys, as a chain of changes that leads back to the key that locked the overlay.

Each change is signed by a key that was valid just before it, so a node that was away can follow.
"""

from hashlib import sha256
from typing import Annotated, NamedTuple

from pydantic import Field

from overlane_protocol import codec
from overlane_protocol.codec import unpack_as
from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Count, Entry
from overlane_protocol.trust.signing import KeyBytes, SigningKey, require_signature

OPERATORS = "lock/operators"  # the catalog entry that holds the chain
MAX_CHANGES = 100  # each makes every invite 140 characters longer


class _Change(NamedTuple):
    """Adds the key or, if it is valid, removes it."""

    key: KeyBytes
    signer: Count  # its place among the valid keys; the first key signs for itself
    signature: bytes


class _Chain(NamedTuple):
    """The entry's payload. The salt tells apart the overlays that one key has locked."""

    salt: Annotated[bytes, Field(max_length=32)]
    changes: Annotated[tuple[_Change, ...], Field(min_length=1, max_length=MAX_CHANGES)]


class Operators:
    """A chain that has been verified. It is replaced, never changed."""

    def __init__(self, payload: bytes | None) -> None:
        self._chain = salt, changes = unpack_as(_Chain, payload)
        self.overlay = _overlay_id(salt, changes[0].key)
        self.keys: list[bytes] = []
        self.removed: set[bytes] = set()
        self._signers: list[bytes] = []
        for number, (key, place, signature) in enumerate(changes):
            signers = self.keys or [key]
            if place >= len(signers) or key in self.removed or (number and signers[place] == key):
                raise RejectedError("bad_value")
            statement = _statement(self.overlay, changes[:number], key)
            require_signature(signers[place], signature, statement)
            self._signers.append(signers[place])
            if key in self.keys:
                self.keys.remove(key)
                self.removed.add(key)
            else:
                self.keys.append(key)
        # A removal outranks any number of additions, so that it wins after a partition.
        self.rank = len(self.removed) * MAX_CHANGES + len(changes)
        self.entry = Entry(OPERATORS, self.rank, "operators", codec.pack(self._chain), self.overlay)

    @classmethod
    def first(cls, key: SigningKey, salt: bytes) -> "Operators":
        signature = key.sign(_statement(_overlay_id(salt, key.public), (), key.public))
        return cls(codec.pack(_Chain(salt, (_Change(key.public, 0, signature),))))

    @property
    def is_full(self) -> bool:
        return len(self._chain.changes) == MAX_CHANGES

    def changed(self, key: bytes, signer: SigningKey) -> "Operators":
        """With the key added or, if it is valid now, removed."""
        salt, changes = self._chain
        signature = signer.sign(_statement(self.overlay, changes, key))
        change = _Change(key, self.keys.index(signer.public), signature)
        return Operators(codec.pack(_Chain(salt, (*changes, change))))

    def replaces(self, held: "Operators") -> bool:
        """A removed key can neither come back, nor branch off from before its removal."""
        newer = self.entry.version > held.entry.version
        return newer and self._is_rightful_beside(held) and self.removed >= held.removed

    def conflicts_with(self, held: "Operators") -> bool:
        """Whether rightful operators removed different keys, each without hearing of the other."""
        apart = not (self.removed >= held.removed or held.removed >= self.removed)
        return apart and self._is_rightful_beside(held)

    def _is_rightful_beside(self, held: "Operators") -> bool:
        pairs = zip(self._chain.changes, held._chain.changes, self._signers, strict=False)
        branched_by = next((signer for ours, theirs, signer in pairs if ours != theirs), None)
        return self.overlay == held.overlay and branched_by not in held.removed


def _overlay_id(salt: bytes, first_key: bytes) -> bytes:
    return sha256(codec.pack(("overlay", salt, first_key))).digest()


def _statement(overlay: bytes, before: tuple[_Change, ...], key: bytes) -> tuple[object, ...]:
    return "operator", overlay, before[-1].signature if before else b"", key
