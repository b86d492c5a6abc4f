"""Adding and removing operators' keys.

Two changes that do not know of each other cannot always be merged, and a removal voids what its
agent has not seen. So a change needs most members, and all present ones must agree first.
"""

import asyncio

from overlane.errors import RefusedError, not_found
from overlane.mesh.standings import Standings
from overlane.runtime.events import EventLog
from overlane.state.catalog import LiveCatalog
from overlane.state.operator_key import OperatorKey
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Entry
from overlane_protocol.trust.certificates import signer_of
from overlane_protocol.trust.operators import MAX_CHANGES
from overlane_protocol.trust.signing import fingerprint

AGREE_WITHIN_S = 30.0  # for the largest catalog to spread; `force` is for when that cannot be
_FORCE = "`--force` goes ahead all the same"


class OperatorKeys:
    """Makes one change at a time to the chain of keys."""

    def __init__(
        self,
        gossip: Gossip,
        catalog: LiveCatalog,
        operator_key: OperatorKey,
        standings: Standings,
        events: EventLog,
    ) -> None:
        self._gossip = gossip
        self._catalog = catalog
        self._operator_key = operator_key
        self._standings = standings
        self._events = events
        self._changing = asyncio.Lock()

    async def add(self, key: bytes, *, force: bool) -> None:
        async with self._changing:
            _, signed = self._operator_key.require_locked()
            if key not in signed.operators.keys:
                self._require_new(key)
                await self._agree(force=force)
                await self._catalog.write_entries(lambda: self._added(key))
                await self._announce(key, "added")

    async def remove(self, id: str, *, dry_run: bool, force: bool) -> list[str]:
        """Returns the keys of the entries that this agent's key takes over from that one."""
        async with self._changing:
            signer, signed = self._operator_key.require_locked()
            keys = {fingerprint(key): key for key in signed.operators.keys}
            if id not in keys:
                raise not_found("operator's key", id, keys)
            if (key := keys[id]) == signer.public:
                raise RefusedError("A key cannot remove itself. Add another, and use that one.")
            await self._agree(force=force or dry_run)
            if dry_run:
                held = self._gossip.replica.catalog.values()
                return _live_keys([entry for entry in held if signer_of(entry) == key])
            taken: list[Entry] = []

            async def take_over() -> list[Entry]:
                entries = await self._operator_key.sign_anew(lambda x: signer_of(x) == key)
                taken.extend(entries)
                return entries

            async def take_over_and_remove() -> list[Entry]:
                entries = await take_over()  # what that key has signed meanwhile
                return [*self._toggled(key, now_valid=True), *entries]

            await self._catalog.write_entries(take_over)
            await self._agree(force=force)
            await self._catalog.write_entries(take_over_and_remove)
            await self._announce(key, "removed")
            return _live_keys(taken)

    async def _agree(self, *, force: bool) -> None:
        await self._standings.wait_for_members()
        if force:
            return
        _, signed = self._operator_key.require_locked()
        answers, unready = await self._standings.agree(
            AGREE_WITHIN_S, self._gossip.keychain.session
        )
        if unready:
            raise RefusedError(
                f"No key was changed, as not every member is ready; {_FORCE}.", unready
            )
        absent = dict.fromkeys(sorted(signed.certificates.keys() - answers.keys()), "it is absent")
        if len(absent) >= len(answers):
            raise RefusedError(f"No key was changed, as that needs most members; {_FORCE}.", absent)

    def _require_new(self, key: bytes) -> None:
        if key in self._operator_key.require_locked()[1].operators.removed:
            raise RefusedError(f"The key {fingerprint(key)} was removed, and cannot come back.")

    async def _added(self, key: bytes) -> list[Entry]:
        self._require_new(key)
        return self._toggled(key, now_valid=False)

    def _toggled(self, key: bytes, *, now_valid: bool) -> list[Entry]:
        signer, signed = self._operator_key.require_locked()
        if (key in signed.operators.keys) != now_valid:
            return []  # another agent was quicker
        if key == signer.public:
            raise RefusedError("This agent's key was replaced meanwhile.")
        if signed.operators.is_full:
            raise RefusedError(f"The operators' keys can change at most {MAX_CHANGES} times.")
        return [signed.operators.changed(key, signer).entry]

    async def _announce(self, key: bytes, done: str) -> None:
        """It returns once the others have heard, so that the key can be used anywhere."""
        self._events.emit("trust", f"the operator's key {fingerprint(key)} was {done}")
        if signed := self._gossip.credentials.catalog:
            await self._standings.lacking(signed.operators.entry)


def _live_keys(entries: list[Entry]) -> list[str]:
    return sorted({entry.key for entry in entries if entry.payload is not None})
