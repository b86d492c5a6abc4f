"""An arbiter's work: naming the one host of each of its rooms."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakValueDictionary

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.rooms.arbiters import RoomArbiters
from overlane.hosting.rooms.causes import undecided
from overlane.hosting.rooms.splits import SplitResolver, Verdict
from overlane.mesh.view import View
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.rooms import RoomClaim, RoomContest, RoomId, RoomList, RoomReport

CALL_S = 2.0  # for a host to answer, well within the time that a claim has
ANSWER_WITHIN_S = 2.0  # a caller is told to try again rather than wait longer for the hosts
PATIENCE_S = 10.0  # for a server that is silent or sees other members; death is found sooner
CUT_OFF_S = 3.0  # for a server to which no path leads; after a restart its links are back sooner
RETRY_S = 0.25  # between rounds of asking such a server
REVIEW_S = 10.0  # how long a room that has ended stays listed, and a missed split lasts
REVIEW_S_PER_SERVER = 0.1  # so that the reviews of a large overlay cost no more calls a second
SETTLE_S = 1.0  # after a server's return, for gossip to say whether it has rooms
MAX_ENTRIES = 200_000  # bounds memory; every review drops those of rooms that have ended


class _Entry(NamedTuple):
    """A room's host, and when the arbiter last had that from the host itself."""

    host: str
    at: float


class RoomDirectory:
    """Owns the hosts of the rooms that this node arbitrates, as far as it has learnt them.

    An entry may be out of date, so a rival's claim is put to its host. One that is missing would
    split a room, so after a change of arbiters every server is asked before any claim is granted.
    """

    def __init__(
        self,
        view: View,
        arbiters: RoomArbiters,
        is_joining: Callable[[], bool],
        rpc: Rpc,
        tasks: Tasks,
    ) -> None:
        self._view = view
        self._arbiters = arbiters
        self._is_joining = is_joining
        self._rpc = rpc
        self._tasks = tasks
        self._splits = SplitResolver(view.is_present, rpc)
        self._entries: dict[RoomId, _Entry] = {}
        self._locks = WeakValueDictionary[RoomId, asyncio.Lock]()  # each lasts while it is in use
        self._learnt_term = -1
        self._learning: asyncio.Task[None] | None = None
        self._review_at = math.inf
        arbiters.changed.subscribe(lambda: self._review_in(SETTLE_S))
        rpc.serve(calls.FIND_ROOM, self._find)
        rpc.serve(calls.CLAIM_ROOM, self._claim)

    def sweep(self) -> None:
        if time.monotonic() < self._review_at or (self._learning and not self._learning.done()):
            return
        self._review_at = math.inf
        if self._view.name not in self._arbiters.names:
            self._entries.clear()
        elif self._entries or self._known_hosts():
            self._learning = self._tasks.spawn(self._learn())

    async def _find(self, caller: str, room: RoomId) -> str:
        await self._catch_up()
        return self._host_of(room)

    async def _claim(self, host: str, claim: RoomClaim) -> str:
        """Answers with the room's host, which is the caller if its claim is granted."""
        room = claim.room
        async with self._locks.setdefault(room, asyncio.Lock()):
            await self._catch_up()
            holder = self._host_of(room)
            if holder not in ("", host) and await self._keeps(holder, RoomContest(*claim, False)):
                return holder
            if self._host_of(room) != holder or host not in self._arbiters.servers:
                raise undecided("the overlay's members are changing")
            if len(self._entries) >= MAX_ENTRIES and room not in self._entries:
                why = f"{self._view.name} arbitrates its limit of {MAX_ENTRIES} rooms"
                raise RefusedError(why, cause="capacity")
            self._entries[room] = _Entry(host, time.monotonic())
            self._review_in(self._review_s)
            return host

    def _host_of(self, room: RoomId) -> str:
        """Empty if it has none. Raises unless this node is the one to know."""
        arbiters = self._arbiters
        if arbiters.of(room) != self._view.name or self._learnt_term != arbiters.term:
            raise undecided("the room's arbiter is changing")
        entry = self._entries.get(room)
        return entry.host if entry and entry.host in arbiters.servers else ""

    async def _keeps(self, host: str, contest: RoomContest) -> bool:
        if self._view.is_cut_off(host):
            return True
        try:
            return await self._rpc.call(host, calls.CONTEST_ROOM, contest, timeout_s=CALL_S)
        except OverlaneError:
            raise undecided(f"{host} may have the room, and does not answer") from None

    async def _catch_up(self) -> None:
        if self._learnt_term != self._arbiters.term and self._view.name in self._arbiters.names:
            if self._learning is None or self._learning.done():
                self._learning = self._tasks.spawn(self._learn())
            await asyncio.wait([self._learning], timeout=ANSWER_WITHIN_S)

    async def _learn(self) -> None:
        """Asks the servers for their rooms, until all have answered from the same view.

        One with another view might still take a grant from the arbiter before this one.
        """
        arbiters, term, began_at = self._arbiters, -1, 0.0
        while True:
            checksum, asked_at = arbiters.checksum, time.monotonic()
            if term != arbiters.term:
                term, began_at = arbiters.term, asked_at
            hosts = self._known_hosts() if self._learnt_term == term else set(arbiters.servers)
            if self._learnt_term == term or asked_at - began_at > CUT_OFF_S:
                hosts = {name for name in hosts if not self._view.is_cut_off(name)}
            answers, _ = await self._rpc.call_all(
                calls.LIST_ROOMS, True, names=sorted(hosts), timeout_s=CALL_S
            )
            await self._adopt(answers, asked_at)
            agreed = sum(answer.servers == checksum for answer in answers.values()) == len(hosts)
            alone = len(arbiters.servers) == 1 and self._is_joining()
            if (agreed and not alone) or time.monotonic() - began_at > PATIENCE_S:
                self._learnt_term = term
            if self._learnt_term == arbiters.term:
                self._review_in(self._review_s if agreed else SETTLE_S)
                return
            await asyncio.sleep(RETRY_S)

    async def _adopt(self, answers: Mapping[str, RoomList], asked_at: float) -> None:
        """Takes the hosts' word, but for rooms that were granted meanwhile."""
        holders: dict[RoomId, dict[str, RoomReport]] = defaultdict(dict)
        splits = {}
        for host, answer in answers.items():
            async for report in in_slices(answer.rooms):
                holders[report.room][host] = report
                if len(holders[report.room]) > 1:
                    splits[report.room] = holders[report.room]
        verdicts = await self._splits.resolve(splits)
        async for room in in_slices(self._entries | holders):
            entry = self._entries.get(room)
            if entry and entry.at >= asked_at:
                continue
            if room in holders:
                stays, leave = verdicts.get(room) or Verdict(min(holders[room]), ())
                self._entries[room] = _Entry(stays, asked_at)
                for host in leave:
                    self._tasks.spawn(self._evict(host, room))
                if len(holders[room]) > 1 + len(leave):
                    self._review_in(SETTLE_S)
            elif entry and self._is_void(room, entry.host, answers.get(entry.host)):
                del self._entries[room]

    def _is_void(self, room: RoomId, host: str, answer: RoomList | None) -> bool:
        """A host that sees other arbiters lists other rooms, so its silence proves nothing."""
        if self._arbiters.of(room) != self._view.name or host not in self._arbiters.servers:
            return True
        return answer is not None and answer.servers == self._arbiters.checksum

    async def _evict(self, host: str, room: RoomId) -> None:
        with suppress(RefusedError):  # the next review finds it again
            await self._keeps(host, RoomContest(room, 0, True))

    def _known_hosts(self) -> set[str]:
        named = {entry.host for entry in self._entries.values()}
        nodes = self._view.nodes
        return {name for name in self._arbiters.servers if name in named or nodes[name].usage.rooms}

    @property
    def _review_s(self) -> float:
        return max(REVIEW_S, REVIEW_S_PER_SERVER * len(self._arbiters.servers))

    def _review_in(self, delay_s: float) -> None:
        self._review_at = min(self._review_at, time.monotonic() + delay_s)
