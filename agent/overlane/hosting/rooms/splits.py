"""Which host stays, when an arbiter finds a room at more than one."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from overlane.errors import OverlaneError
from overlane.runtime.slices import in_slices
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.rooms import RoomId, RoomLocation, RoomReport

ASK_S = 2.0  # for an ingress to answer; the arbiter's review waits meanwhile
PATIENCE_S = 10.0  # for an ingress that does not, as a partition heals link by link

Holders = Mapping[str, RoomReport]  # one room, by the hosts that have it


class Verdict(NamedTuple):
    """A host that is named in neither field waits for a later review."""

    stays: str
    leave: Sequence[str]


class SplitResolver:
    """Keeps a host that lanes still use, and of those the oldest.

    Only the ingresses know which those are: a host that was away still holds the lanes that have
    left it, and on its return it reads their last renewals.
    """

    def __init__(self, is_present: Callable[[str], bool], rpc: Rpc) -> None:
        self._is_present = is_present
        self._rpc = rpc
        self._found_at: dict[RoomId, float] = {}

    async def resolve(self, splits: Mapping[RoomId, Holders]) -> dict[RoomId, Verdict]:
        """`splits` are all that a review has found."""
        now = time.monotonic()
        self._found_at = {room: self._found_at.get(room, now) for room in splits}
        located = await self._locate(splits.values())
        return {
            room: self._verdict(splits[room], located, now - self._found_at[room] < PATIENCE_S)
            async for room in in_slices(splits)
        }

    def _verdict(
        self, holders: Holders, located: Mapping[str, set[RoomLocation]], patient: bool
    ) -> Verdict:
        used, unknown = set(), set()
        for host, report in holders.items():
            here = RoomLocation(report.room, host)
            silent = [name for name in report.ingresses if name not in located]
            if any(here in located.get(name, ()) for name in report.ingresses):
                used.add(host)
            elif silent and patient:
                unknown.add(host)
            elif any(map(self._is_present, silent)):  # it may reach its host, and not this node
                used.add(host)
        stays = max(holders, key=lambda x: (x in used, holders[x].instance > 0, holders[x].age_s))
        if stays in unknown:
            return Verdict(stays, ())
        return Verdict(stays, sorted(holders.keys() - unknown - {stays}))

    async def _locate(self, splits: Iterable[Holders]) -> dict[str, set[RoomLocation]]:
        """Where each ingress that answers has its lanes."""
        asked, located = defaultdict(set), {}
        async for holders in in_slices(splits):
            for report in holders.values():
                for ingress in filter(self._is_present, report.ingresses):
                    asked[ingress].add(report.room)

        async def ask(ingress: str) -> None:
            with suppress(OverlaneError):
                rooms = tuple(asked[ingress])
                found = await self._rpc.call(ingress, calls.LOCATE_ROOMS, rooms, timeout_s=ASK_S)
                located[ingress] = set(found)

        await asyncio.gather(*map(ask, asked))
        return located
