"""What an operator does in a locked overlay: invite nodes, and revoke them."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from overlane.errors import OverlaneError, RefusedError, not_found
from overlane.mesh.standings import Standings
from overlane.mesh.view import View
from overlane.model.resources import Role
from overlane.runtime.events import EventLog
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
    sign_entry,
    signer_of,
)
from overlane_protocol.trust.signed_catalog import INVITED
from overlane_protocol.trust.signing import SigningKey

SEEDS = 8  # in an invite: one should still be there when it is used, and each adds 25 characters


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
        signer, signed = self._operator_key.require_locked()
        await self._standings.wait_for_members()
        key, stamp_ms = SigningKey(secrets.token_bytes(KEY_BYTES)), self._next_stamp_ms(name)
        expires_ms = self._gossip.clock.cluster_ms(time.time() * 1000) + round(ttl_s * 1000)
        terms = codec.pack(Certificate(key.public, role, role == "server", expires_ms))
        me, overlay = self._view.name, signed.overlay
        grant = sign_entry(Entry(MEMBER + name, stamp_ms, me, terms), signer, overlay)
        mark = sign_entry(Entry(INVITED + name, stamp_ms, me, b""), signer, overlay)
        await self._write_after_signing_anew(self._written_by(name), mark)
        self._events.emit("trust", f"{name} was invited, with the role {role}", node=name)
        return Invite(signed.operators.entry.payload or b"", grant, key.secret, self._seeds(name))

    async def revoke(self, name: str) -> list[str]:
        """Returns the nodes that may not have heard yet."""
        signer, signed = self._operator_key.require_locked()
        if name == self._view.name:
            raise RefusedError(f"{name} cannot revoke itself; ask another operator's agent.")
        if name not in signed.certificates:  # it may be news to an agent that has just started
            await self._standings.wait_for_members()
        if not ({MEMBER + name, INVITED + name} & self._held.keys() or name in self._view.nodes):
            raise not_found("node or invite", name, signed.certificates)
        entry = Entry(MEMBER + name, self._next_stamp_ms(name), self._view.name, None)
        revocation = sign_entry(entry, signer, signed.overlay)
        await self._write_after_signing_anew(self._written_by(name), revocation)
        self._events.emit("trust", f"{name} was revoked", node=name)
        await self._standings.wait_for_members()
        return await self._standings.lacking(revocation)

    async def confirm_invited(self) -> None:
        """Certifies their own keys, after which a copy of the invite is of no use to anyone."""
        signed = self._gossip.credentials.catalog
        names = signed.certificates.items() if signed else ()
        if keys := {MEMBER + name for name, certificate in names if certificate.expires_ms}:
            with suppress(OverlaneError):  # the key is away, or the disk is full
                await self._write_after_signing_anew(lambda entry: entry.key in keys)

    def _next_stamp_ms(self, name: str) -> int:
        held = filter(None, (self._held.get(MEMBER + name), self._held.get(INVITED + name)))
        now_ms = self._gossip.clock.cluster_ms(time.time() * 1000)
        return max([now_ms, *(entry.stamp_ms + 1 for entry in held)])

    def _seeds(self, name: str) -> tuple[str, ...]:
        """A hidden member is of use only at its own site, so those come last."""
        nodes = [node for node in self._view.present() if node.name != name]
        nodes.sort(key=lambda node: (node.hidden, node.name in self._view.out_of_service))
        return tuple((x.hidden and x.reach.local) or x.member.address for x in nodes[:SEEDS])

    def _written_by(self, name: str) -> Callable[[Entry], bool]:
        """What a node has planned would go with its key, though the leases stay as bought."""
        certificate = self._gossip.credentials.certificate_of(name)
        return lambda entry: certificate is not None and signer_of(entry) == certificate.key

    async def _write_after_signing_anew(
        self, chosen: Callable[[Entry], bool], *last: Entry
    ) -> None:
        async def make() -> list[Entry]:
            return [*await self._operator_key.sign_anew(chosen), *last]

        await self._catalog.write_entries(make)
