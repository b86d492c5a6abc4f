"""The catalog of a locked overlay: who may write what, and which entries have lost their signer.

The last write wins, as before. Markers cannot be signed, so deletions are kept in their place.
"""

from zlib import crc32

from overlane_protocol.clock import Clock
from overlane_protocol.digest import Digest
from overlane_protocol.entries import DROPS_PER_TICK, OUTCOMES, Entries, subject_of
from overlane_protocol.envelope import RejectedError
from overlane_protocol.messages import Entry
from overlane_protocol.serials import is_marker
from overlane_protocol.trust.certificates import (
    MEMBER,
    Certificate,
    certificate_in,
    sign_entry,
    signer_of,
    verify_entry,
)
from overlane_protocol.trust.operators import OPERATORS, Operators
from overlane_protocol.trust.signing import SigningKey

PLANNED = "plan/"  # before the key of the operator's entry that the planner adjusts
INVITED = "invite/"  # a name for which there is an invite, so that a revocation comes after it
COMPLETE = "lock/complete"  # every member had the signed catalog, so what is unsigned can go
TRUST_PREFIXES = ("lock/", MEMBER, INVITED)
VOID_KEPT_S = 10.0  # after the last replacement came; until then a service keeps running
MAX_MEMBER_PAYLOAD_BYTES = 256  # what a node may write is a few numbers, or one line
# A member's write with the greatest stamp could never be replaced. A year allows for any clock.
MAX_AHEAD_MS = 365 * 86_400_000


def load_order(entry: Entry) -> int:
    """Each entry must come after those that give its signer the right."""
    if entry.key == OPERATORS:
        return 0
    if entry.key.startswith(TRUST_PREFIXES):
        return 1
    return 3 if entry.key.startswith((PLANNED, *OUTCOMES)) else 2


class SignedCatalog:
    """Verifies entries and stores them. Owns the operators' keys and the members' certificates."""

    def __init__(self, operators: Operators, entries: Entries, digest: Digest) -> None:
        self.operators = operators
        self.overlay = operators.overlay
        self.certificates: dict[str, Certificate] = {}  # by name
        self.rekeyed: list[str] = []  # names whose key has changed or gone
        self.void: set[str] = set()  # keys of entries that are unsigned, or whose signer has gone
        self.forked = False  # a peer's chain and this node's each lack a removal of the other's
        # Valid, but older than the void entry that is held. Each stands in if none newer comes.
        self._fallbacks: dict[str, Entry] = {}
        self._entries = entries
        self._held = entries.held
        self._digest = digest
        self._drop_at: float | None = None
        entries.replace(operators.entry)
        self._find_void()

    @property
    def complete(self) -> Entry | None:
        return entry if (entry := self._held.get(COMPLETE)) and entry.proof else None

    def may_write(self, name: str, key: str) -> bool:
        """Whether a member may, with its own key: drain itself, plan, or end a rollout."""
        if (certificate := self.certificates.get(name)) is None:
            return False
        if key.startswith(OUTCOMES):
            return certificate.role == "server" and subject_of(key) in self._held
        if not key.startswith(PLANNED):
            return key == f"node/{name}"
        kind, _, subject = (adjusted := key.removeprefix(PLANNED)).partition("/")
        needs = {"lease": adjusted, "reward": f"service/{subject}", "node": MEMBER + subject}
        return (
            certificate.plans
            and kind in needs
            and (needs[kind] in self._held or adjusted in self._held)
        )

    def stamp(
        self, key: str, payload: bytes | None, clock_ms: int, writer: str, signer: SigningKey
    ) -> Entry:
        held = self._held.get(key)
        stamp_ms = max(clock_ms, held.stamp_ms + 1 if held and held.proof else 0)
        return sign_entry(Entry(key, stamp_ms, writer, payload), signer, self.overlay)

    def put(self, entry: Entry, clock: Clock | None = None) -> bool:
        """Whether it is news. One whose signer is not known yet is not: a repair will bring it."""
        held = self._held.get(entry.key)
        outdated = bool(held and held.proof and entry.version <= held.version)
        if outdated and not self._is_better_fallback(entry):
            return False
        if entry.key == OPERATORS:
            return self._put_operators(Operators(entry.payload))
        if not self._has_right(entry):
            if self._is_forbidden(entry):
                raise RejectedError("unauthorised")
            return False
        by_member = signer_of(entry) not in self.operators.keys
        if by_member and clock and entry.stamp_ms > clock.cluster_ms() + MAX_AHEAD_MS:
            raise RejectedError("bad_value")
        verify_entry(entry, self.overlay)
        if outdated:
            self._fallbacks[entry.key] = entry
            return False
        if entry.key in self.void:
            self._drop_at = None
        self._replace(entry.key, entry)
        return True

    def keep_unsigned(self, entry: Entry) -> None:
        """Takes one from this node's own disk, as long as a signed one may still be to come."""
        if entry.key not in self._held and not self.complete:
            self._entries.replace(entry)
            self._digest.discard(entry)
            self.void.add(entry.key)

    def drop_void(self, now: float, *, alone: bool) -> None:
        """A node that is alone waits, since no replacement can reach it."""
        if not self.void or not self.complete or alone:
            self._drop_at = None
        elif self._drop_at is None:
            self._drop_at = now + VOID_KEPT_S
        elif now >= self._drop_at:
            for key in sorted(self.void)[:DROPS_PER_TICK]:
                if key in self.void:
                    older = self._fallbacks.get(key)
                    self._replace(key, older if older and self._has_right(older) else None)

    def _is_better_fallback(self, entry: Entry) -> bool:
        best = self._fallbacks.get(entry.key)
        newer = best is None or entry.version > best.version
        return entry.key in self.void and newer and self._has_right(entry)

    def _replace(self, key: str, entry: Entry | None) -> None:
        self.void.discard(key)
        self._fallbacks.pop(key, None)
        if entry:
            self._entries.replace(entry)
        else:
            self._entries.drop(key)
        if key.startswith(MEMBER):
            self._set_certificate(key.removeprefix(MEMBER), entry and certificate_in(entry))

    def _has_right(self, entry: Entry) -> bool:
        signer = signer_of(entry)
        if signer in self.operators.keys:
            return True
        certificate = self.certificates.get(entry.writer)
        return (
            certificate is not None
            and certificate.key == signer
            and len(entry.payload or b"") <= MAX_MEMBER_PAYLOAD_BYTES
            and self.may_write(entry.writer, entry.key)
            and (not entry.key.startswith(OUTCOMES) or self._is_of_a_known_write(entry))
        )

    def _is_of_a_known_write(self, outcome: Entry) -> bool:
        """So whatever a member puts in the place of an outcome says the same."""
        latest_ms = self._held[subject_of(outcome.key)].stamp_ms
        return outcome.payload is not None and outcome.stamp_ms <= latest_ms

    def _is_forbidden(self, entry: Entry) -> bool:
        """As against one that may only have overtaken what gives its signer the right."""
        if not entry.proof:
            return self.complete is not None
        signer, certificate = signer_of(entry), self.certificates.get(entry.writer)
        if certificate and certificate.key == signer:
            if entry.key.startswith(OUTCOMES):
                return certificate.role != "server" or entry.payload is None
            return not (certificate.plans and entry.key.startswith(PLANNED))
        return signer in self.operators.removed

    def _put_operators(self, operators: Operators) -> bool:
        if not operators.replaces(self.operators):
            self.forked |= operators.conflicts_with(self.operators)
            raise RejectedError("unauthorised")
        self.operators, self.forked = operators, False
        self._entries.replace(operators.entry)
        self._find_void()
        return True

    def _set_certificate(self, name: str, certificate: Certificate | None) -> None:
        former = self.certificates.pop(name, None)
        if certificate:
            self.certificates[name] = certificate
        if certificate is None or (former and former.key != certificate.key):
            self.rekeyed.append(name)
        if former and (certificate is None or _rights(former) != _rights(certificate)):
            self._find_void()

    def _find_void(self) -> None:
        """They leave the digest at once, as no other node would take them."""
        valid = set(self.operators.keys)
        void = {
            key
            for key, entry in self._held.items()
            if signer_of(entry) not in valid and key != OPERATORS and not self._has_right(entry)
        }
        for key in void - self.void:
            self._digest.discard(self._held[key])
            self._drop_at = None
        for key in self.void - void:
            self._digest.put(self._held[key])
            self._fallbacks.pop(key, None)
        self.void = void


def _rights(certificate: Certificate) -> Certificate:
    return certificate._replace(expires_ms=0)


def checksum(entry: Entry) -> int:
    """Its part in a sum that is equal on nodes with the same catalog. Unsigned deletions and
    markers have none, since nodes drop and merge those at different times."""
    if is_marker(entry) or (entry.payload is None and not entry.proof):
        return 0
    return crc32(f"{entry.key} {entry.stamp_ms} {entry.writer}".encode() + entry.proof)
