"""Asks every member how it stands: its key, whether it has locked, and what catalog it has."""

import asyncio
import time
from collections.abc import Callable, Set
from contextlib import suppress

from overlane.errors import OverlaneError, RefusedError
from overlane.mesh.view import View
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.identity import Identity
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.keys import EntryStamp, Standing
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Entry
from overlane_protocol.trust.operators import OPERATORS
from overlane_protocol.trust.signed_catalog import checksum

JOIN_WITHIN_S = 3.0  # an agent that has only just started may not have found the others yet
ASK_AGAIN_S = 0.25  # each round has every member walk its catalog
PROMISED_S = 10.0  # to one operator; two that changed the keys at once would split the overlay
CONFIRM_WITHIN_S = 2.0  # gossip is quicker, wherever there is a way


class Standings:
    """Serves and makes the calls by which an operator's agent learns what the members have."""

    def __init__(
        self,
        gossip: Gossip,
        view: View,
        catalog: LiveCatalog,
        identity: Identity,
        missing: Callable[[], Set[str]],
        rpc: Rpc,
    ) -> None:
        """`missing` gives the members that this node remembers from before a restart."""
        self._gossip = gossip
        self._held = gossip.replica.catalog
        self._view = view
        self._catalog = catalog
        self._identity = identity
        self._missing = missing
        self._rpc = rpc
        self._promised_to, self._promised_until = b"", 0.0
        self._promised_under: Entry | None = None  # a change of the keys fulfils the promise
        rpc.serve(calls.ASK_STANDING, self._describe)
        rpc.serve(calls.LIST_ABSENT, lambda caller, _: tuple(self._absent_here()))
        rpc.serve(calls.AWAIT_ENTRY, self._await_entry)

    async def wait_for_members(self) -> None:
        """Gives an agent that has just started the time to find the others."""
        catalog = self._gossip.credentials.catalog
        while self._gossip.now < JOIN_WITHIN_S:
            expected = len(catalog.certificates) if catalog and catalog.certificates else 2
            if len(self._view.present_names()) >= expected:
                return
            await asyncio.sleep(0.05)

    async def agree(
        self, within_s: float, intent: bytes = b"", check: Callable[[], None] = lambda: None
    ) -> tuple[dict[str, Standing], dict[str, str]]:
        """Waits until all stand as this node does. Returns their answers, and why any do not.

        With an `intent`, each refuses any other for a while. `check` may end the wait by raising.
        """
        deadline = time.monotonic() + within_s
        while True:
            check()
            answers, unready = await self._rpc.call_all(calls.ASK_STANDING, intent)
            if own := answers.get(self._view.name):
                unready |= {n: why for n, x in answers.items() if (why := _difference(own, x))}
            if not unready or time.monotonic() > deadline:
                return answers, unready
            await asyncio.sleep(ASK_AGAIN_S)

    async def absent(self) -> set[str]:
        """Departures are not gossiped to later members, so each is asked whom it remembers."""
        answers, _ = await self._rpc.call_all(calls.LIST_ABSENT, None)
        return {name for names in answers.values() for name in names} - answers.keys()

    async def lacking(self, entry: Entry) -> list[str]:
        """The certified nodes that do not say that the entry, or a later one, is on their disk."""
        stamp, catalog = EntryStamp(entry.key, entry.stamp_ms), self._gossip.credentials.catalog
        answers, _ = await self._rpc.call_all(calls.AWAIT_ENTRY, stamp, timeout_s=CONFIRM_WITHIN_S)
        return sorted(x for x in (catalog.certificates if catalog else ()) if not answers.get(x))

    def _absent_here(self) -> list[str]:
        known = {*self._view.nodes, *self._catalog.nodes, *self._missing()}
        return [name for name in known if not self._view.is_present(name)]

    async def _await_entry(self, caller: str, stamp: EntryStamp) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(CONFIRM_WITHIN_S):
                while not ((held := self._held.get(stamp.key)) and held.stamp_ms >= stamp.stamp_ms):
                    await asyncio.sleep(0.02)
                return await self._catalog.save()
        return False

    async def _describe(self, caller: str, intent: bytes) -> Standing:
        """What it says is on disk."""
        if intent:
            self._promise(intent)
        if not await self._catalog.save():
            raise OverlaneError("it cannot write to its store")
        credentials, total, unsigned = self._gossip.credentials, 0, 0
        catalog, in_grace = credentials.catalog, bool(self._gossip.keychain.in_grace)
        async for entry in in_slices(list(self._held.values())):
            if catalog and entry.key in catalog.void:
                unsigned += bool(checksum(entry) and not entry.proof)
            else:
                total += checksum(entry)
        return Standing(
            key=await self._identity.public_key(credentials),
            overlay=catalog.overlay if catalog else b"",
            in_grace=in_grace,
            members=sum(node.profile is not None for node in self._view.present()),
            checksum=total,
            unsigned=unsigned,
        )

    def _promise(self, intent: bytes) -> None:
        now, operators = time.monotonic(), self._held.get(OPERATORS)
        binding = now < self._promised_until and operators is self._promised_under
        if binding and intent != self._promised_to:
            raise RefusedError("another operator is changing whom it trusts")
        self._promised_to, self._promised_under = intent, operators
        self._promised_until = now + PROMISED_S
        self._catalog.hold_writes(self._promised_until)


def _difference(own: Standing, other: Standing) -> str | None:
    if other.overlay != own.overlay:
        return "it has not locked" if own.overlay else "it has locked already"
    if other.in_grace:
        return "it still takes the cluster key"
    if other.members != own.members:
        return f"it knows {other.members} members, and this node {own.members}"
    return "its catalog differs from this node's" if other.checksum != own.checksum else None
