"""Mutual TLS, from the cluster key alone or from the nodes' own keys.

Each cluster key yields one certificate authority, the same on every node. A node signs itself a
certificate with its primary key's authority, and trusts the authority of every key in its ring.

In a locked overlay the authority is only a form that OpenSSL needs. What counts is that the node's
own key has signed the key in the certificate, as in libp2p's use of TLS. So the node's key never
has to be handed to OpenSSL, which takes keys only from files.
"""

import hashlib
import secrets
import ssl
import tempfile
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from overlane_protocol.keyring import Key
from overlane_protocol.trust.credentials import Credentials

_PEM = serialization.Encoding.PEM
_SIGNATURE_URI = "urn:overlane:signature:"


def common_name(node: str) -> str:
    """A hash, because a node's name may be longer than a certificate allows."""
    return hashlib.sha256(node.encode()).hexdigest()


class Tls:
    """The contexts for the keys that a node has at one time, and the check of a far end."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self.dialling = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.answering = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.answering.num_tickets = 0
        for context in self.dialling, self.answering:
            context.minimum_version = ssl.TLSVersion.TLSv1_3
            context.check_hostname = False  # `is_from` checks the name, at both ends
            context.verify_mode = ssl.CERT_REQUIRED
        cluster, overlay = credentials.keychain.cluster, credentials.keychain.overlay
        shared = cluster if credentials.keychain.takes_cluster_key else None
        self.shared_key_ids = set(shared.keys if shared else ())  # whose holders are believed
        if issuer := shared.primary if shared else overlay:
            self._load(issuer, [*(cluster.keys.values() if cluster else ()), overlay or issuer])

    def is_from(self, tls: ssl.SSLObject, node: str) -> bool:
        fields = tls.getpeercert() or {}
        if fields.get("subject") != ((("commonName", common_name(node)),),):
            return False
        if self._credentials.catalog is None:
            return True
        try:
            certificate = x509.load_der_x509_certificate(tls.getpeercert(True) or b"")
            public, signature = certificate.public_key(), _signature_in(certificate)
        except (
            ValueError,
            x509.DuplicateExtension,
            x509.UnsupportedGeneralNameType,
            UnsupportedAlgorithm,
        ):
            return False
        return isinstance(public, Ed25519PublicKey) and self._credentials.accepts_tls_key(
            node, public.public_bytes_raw(), signature
        )

    def _load(self, issuer: Key, trusted: list[Key]) -> None:
        authorities = "".join(_issue(key).decode() for key in dict.fromkeys(trusted))
        private, password = Ed25519PrivateKey.generate(), secrets.token_bytes(32)
        signature = self._credentials.sign_tls_key(private.public_key().public_bytes_raw())
        locked = serialization.BestAvailableEncryption(password)
        with tempfile.NamedTemporaryFile() as file:
            file.write(private.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, locked))
            file.write(_issue(issuer, (self._credentials.keychain.name, private), signature))
            file.flush()
            for context in self.dialling, self.answering:
                context.load_verify_locations(cadata=authorities)
                context.load_cert_chain(file.name, password=password)


def _signature_in(certificate: x509.Certificate) -> bytes:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return bytes.fromhex(uri.removeprefix(_SIGNATURE_URI))
    return b""


def _issue(
    key: Key, holder: tuple[str, Ed25519PrivateKey] | None = None, signature: bytes = b""
) -> bytes:
    """A node's certificate or, with no holder, the authority's own."""
    signer = Ed25519PrivateKey.from_private_bytes(key.derive(b"certificate authority"))
    issuer = f"overlane {key.id.hex()}"
    subject, private = (common_name(holder[0]), holder[1]) if holder else (issuer, signer)
    builder = (
        x509.CertificateBuilder()
        .issuer_name(x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, issuer)]))
        .subject_name(x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, subject)]))
        .public_key(private.public_key())
        .serial_number(x509.random_serial_number())
        # Always valid: a wrong clock must lock nobody out.
        .not_valid_before(datetime(1960, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 1, 1, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=holder is None, path_length=None), critical=True)
    )
    if signature:
        uri = x509.UniformResourceIdentifier(_SIGNATURE_URI + signature.hex())
        builder = builder.add_extension(x509.SubjectAlternativeName([uri]), critical=False)
    return builder.sign(signer, None).public_bytes(_PEM)
