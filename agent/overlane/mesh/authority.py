"""What an operator does in a locked overlay: invite, revoke, and change the operators' keys."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from overlane.errors import NotFoundError, OverlaneError, RefusedError, suggest
from overlane.mesh.standings import Standings
from overlane.mesh.view import View
from overlane.model.resources import Role
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.operator_key import OperatorKey
from overlane_protocol import codec
from overlane_protocol.gossip import Gossip
from overlane_protocol.keyring import KEY_BYTES
from overlane_protocol.messages import Entry
from overlane_protocol.trust.certificates import (
    MEMBER,
    Certificate,
    Invite,
    sign_anew,
    sign_entry,
    signer_of,
)
from overlane_protocol.trust.operators import MAX_CHANGES
from overlane_protocol.trust.signed_catalog import INVITED, SignedCatalog
from overlane_protocol.trust.signing import SigningKey, fingerprint

SEEDS = 8  # in an invite: one should still be there when it is used, and each adds 25 characters
SPREAD_WITHIN_S = 30.0  # before a key is removed; a member that lags must not put that off for good


class Authority:
    """Signs with the operator's key, and writes the result to the catalog."""

    def __init__(
        self,
        gossip: Gossip,
        view: View,
        catalog: LiveCatalog,
        operator_key: OperatorKey,
        standings: Standings,
        events: EventLog,
    ) -> None:
        self._gossip = gossip
        self._held = gossip.replica.catalog
        self._view = view
        self._catalog = catalog
        self._operator_key = operator_key
        self._standings = standings
        self._events = events

    async def invite(self, name: str, role: Role, ttl_s: float) -> Invite:
        """The entry `invite/NAME` holds nothing of it, and only lets a revocation come later."""
        signer, signed = self._require()
        key, stamp_ms = SigningKey(secrets.token_bytes(KEY_BYTES)), self._next_stamp_ms(name)
        expires_ms = self._gossip.cluster_ms(time.time() * 1000) + round(ttl_s * 1000)
        terms = codec.pack(Certificate(key.public, role, role == "server", expires_ms))
        grant, mark = (
            sign_entry(Entry(prefix + name, stamp_ms, self._view.name, x), signer, signed.overlay)
            for prefix, x in ((MEMBER, terms), (INVITED, b""))
        )
        await self._write_after_signing_anew(self._written_by(name), mark)
        self._events.emit("trust", f"{name} was invited, with the role {role}", node=name)
        return Invite(signed.operators.entry.payload or b"", grant, key.secret, self._seeds(name))

    async def revoke(self, name: str) -> None:
        signer, signed = self._require()
        if name == self._view.name:
            raise RefusedError(f"{name} cannot revoke itself; ask another operator's agent.")
        if not ({MEMBER + name, INVITED + name} & self._held.keys() or name in self._view.nodes):
            hint = suggest(name, signed.certificates) or "."
            raise NotFoundError(f"There is no node or invite {name!r}{hint}")
        entry = Entry(MEMBER + name, self._next_stamp_ms(name), self._view.name, None)
        revocation = sign_entry(entry, signer, signed.overlay)
        await self._write_after_signing_anew(self._written_by(name), revocation)
        self._events.emit("trust", f"{name} was revoked", node=name)

    async def confirm_invited(self) -> None:
        """Certifies their own keys, after which a copy of the invite is of no use to anyone."""
        signed = self._gossip.credentials.catalog
        names = signed.certificates.items() if signed else ()
        if keys := {MEMBER + name for name, certificate in names if certificate.expires_ms}:
            with suppress(OverlaneError):  # the key is away, or the disk is full
                await self._write_after_signing_anew(lambda entry: entry.key in keys)

    async def add_operator(self, key: bytes) -> None:
        _, signed = self._require()
        if key in signed.operators.removed:
            raise RefusedError(f"The key {fingerprint(key)} was removed, and cannot come back.")
        if key not in signed.operators.keys:
            await self._change_operators(key, "added")

    async def remove_operator(self, id: str, *, dry_run: bool) -> list[str]:
        """Returns the keys of the entries that this agent's key takes over from it."""
        signer, signed = self._require()
        keys = {fingerprint(key): key for key in signed.operators.keys}
        if id not in keys:
            raise NotFoundError(f"There is no operator's key {id!r}{suggest(id, keys) or '.'}")
        if (key := keys[id]) == signer.public:
            raise RefusedError("A key cannot remove itself. Add another, and use that one.")
        taken = [
            x.key for x in self._held.values() if signer_of(x) == key and x.payload is not None
        ]
        if not dry_run:
            await self._write_after_signing_anew(lambda entry: signer_of(entry) == key)
            await self._standings.agree(SPREAD_WITHIN_S)
            await self._change_operators(key, "removed")
        return sorted(taken)

    def _require(self) -> tuple[SigningKey, SignedCatalog]:
        signer = self._operator_key.require()
        if (signed := self._gossip.credentials.catalog) is None:
            raise RefusedError("The overlay is not locked; `overlane lock` locks it.")
        return signer, signed

    def _next_stamp_ms(self, name: str) -> int:
        held = filter(None, (self._held.get(MEMBER + name), self._held.get(INVITED + name)))
        now_ms = self._gossip.cluster_ms(time.time() * 1000)
        return max([now_ms, *(entry.stamp_ms + 1 for entry in held)])

    def _seeds(self, name: str) -> tuple[str, ...]:
        """A hidden member is of use only at its own site, so those come last."""
        nodes = [node for node in self._view.present() if node.name != name]
        nodes.sort(key=lambda node: (node.hidden, node.name in self._view.out_of_service))
        return tuple((x.hidden and x.reach.local) or x.member.address for x in nodes[:SEEDS])

    def _written_by(self, name: str) -> Callable[[Entry], bool]:
        """What a node has planned would go with its key, though the leases stay as bought."""
        certificate = self._require()[1].certificates.get(name)
        return lambda entry: certificate is not None and signer_of(entry) == certificate.key

    async def _write_after_signing_anew(
        self, chosen: Callable[[Entry], bool], *last: Entry
    ) -> None:
        async def make() -> list[Entry]:
            signer, signed = self._require()
            entries = [
                anew
                async for entry in in_slices(list(self._held.values()))
                if chosen(entry)
                and entry.key not in signed.void
                and (anew := sign_anew(entry, signer, signed.overlay))
            ]
            return [*entries, *last]

        await self._catalog.write_entries(make)

    async def _change_operators(self, key: bytes, done: str) -> None:
        async def make() -> list[Entry]:
            signer, signed = self._require()
            operators = signed.operators
            if key in (operators.keys if done == "added" else ()) or key in operators.removed:
                return []  # another request was quicker
            if operators.is_full:
                raise RefusedError(f"The operators' keys can change at most {MAX_CHANGES} times.")
            return [operators.changed(key, signer).entry]

        await self._catalog.write_entries(make)
        self._events.emit("trust", f"the operator's key {fingerprint(key)} was {done}")
