"""Locking the overlay: at the operator's agent, and each member's part in it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from overlane.errors import RefusedError
from overlane.mesh.standings import Standings
from overlane.mesh.view import View
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.operator_key import OperatorKey
from overlane_protocol import codec, revisions
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Entry
from overlane_protocol.serials import is_marker
from overlane_protocol.trust.certificates import MEMBER, Certificate, sign_anew, sign_entry
from overlane_protocol.trust.operators import Operators
from overlane_protocol.trust.signed_catalog import COMPLETE, PLANNED, TRUST_PREFIXES
from overlane_protocol.trust.signing import SigningKey, fingerprint

AGREE_WITHIN_S = 15.0  # long enough for a member that has crashed to be found dead
SPREAD_WITHIN_S = 120.0  # for the largest catalog to reach every member, signed
SALT_BYTES = 8


class Locked(NamedTuple):
    """Whom a lock trusts, or would."""

    certificates: Mapping[str, Certificate]
    absent: list[str]  # known members that have none
    unconfirmed: list[str]  # certified ones that may not have locked yet


class Locker:
    """Certifies the present members and signs the catalog. Every step may be repeated."""

    def __init__(
        self,
        gossip: Gossip,
        view: View,
        catalog: LiveCatalog,
        operator_key: OperatorKey,
        standings: Standings,
        planner: Callable[[], str],
        events: EventLog,
    ) -> None:
        self._gossip = gossip
        self._view = view
        self._catalog = catalog
        self._operator_key = operator_key
        self._standings = standings
        self._planner = planner
        self._events = events
        self._locking = asyncio.Lock()

    async def lock(self, *, dry_run: bool, confirmed: Mapping[str, str] | None) -> Locked:
        """`confirmed` has the fingerprints that the operator has seen, and no others may pass."""
        async with self._locking:
            signer = self._operator_key.require()
            if self._gossip.credentials.catalog is None:
                found = await self._survey(b"" if dry_run else signer.public)
                _require_confirmed(found.certificates, confirmed)
                if dry_run:
                    return found
                await self._catalog.write_entries(lambda: self._begin(signer, found.certificates))
            catalog = self._gossip.credentials.catalog
            assert catalog is not None
            await self._standings.wait_for_members()
            if not (dry_run or catalog.complete):
                await self._complete(self._operator_key.require(), catalog.overlay)
            absent = sorted(await self._standings.absent() - catalog.certificates.keys())
            unconfirmed = await self._standings.lacking(catalog.complete or catalog.operators.entry)
            return Locked(catalog.certificates, absent, unconfirmed)

    async def _survey(self, intent: bytes) -> Locked:
        await self._standings.wait_for_members()
        standings, unready = await self._standings.agree(AGREE_WITHIN_S, intent, self._refuse_older)
        if unready:
            raise RefusedError("Nothing was locked, because not every member is ready.", unready)
        roles = {x.name: x.profile.role for x in self._view.present() if x.profile}
        certificates = {
            name: Certificate(
                each.key, roles[name], roles[name] == "server" or name == self._planner()
            )
            for name, each in standings.items()
            if name in roles
        }
        absent = sorted(await self._standings.absent() - certificates.keys())
        return Locked(certificates, absent, [])

    def _refuse_older(self) -> None:
        older = {
            node.name: "it runs an older release"
            for node in self._view.present()
            if node.profile and not node.speaks(revisions.LOCKS)
        }
        if older:
            names = ", ".join(sorted(older))
            raise RefusedError(f"Nothing was locked: upgrade {names} first.", older)

    async def _begin(
        self, signer: SigningKey, certificates: Mapping[str, Certificate]
    ) -> list[Entry]:
        """The id follows from the keys, so a second try at another agent makes the same overlay."""
        cluster, me = self._gossip.keychain.cluster, self._view.name
        if cluster is None or self._gossip.credentials.catalog:
            return []  # another agent was quicker
        operators = Operators.first(signer, cluster.primary.derive(b"overlay")[:SALT_BYTES])
        now_ms, entries = self._gossip.clock.cluster_ms(time.time() * 1000), [operators.entry]
        async for name in in_slices(sorted(certificates, key=lambda name: name != me)):
            entry = Entry(MEMBER + name, now_ms, me, codec.pack(certificates[name]))
            entries.append(sign_entry(entry, signer, operators.overlay))
        return entries + await self._sign_unsigned(signer, operators.overlay)

    async def _sign_unsigned(self, signer: SigningKey, overlay: bytes) -> list[Entry]:
        """Deletions are left out: what they deleted is unsigned, and cannot come back."""
        return [
            signed
            async for entry in in_slices(list(self._gossip.replica.catalog.values()))
            if not (entry.proof or entry.payload is None or is_marker(entry))
            and not entry.key.startswith((*TRUST_PREFIXES, PLANNED))
            and (signed := sign_anew(entry, signer, overlay))
        ]

    async def _complete(self, signer: SigningKey, overlay: bytes) -> None:
        await self._catalog.write_entries(lambda: self._sign_unsigned(signer, overlay))
        standings, unready = await self._standings.agree(SPREAD_WITHIN_S)
        if unready:
            raise RefusedError("The lock has not reached every member; repeat it.", unready)
        if more := {name: x.unsigned for name, x in standings.items() if x.unsigned}:
            raise RefusedError(
                "The lock is unfinished, as it would drop what this agent lacks. Apply that here, "
                "or give the operator's key to an agent that has it; then repeat the lock.",
                {
                    name: f"it has {count} entries that are not signed"
                    for name, count in more.items()
                },
            )
        await self._catalog.write_payloads({COMPLETE: b""})
        self._events.emit("trust", f"the overlay was locked with {fingerprint(signer.public)}")


def _require_confirmed(
    certificates: Mapping[str, Certificate], confirmed: Mapping[str, str] | None
) -> None:
    found = {name: fingerprint(each.key) for name, each in certificates.items()}
    if confirmed is not None and (differing := found.items() ^ confirmed.items()):
        reasons = {name: "it is not as it was confirmed" for name, _ in sorted(differing)}
        raise RefusedError("Nothing was locked, because the members have changed.", reasons)
