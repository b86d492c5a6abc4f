"""Ed25519 keys, and their signatures on statements.

A statement is a tuple that begins with what kind it is and the overlay's id, so a signature means
nothing anywhere else.
"""

import base64
from hashlib import sha256
from typing import Annotated
from zlib import crc32

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from pydantic import Field

from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError

PUBLIC_BYTES = 32
SIGNATURE_BYTES = 64
OPERATOR_PREFIX = "overlane-operator-"
PUBLIC_PREFIX = "overlane-public-"
ALTERED = "it is cut short or altered; copy the whole of it again"

KeyBytes = Annotated[bytes, Field(min_length=PUBLIC_BYTES, max_length=PUBLIC_BYTES, strict=True)]


class SigningKey:
    """The private key of an operator, a node or an invite."""

    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self._private = Ed25519PrivateKey.from_private_bytes(secret)
        self.public = self._private.public_key().public_bytes_raw()

    def sign(self, statement: tuple[object, ...]) -> bytes:
        return self._private.sign(codec.pack(statement))


def require_signature(public: bytes, signature: bytes, statement: tuple[object, ...]) -> None:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, codec.pack(statement))
    except (InvalidSignature, ValueError):
        raise RejectedError("bad_signature") from None


def fingerprint(public: bytes) -> str:
    """What people compare. Finding another key that has it would take 2^80 tries."""
    return sha256(public).hexdigest()[:20]


def to_text(prefix: str, data: bytes) -> str:
    """For people to copy. The prefix says what it is, and a checksum shows a slip."""
    return prefix + base64.urlsafe_b64encode(crc32(data).to_bytes(4) + data).decode().rstrip("=")


def from_text(prefix: str, text: str, command: str) -> bytes:
    """The ValueError never quotes the text. Its line may have been wrapped on the way."""
    joined = "".join(text.split())
    if not joined.startswith(prefix):
        raise ValueError(f"expected {prefix}..., as `overlane {command}` prints")
    try:
        data = base64.urlsafe_b64decode(joined.removeprefix(prefix) + "==")
    except ValueError:
        data = b""
    if len(data) <= 4 or to_text(prefix, data[4:]) != joined:
        raise ValueError(ALTERED)
    return data[4:]


def public_text(public: bytes) -> str:
    return to_text(PUBLIC_PREFIX, public)


def parse_public(text: str) -> bytes:
    if len(public := from_text(PUBLIC_PREFIX, text, "operators public")) != PUBLIC_BYTES:
        raise ValueError(ALTERED)
    return public


def parse_operator_key(text: str) -> SigningKey:
    if len(secret := from_text(OPERATOR_PREFIX, text, "keygen --operator")) != PUBLIC_BYTES:
        raise ValueError(ALTERED)
    return SigningKey(secret)
