"""This node's copy of the catalog: on disk, in gossip, and as models."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from overlane.errors import InputError, NotFoundError, RefusedError, suggest
from overlane.model.base import Model, compact, from_peer
from overlane.model.catalog import Lease, NodeState, Reward, Service
from overlane.model.ports import ListenClaim
from overlane.runtime.completion import run_to_completion
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.state.port_index import PortIndex
from overlane.state.store import Store, StoreError
from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Entry, Item
from overlane_protocol.serials import is_marker, writer_name

MAX_ENTRY_BYTES = 128 * 1024  # an entry is gossiped to every node, in fragments of a datagram
MAX_ENTRIES = 20_000  # every node keeps them all, decoded
COMMIT_GROUP = 50  # entries between two sends: enough to fill datagrams, and about 2 ms of work

Changes = Mapping[str, Model | None]  # by key; None deletes
Check = Callable[[], Awaitable[None]]


def require_room(names: int) -> None:
    if names > MAX_ENTRIES:
        raise RefusedError(f"The catalog holds at most {MAX_ENTRIES} names.")


class _Batch:
    """Changes to the tables, worked out ahead so that the step which makes them all is short."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.replaced: list[Model | None] = []  # one for each entry
        self.written = defaultdict[str, dict[str, Model]](dict)  # by kind and name
        self.stamps: dict[str, int] = {}
        self.removed: list[tuple[dict[str, Any], str]] = []  # a table and a key
        self.moved: list[tuple[PortIndex, str, int | None, int | None]] = []


class LiveCatalog:
    """Owns the decoded entries, writes local changes to disk first, and saves those of peers.

    A batch is worked through in time slices, and then reaches the tables in one step.
    """

    def __init__(
        self,
        gossip: Gossip,
        changes: Topic[Item],
        flush: Callable[[], None],
        store: Store,
        events: EventLog,
        tasks: Tasks,
    ) -> None:
        self.services: dict[str, Service] = {}
        self.leases: dict[str, Lease] = {}  # by the two names, sorted and joined with "/"
        self.nodes: dict[str, NodeState] = {}
        self.rewards: dict[str, Reward] = {}  # by service
        self.claims: dict[str, ListenClaim] = {}  # by service
        self.by_listen, self.by_run_port = PortIndex(self.services), PortIndex(self.services)
        self.changed: Topic[()] = Topic()  # once for each batch
        self._gossip = gossip
        self._entries = gossip.replica.entries
        self._flush = flush
        self._store = store
        self._events = events
        self._tasks = tasks
        self._stamps: dict[str, int] = {}  # of what the tables hold, by key
        self._undecoded: dict[str, Entry] = {}
        self._unsaved: set[str] = set()  # keys whose entry was stored or dropped in memory alone
        self._next_change = asyncio.Event()
        self._writing = asyncio.Lock()
        self._decoding = asyncio.Lock()  # apart, so that a slow disk delays no news from peers
        self._disk_failing = False
        self._tables: dict[str, tuple[type[Model], dict[str, Any]]] = {
            "service": (Service, self.services),
            "lease": (Lease, self.leases),
            "node": (NodeState, self.nodes),
            "reward": (Reward, self.rewards),
            "claim": (ListenClaim, self.claims),
        }
        changes.subscribe(self._note_change)

    async def load(self) -> None:
        await self._commit(await self._store.entries())

    def service(self, name: str) -> Service:
        if name not in self.services:
            raise NotFoundError(
                f"There is no service {name!r}{suggest(name, self.services) or '.'}"
            )
        return self.services[name]

    def reward(self, service: Service) -> float:
        """The charge, as it is weighed against shadow prices."""
        scaled = self.rewards.get(service.name)
        return (service.charge or 0) * (scaled.factor if scaled else 1)

    def stamp_ms(self, key: str) -> int:
        return self._stamps.get(key, 0)

    def version(self, key: str) -> int:
        """Like the stamp, but it does not go back to 0 when the entry's deletion is dropped."""
        return self.stamp_ms(key) or self._entries.dropped_until_ms()

    async def catch_up(self, key: str, stamp_ms: int, within_s: float) -> None:
        """Waits for a write that another node has already seen."""
        with suppress(TimeoutError):
            async with asyncio.timeout(within_s):
                while self.stamp_ms(key) < stamp_ms:
                    await self._next_change.wait()

    async def write(self, changes: Changes, check: Check | None = None) -> None:
        """Writes all or none, even if cancelled, and returns once they are on disk.

        `check` may refuse them by raising. No other write comes between it and this one.
        """
        await run_to_completion(self._tasks, partial(self._write, changes, check))

    async def save(self) -> None:
        """Stores what came from peers. If the disk refuses, the next call tries again."""
        async with self._writing:
            if not self._unsaved:
                return
            try:
                await self._store_with_unsaved([])
            except StoreError as error:
                if not self._disk_failing:
                    self._events.emit("store", str(error), logging.ERROR)
                self._disk_failing = True
            else:
                self._disk_failing = False

    async def _write(self, changes: Changes, check: Check | None) -> None:
        payloads = {key: _pack(key, changes[key]) async for key in in_slices(changes)}
        async with self._writing:
            async with self._decoding:
                await self._decode()
            if check:
                await check()
            is_live = self._entries.is_live
            added = sum(
                (value is not None) - is_live(key)
                for key, value in payloads.items()
                if not key.startswith("claim/")  # or an edit would need room, and use it up
            )
            if added > 0:  # both sides of a partition may have filled it
                require_room(self._entries.names - len(self.claims) + added)
            wall_ms = time.time() * 1000
            entries = [
                self._gossip.stamp_entry(key, payloads[key], wall_ms)
                async for key in in_slices(payloads)
            ]
            await self._store_with_unsaved(entries)
            await self._commit(entries)

    async def _store_with_unsaved(self, entries: list[Entry]) -> None:
        """One transaction, so that no entry leaves the disk before its marker is there."""
        keys, self._unsaved = self._unsaved, set()
        current = filter(None, map(self._entries.held.get, keys))
        try:
            await self._store.put_entries([*current, *entries], keys)
        except BaseException:
            self._unsaved |= keys
            raise

    async def _commit(self, stored: list[Entry]) -> None:
        """Hands what is on disk to gossip, and then to the tables."""
        async with self._decoding:
            async for start in in_slices(range(0, len(stored), COMMIT_GROUP)):
                self._gossip.commit(group := stored[start : start + COMMIT_GROUP])
                self._flush()
                self._unsaved -= {x.key for x in group if self._entries.held.get(x.key) == x}
            await self._decode()

    def _note_change(self, item: Item) -> None:
        if not isinstance(item, Entry):
            return
        self._unsaved.add(item.key)
        if not is_marker(item):
            if not self._undecoded:
                self._tasks.spawn(self._follow_gossip())
            self._undecoded[item.key] = item

    async def _follow_gossip(self) -> None:
        async with self._decoding:
            if not self._undecoded:
                return
            await self._decode()
        await self.save()

    async def _decode(self) -> None:
        entries, self._undecoded = self._undecoded, {}
        batch = _Batch()
        async for entry in in_slices(entries.values()):
            self._stage(entry, batch)
        if not batch.entries:
            return
        self._apply(batch)
        self._next_change.set()
        self._next_change = asyncio.Event()
        self.changed.publish()
        async for entry in in_slices(batch.entries):
            batch.replaced.pop()  # freeing thousands of models at once would be a pause of its own
            what = entry.key.replace("/", " ", 1)
            verb = "deleted" if entry.payload is None else "written"
            text = f"{what} was {verb} at {writer_name(entry)}"
            self._events.emit("catalog", text, key=entry.key)

    def _stage(self, entry: Entry, batch: _Batch) -> None:
        key, payload = entry.key, entry.payload
        kind, _, name = key.partition("/")
        if kind not in self._tables:
            return  # a newer version's; it is kept and passed on all the same
        model, table = self._tables[kind]
        held, dropped = table.get(name), key not in self._entries.held
        if payload is None and held is None and dropped:
            self._stamps.pop(key, None)  # an old deletion was dropped, which is no news
            return
        try:
            value: Any = None if payload is None else from_peer(model, codec.unpack(payload))
        except (ValueError, RejectedError):
            self._gossip.rejected["bad_value"] += 1
            self._stamps[key] = entry.stamp_ms
            return
        batch.entries.append(entry)
        batch.replaced.append(held)
        if value is None:
            batch.removed.append((table, name))
        else:
            batch.written[kind][name] = value
        if dropped:
            batch.removed.append((self._stamps, key))
        else:
            batch.stamps[key] = entry.stamp_ms
        if kind == "service":
            indexes = self.by_listen, self.by_run_port
            for index, before, after in zip(indexes, _ports(held), _ports(value), strict=True):
                if before != after:
                    batch.moved.append((index, name, before, after))

    def _apply(self, batch: _Batch) -> None:
        for kind, values in batch.written.items():
            self._tables[kind][1].update(values)
        self._stamps.update(batch.stamps)
        for table, key in batch.removed:
            table.pop(key, None)
        for index, name, before, after in batch.moved:
            index.move(name, before, after)


def _ports(service: Service | None) -> tuple[int | None, int | None]:
    return (service.listen, service.run.port) if service else (None, None)


def _pack(key: str, value: Model | None) -> bytes | None:
    payload = None if value is None else codec.pack(compact(value))
    if payload and len(payload) > MAX_ENTRY_BYTES:
        raise InputError(f"{key}: expected at most {MAX_ENTRY_BYTES} bytes")
    return payload
