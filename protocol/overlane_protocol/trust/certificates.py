"""Signed catalog entries, and the certificates and invites that are made of them.

An entry's proof is the signer's key and its signature. The entry `member/NAME` is that node's
certificate, and its deletion a revocation. An invite is a certificate for a key that the invite
itself holds: the node signs its own key with that one, and appends this redemption to the proof.
"""

import struct
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from overlane_protocol import codec
from overlane_protocol.codec import unpack_as
from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Count, Entry, OptionalAddress
from overlane_protocol.trust.operators import Operators
from overlane_protocol.trust.signing import (
    ALTERED,
    PUBLIC_BYTES,
    SIGNATURE_BYTES,
    KeyBytes,
    SigningKey,
    from_text,
    require_signature,
    to_text,
)

MEMBER = "member/"
INVITE_PREFIX = "overlane-invite-"
_PROOF_BYTES = PUBLIC_BYTES + SIGNATURE_BYTES
# When it was admitted, the node's key, and the invite's signature. The time is negated, so that
# the first of two nodes has the greater version.
_REDEMPTION = struct.Struct(f"!Q{PUBLIC_BYTES}s{SIGNATURE_BYTES}s")
_NEVER_MS = 2**64 - 1


class Certificate(NamedTuple):
    """What an operator grants to a name."""

    key: KeyBytes
    role: Literal["server", "relay", "edge"]
    plans: bool  # it may be the planner
    expires_ms: Count = 0  # only an invite does


def sign_entry(entry: Entry, signer: SigningKey, overlay: bytes) -> Entry:
    return entry._replace(proof=signer.public + signer.sign(_entry_statement(entry, overlay)))


def sign_anew(entry: Entry, signer: SigningKey, overlay: bytes) -> Entry | None:
    """The same write under another key, only just later, so that it beats no other write.

    None for one that was made so that nothing could replace it.
    """
    if entry.stamp_ms >= 2**61 or len(entry.writer) >= 255:
        return None
    if entry.key.startswith(MEMBER) and (certificate := certificate_in(entry)):
        entry = entry._replace(payload=codec.pack(certificate._replace(expires_ms=0)))
    return sign_entry(entry._replace(writer=entry.writer + " "), signer, overlay)


def signer_of(entry: Entry) -> bytes:
    return entry.proof[:PUBLIC_BYTES]


def verify_entry(entry: Entry, overlay: bytes) -> None:
    """Checks the signatures, and not whether the signer had the right."""
    signature, rest = entry.proof[PUBLIC_BYTES:_PROOF_BYTES], entry.proof[_PROOF_BYTES:]
    require_signature(signer_of(entry), signature, _entry_statement(entry, overlay))
    granted = _granted(entry) if entry.key.startswith(MEMBER) else None
    if len(rest) != (_REDEMPTION.size if granted and granted.expires_ms else 0):
        raise RejectedError("bad_value")
    if granted and rest:
        _, key, signature = _REDEMPTION.unpack(rest)
        require_signature(granted.key, signature, ("redemption", overlay, key))


def certificate_in(entry: Entry) -> Certificate | None:
    """That of a verified entry `member/NAME`, with the node's own key. None if it is revoked."""
    granted = _granted(entry)
    if granted and granted.expires_ms:
        return granted._replace(key=_REDEMPTION.unpack(entry.proof[_PROOF_BYTES:])[1])
    return granted


def admitted_at(entry: Entry, wall_ms: int) -> Entry:
    """The member that admits a node says when, as the node could claim any time."""
    _, *rest = _REDEMPTION.unpack(entry.proof[_PROOF_BYTES:])
    return entry._replace(
        proof=entry.proof[:_PROOF_BYTES] + _REDEMPTION.pack(_NEVER_MS - wall_ms, *rest)
    )


def _granted(entry: Entry) -> Certificate | None:
    return None if entry.payload is None else unpack_as(Certificate, entry.payload)


def _entry_statement(entry: Entry, overlay: bytes) -> tuple[object, ...]:
    return "entry", overlay, entry.key, entry.stamp_ms, entry.writer, entry.payload


class Invite(NamedTuple):
    """All that a new node needs: whom to trust, whom to ask, and its right to a name."""

    chain: bytes
    grant: Entry
    secret: KeyBytes
    seeds: Annotated[tuple[OptionalAddress, ...], Field(max_length=32)]

    @classmethod
    def parse(cls, text: str) -> "Invite":
        data = from_text(INVITE_PREFIX, text, "invite")
        try:
            invite = unpack_as(cls, data)
            operators, redeemed = invite.operators, invite.redeem(bytes(PUBLIC_BYTES))
            verify_entry(redeemed, operators.overlay)
            if signer_of(redeemed) not in operators.keys or not redeemed.key.startswith(MEMBER):
                raise RejectedError("unauthorised")
        except RejectedError:
            raise ValueError(ALTERED) from None
        return invite

    def reveal(self) -> str:
        return to_text(INVITE_PREFIX, codec.pack(self))

    @property
    def name(self) -> str:
        return self.grant.key.removeprefix(MEMBER)

    @property
    def terms(self) -> Certificate:
        return unpack_as(Certificate, self.grant.payload)

    @property
    def operators(self) -> Operators:
        return Operators(self.chain)

    def redeem(self, key: bytes) -> Entry:
        """The certificate that a node with this key presents until it is admitted."""
        signature = SigningKey(self.secret).sign(("redemption", self.operators.overlay, key))
        return self.grant._replace(proof=self.grant.proof + _REDEMPTION.pack(0, key, signature))

    def __repr__(self) -> str:
        return f"Invite({self.name!r})"
