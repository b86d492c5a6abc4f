"""This node's copy of the catalog: on disk, in gossip, and as models."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial

from overlane.errors import InputError, RefusedError
from overlane.model.base import Model, compact
from overlane.model.versions import Versions
from overlane.runtime.completion import run_to_completion
from overlane.runtime.events import EventLog
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.state.catalog_tables import Batch, CatalogTables
from overlane.state.store import Store, StoreError
from overlane_protocol import codec
from overlane_protocol.entries import FAILED, OUTCOMES, PASSED, is_name
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import MAX_PAYLOAD_BYTES, Entry, Item
from overlane_protocol.serials import is_marker, writer_name
from overlane_protocol.trust.certificates import sign_entry
from overlane_protocol.trust.signed_catalog import MAX_MEMBER_PAYLOAD_BYTES, PLANNED, load_order
from overlane_protocol.trust.signing import SigningKey

MAX_ENTRY_BYTES = 128 * 1024  # an entry is gossiped to every node, in fragments of a datagram
MAX_ENTRIES = 20_000  # every node keeps them all, decoded
COMMIT_GROUP = 50  # entries between two sends: enough to fill datagrams, and about 2 ms of work

Changes = Mapping[str, Model | None]  # by key; None deletes
Check = Callable[[], Awaitable[None]]


def require_within_limit(names: int) -> None:
    if names > MAX_ENTRIES:
        raise RefusedError(f"The catalog holds at most {MAX_ENTRIES} names.")


class LiveCatalog(CatalogTables):
    """Writes local changes to disk first, and saves those of peers.

    A batch is worked through in time slices, and then reaches the tables in one step.
    """

    def __init__(
        self,
        gossip: Gossip,
        changes: Topic[Item],
        flush: Callable[[], None],
        operator_key: Callable[[], SigningKey],
        store: Store,
        events: EventLog,
        tasks: Tasks,
    ) -> None:
        """`operator_key` raises ForbiddenError if this agent has none."""
        super().__init__(gossip.replica.catalog, gossip.rejected)
        self.service_changed: Topic[str] = Topic()  # after `changed`, for each write or outcome
        self._gossip = gossip
        self._entries = gossip.replica.entries
        self._flush = flush
        self._operator_key = operator_key
        self._store = store
        self._events = events
        self._tasks = tasks
        self._undecoded: dict[str, Entry] = {}
        self._unsaved: set[str] = set()  # keys whose entry was stored or dropped in memory alone
        self._next_change = asyncio.Event()
        self._writing = asyncio.Lock()
        self._decoding = asyncio.Lock()  # apart, so that a slow disk delays no news from peers
        self._disk_failing = False
        self._held_until = 0.0
        changes.subscribe(self._note_change)

    async def load(self, others: Sequence[Entry] = ()) -> None:
        """Takes the stored entries, and `others` that the store may lack."""
        stored = await self._store.entries()
        rejected = await self._commit(sorted([*others, *stored], key=load_order))
        self._unsaved.update(entry.key for entry in others)
        # A lock signs no earlier deletion, as what that deleted cannot come back.
        forged = [x.key for x in rejected if x.payload is not None and not is_marker(x)]
        if forged and not self._is_outsider:
            text = f"{len(forged)} stored entries, such as {forged[0]}, lack a valid signature"
            self._events.emit("store", f"{text} and were dropped", logging.WARNING)

    def require_operator(self) -> None:
        if self._gossip.credentials.catalog:
            self._operator_key()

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

        async def stamp_all() -> list[Entry]:
            payloads = {key: _pack(key, changes[key]) async for key in in_slices(changes)}
            return await self._stamp(payloads, check)

        await self._wait_for_lock()
        await self.write_entries(stamp_all)

    async def write_outcome(self, versions: Versions, failure: str | None) -> None:
        """Says whether that write of a service has passed its canary, unless that is settled."""
        name, credentials = versions.declared.name, self._gossip.credentials
        key = (PASSED if failure is None else FAILED) + name
        payload = (failure or "").encode()[:MAX_MEMBER_PAYLOAD_BYTES]

        async def stamp() -> list[Entry]:
            if self.versions.get(name) is not versions:
                return []
            if credentials.catalog is None or credentials.key is None:
                entry = self._gossip.stamp_entry(key, payload, 0)
                return [entry._replace(stamp_ms=versions.stamp_ms)]
            entry = Entry(key, versions.stamp_ms, self._gossip.replica.name, payload)
            return [sign_entry(entry, credentials.key, credentials.catalog.overlay)]

        await self._wait_for_lock()
        await self.write_entries(stamp)

    def hold_writes(self, until: float) -> None:
        """While a lock signs the catalog, as it would lose a write that it had not seen."""
        self._held_until = until

    async def write_payloads(self, payloads: Mapping[str, bytes | None]) -> None:
        await self.write_entries(partial(self._stamp, payloads, None))

    async def write_entries(self, make: Callable[[], Awaitable[list[Entry]]]) -> None:
        """As `write`, for entries that `make` stamps itself."""
        await run_to_completion(self._tasks, partial(self._write, make))

    async def adjust(self, key: str, value: Model | None) -> None:
        """The planner's write, which in a locked overlay goes beside the operator's entry."""
        if self._gossip.credentials.catalog:
            key, value = PLANNED + key, self._adjustment_to(key, value)
        await self.write({key: value})

    async def save(self) -> bool:
        """Stores what came from peers. If the disk refuses, the next call tries again."""
        async with self._writing:
            if not self._unsaved or self._is_outsider:
                return True
            try:
                await self._store_with_unsaved([])
            except StoreError as error:
                if not self._disk_failing:
                    self._events.emit("store", str(error), logging.ERROR)
                self._disk_failing = True
            else:
                self._disk_failing = False
            return not self._disk_failing

    @property
    def _is_outsider(self) -> bool:
        """A node whose invite is refused must find its store as it was."""
        credentials = self._gossip.credentials
        return credentials.catalog is not None and not credentials.certified

    async def _wait_for_lock(self) -> None:
        while not self._gossip.credentials.catalog and time.monotonic() < self._held_until:
            await asyncio.sleep(0.05)

    async def _write(self, make: Callable[[], Awaitable[list[Entry]]]) -> None:
        async with self._writing:
            async with self._decoding:
                await self._decode()
            entries = await make()
            if self._is_outsider:
                raise RefusedError("This node is not yet a member of the locked overlay.")
            await self._store_with_unsaved(entries)
            if await self._commit(entries):
                raise RefusedError("The overlay's keys changed meanwhile; try again.")

    async def _stamp(
        self, payloads: Mapping[str, bytes | None], check: Check | None
    ) -> list[Entry]:
        if check:
            await check()
        added = sum(
            (value is not None) - self._entries.is_live(key)
            for key, value in payloads.items()
            if is_name(key)
        )
        if added > 0:  # both sides of a partition may have filled it
            require_within_limit(self._entries.names + added)
        credentials, operator_key = self._gossip.credentials, cache(self._operator_key)

        def signer(key: str) -> SigningKey | None:
            if credentials.catalog is None:
                return None
            own = credentials.catalog.may_write(self._gossip.replica.name, key)
            deletes_outcome = key.startswith(OUTCOMES)  # which no member may
            return credentials.key if own and not deletes_outcome else operator_key()

        wall_ms = time.time() * 1000
        return [
            self._gossip.stamp_entry(key, payloads[key], wall_ms, signer(key))
            async for key in in_slices(payloads)
        ]

    async def _store_with_unsaved(self, entries: list[Entry]) -> None:
        """One transaction, so that no entry leaves the disk before its marker is there."""
        keys, self._unsaved = self._unsaved, set()
        current = filter(None, map(self._entries.held.get, keys))
        try:
            await self._store.put_entries([*current, *entries], keys)
        except BaseException:
            self._unsaved |= keys
            raise

    async def _commit(self, stored: list[Entry]) -> list[Entry]:
        """Hands what is on disk to gossip, and then to the tables. Returns what gossip rejects."""
        rejected, held = [], self._entries.held
        async with self._decoding:
            async for start in in_slices(range(0, len(stored), COMMIT_GROUP)):
                rejected += self._gossip.commit(group := stored[start : start + COMMIT_GROUP])
                self._flush()
                self._unsaved |= {x.key for x in group}
                self._unsaved -= {x.key for x in group if held.get(x.key) == x}
            await self._decode()
        return rejected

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
        batch = Batch()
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
            self._announce(entry)

    def _announce(self, entry: Entry) -> None:
        kind, _, name = entry.key.removeprefix(PLANNED).partition("/")
        if not entry.key.startswith(OUTCOMES):
            text = f"{kind} {name} was {self._verb(entry, kind, name)} at {writer_name(entry)}"
            self._events.emit("catalog", text, key=entry.key)
        if kind == "service" or entry.key.startswith(OUTCOMES):
            self.service_changed.publish(name)

    def _verb(self, entry: Entry, kind: str, name: str) -> str:
        if kind == "node":
            if (state := self.nodes.get(name)) is None:
                return "returned to service"
            return "drained" if state.draining else "put on standby"
        if entry.key.startswith(PLANNED):
            return "adjusted"
        return "deleted" if entry.payload is None else "written"


def _pack(key: str, value: Model | None) -> bytes | None:
    if value is None:
        return None
    payload = codec.pack(plain := compact(value))
    if len(payload) > MAX_ENTRY_BYTES:
        plain.pop("history", None)
        if len(codec.pack(plain)) > MAX_ENTRY_BYTES:
            raise InputError(f"{key}: expected at most {MAX_ENTRY_BYTES} bytes")
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"{key}: expected at most {MAX_PAYLOAD_BYTES} bytes with its last version")
    return payload
