"""Asks every member how it stands: its key, whether it has locked, and what catalog it has."""

import asyncio
import time
from collections.abc import Callable, Set

from overlane.errors import RefusedError
from overlane.mesh.view import View
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.identity import Identity
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import Standing
from overlane_protocol.gossip import Gossip
from overlane_protocol.trust.signed_catalog import checksum

ASK_AGAIN_S = 0.25  # each round has every member walk its catalog
PROMISED_S = 10.0  # to one operator's key; two that locked at once would split the overlay


class Standings:
    """Serves and makes the call `trust.standing`."""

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
        self._view = view
        self._catalog = catalog
        self._identity = identity
        self._missing = missing
        self._rpc = rpc
        self._promised_to, self._promised_until = b"", 0.0
        rpc.serve(calls.ASK_STANDING, self._describe)
        rpc.serve(calls.LIST_ABSENT, lambda caller, _: tuple(self._absent_here()))

    async def agree(
        self, within_s: float, intent: bytes = b"", check: Callable[[], None] = lambda: None
    ) -> tuple[dict[str, bytes], dict[str, str]]:
        """Waits until all stand as this node does. Returns their keys, and why any do not.

        `check` may end the wait by raising.
        """
        deadline = time.monotonic() + within_s
        while True:
            check()
            answers, unready = await self._rpc.call_all(calls.ASK_STANDING, intent)
            if own := answers.get(self._view.name):
                unready |= {n: why for n, x in answers.items() if (why := _difference(own, x))}
            if not unready or time.monotonic() > deadline:
                return {name: each.key for name, each in answers.items()}, unready
            await asyncio.sleep(ASK_AGAIN_S)

    async def absent(self) -> set[str]:
        """Departures are not gossiped to later members, so each is asked whom it remembers."""
        answers, _ = await self._rpc.call_all(calls.LIST_ABSENT, None)
        return {name for names in answers.values() for name in names} - answers.keys()

    def _absent_here(self) -> list[str]:
        known = {*self._view.nodes, *self._catalog.nodes, *self._missing()}
        return [name for name in known if not self._view.is_present(name)]

    async def _describe(self, caller: str, intent: bytes) -> Standing:
        """What it says is on disk."""
        credentials, now = self._gossip.credentials, time.monotonic()
        if intent and intent != self._promised_to and now < self._promised_until:
            raise RefusedError("another operator's key is locking it")
        if intent:
            self._promised_to, self._promised_until = intent, now + PROMISED_S
            self._catalog.hold_writes(self._promised_until)
        await self._catalog.save()
        catalog, in_grace = credentials.catalog, bool(self._gossip.keychain.in_grace)
        total, void = 0, catalog.void if catalog else ()
        async for entry in in_slices(list(self._gossip.replica.catalog.values())):
            total += 0 if entry.key in void else checksum(entry)
        return Standing(
            key=await self._identity.public_key(credentials),
            overlay=catalog.overlay if catalog else b"",
            in_grace=in_grace,
            members=sum(node.profile is not None for node in self._view.present()),
            checksum=total,
        )


def _difference(own: Standing, other: Standing) -> str | None:
    if other.overlay != own.overlay:
        return "it has not locked" if own.overlay else "it has locked already"
    if other.in_grace:
        return "it still takes the cluster key"
    if not own.overlay and other.members != own.members:
        return f"it knows {other.members} members, and this node {own.members}"
    return "its catalog differs from this node's" if other.checksum != own.checksum else None
