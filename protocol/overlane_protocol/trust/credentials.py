"""Signs this node's member entry, record and TLS key, and verifies those of the others."""

from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Entry, Member, Record, Status
from overlane_protocol.replica import Replica
from overlane_protocol.trust.certificates import MEMBER, Certificate
from overlane_protocol.trust.keychain import Keychain
from overlane_protocol.trust.signed_catalog import SignedCatalog
from overlane_protocol.trust.signing import PUBLIC_BYTES, SigningKey, require_signature


class Credentials:
    """Owns the node's key. Until the overlay is locked it signs nothing, and believes all."""

    def __init__(self, keychain: Keychain, replica: Replica) -> None:
        self.key: SigningKey | None = None  # the agent gives it, once an operator has asked
        self.claim: Entry | None = None  # the certificate to present until the catalog has it
        self.catalog: SignedCatalog | None = None  # once the overlay is locked
        self.keychain = keychain
        self._replica = replica

    @property
    def certificate(self) -> Entry | None:
        """The entry that this node presents, which may say that it has lost its name."""
        if self.catalog is None:
            return None
        held = self._replica.catalog.get(MEMBER + self._replica.name)
        return held if self.admitted else self.claim

    @property
    def admitted(self) -> bool:
        """Whether the catalog has caught up with the certificate that this node claims."""
        held = self._replica.catalog.get(MEMBER + self._replica.name)
        return not self.claim or bool(held and held.stamp_ms >= self.claim.stamp_ms)

    @property
    def certified(self) -> bool:
        certificate = self.certificate_of(self._replica.name)
        return bool(certificate and self.key and certificate.key == self.key.public)

    @property
    def why_expelled(self) -> str | None:
        """It is asked at every tick, so it decodes nothing."""
        if self.certified or not (self.admitted and (entry := self.certificate) and entry.proof):
            return None
        if entry.payload is None:
            return "an operator has revoked it"
        if self.claim and entry.stamp_ms == self.claim.stamp_ms:
            return "another node has used its invite, or this one has lost its key"
        return "another node has the certificate for that name"

    def certificate_of(self, name: str) -> Certificate | None:
        return self.catalog.certificates.get(name) if self.catalog else None

    def sign_member(self, me: Member) -> Member:
        if self.catalog is None or self.key is None:
            return me
        exchange_key = self.keychain.exchange_key
        statement = _member_statement(self.catalog.overlay, me, exchange_key)
        return me._replace(proof=exchange_key + self.key.sign(statement))

    def sign_record(self, record: Record) -> Record:
        if self.catalog is None or self.key is None:
            return record
        return record._replace(proof=self.key.sign(_record_statement(self.catalog.overlay, record)))

    def accepts_member(self, member: Member) -> bool:
        """If so, this node can talk to that session from now on."""
        if self.catalog is None:
            return not member.proof
        if not member.proof or (key := self._key_of(member.name)) is None:
            return False
        held = self._replica.members.get(member.name)
        if not (held and _signed_part(held) == _signed_part(member)):
            exchange_key, signature = member.proof[:PUBLIC_BYTES], member.proof[PUBLIC_BYTES:]
            statement = _member_statement(self.catalog.overlay, member, exchange_key)
            require_signature(key, signature, statement)
        self.keychain.add(member, held)
        return True

    def accepts_record(self, record: Record) -> bool:
        if self.catalog is None:
            return not record.proof
        if not record.proof or (key := self._key_of(record.name)) is None:
            return False
        require_signature(key, record.proof, _record_statement(self.catalog.overlay, record))
        return True

    def sign_tls_key(self, public: bytes) -> bytes:
        if self.catalog is None or self.key is None:
            return b""
        return self.key.sign(("tls", self.catalog.overlay, self._replica.name, public))

    def accepts_tls_key(self, name: str, public: bytes, signature: bytes) -> bool:
        if self.catalog is None:
            return True
        member = self._replica.others.get(name)
        if member and member.session in self.keychain.in_grace:
            return True
        try:
            statement = "tls", self.catalog.overlay, name, public
            require_signature(self._key_of(name) or b"", signature, statement)
        except RejectedError:
            return False
        return True

    def _key_of(self, name: str) -> bytes | None:
        if name == self._replica.name:
            return self.key.public if self.key else None
        return certificate.key if (certificate := self.certificate_of(name)) else None


def _signed_part(member: Member) -> tuple[object, ...]:
    """Any member may say that another is suspect or dead, but only that one that it has left."""
    return *member[:4], member.status is Status.LEFT, member.address, member.proof


def _record_statement(overlay: bytes, record: Record) -> tuple[object, ...]:
    return "record", overlay, *record[:-1]  # all but the proof


def _member_statement(overlay: bytes, member: Member, exchange_key: bytes) -> tuple[object, ...]:
    return "member", overlay, *_signed_part(member)[:-1], exchange_key
