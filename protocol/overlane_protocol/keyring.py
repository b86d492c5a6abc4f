"""Cluster keys, and everything derived from them."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32
MAX_KEYS = 8  # a rotation needs two; each is also a certificate authority to trust


@dataclass(frozen=True)
class Key:
    """A secret that seals envelopes: a cluster key, or the key of one pair of members."""

    secret: bytes = field(repr=False)
    peer: str = ""  # the only other node that has it, if it is a pair's

    @classmethod
    def parse(cls, text: str) -> "Key":
        try:
            secret = base64.b64decode(text.strip(), altchars=b"-_", validate=True)
        except ValueError:
            secret = b""
        if len(secret) != KEY_BYTES:
            raise ValueError(f"expected {KEY_BYTES} bytes in base64, as `overlane keygen` prints")
        return cls(secret)

    def reveal(self) -> str:
        return base64.b64encode(self.secret).decode()

    def derive(self, purpose: bytes) -> bytes:
        """A key for one purpose, which says nothing about the keys for the others."""
        return HKDF(SHA256(), KEY_BYTES, None, b"overlane " + purpose).derive(self.secret)

    @cached_property
    def id(self) -> bytes:
        """Identifies the key in an envelope's header, without revealing it."""
        return self.derive(b"key id")[:4]

    def speaks_for(self, name: str) -> bool:
        """Whether what it sealed can be from that node."""
        return self.peer in ("", name)


class Keyring:
    """Holds the key that seals and all the keys that open. It is replaced, never changed."""

    def __init__(self, primary: Key, others: Iterable[Key] = ()) -> None:
        self.primary = primary
        self.keys = {key.id: key for key in (primary, *others)}
        if len(self.keys) > MAX_KEYS:
            raise ValueError(f"a keyring holds at most {MAX_KEYS} keys; remove one first")

    def key_to(self, recipient: bytes) -> Key:
        return self.primary

    def key_from(self, sender: bytes, key_id: bytes) -> Key | None:
        return self.keys.get(key_id)
