"""What an agent keeps across restarts: one SQLite file in its data folder."""

import asyncio
import fcntl
import os
import sqlite3
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgpack

from overlane.errors import OverlaneError
from overlane_protocol.messages import Entry

FILE_NAME = "overlane.db"
MAX_FREE_PAGES = 64  # 256 KiB, which is not worth rewriting the file for

# Script N turns format N into format N + 1. Released scripts never change.
# The column `shelf` holds a document's namespace.
MIGRATIONS = (
    """
    CREATE TABLE catalog (
        key TEXT PRIMARY KEY, stamp_ms INTEGER NOT NULL, writer TEXT NOT NULL, payload BLOB
    );
    CREATE TABLE documents (
        shelf TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL, PRIMARY KEY (shelf, key)
    );
    """,
    "ALTER TABLE catalog ADD COLUMN proof BLOB NOT NULL DEFAULT x'';",
)
FORMAT = len(MIGRATIONS)

# Every statement must work on SQLite 3.26, as on RHEL 8.
_PUT_ENTRY = """
    INSERT INTO catalog VALUES (?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE
    SET stamp_ms = excluded.stamp_ms, writer = excluded.writer, payload = excluded.payload,
        proof = excluded.proof
    WHERE (excluded.stamp_ms, excluded.writer, ifnull(excluded.payload, x''), excluded.proof)
        > (stamp_ms, writer, ifnull(payload, x''), proof)
"""

T = TypeVar("T")


class StoreError(OverlaneError):
    """The disk is full, or the store is damaged or in use."""


def write_secret(path: Path, text: str) -> None:
    scratch = path.with_name(f".{path.name}.new")
    with open(scratch, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    scratch.replace(path)


class Store:
    """Writes happen in order on a thread of their own, and are on disk when they return."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.path.touch(mode=0o600)
            self._lock = (folder / "lock").open("w")
        except OSError as error:
            raise StoreError(f"Cannot use the data folder {folder}: {error.strerror}.") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._db = sqlite3.connect(self.path, check_same_thread=False)
            self._prepare()
        except BlockingIOError:
            self._lock.close()
            raise StoreError(f"Another agent is using the data folder {folder}.") from None
        except sqlite3.Error as error:
            self._lock.close()
            raise StoreError(
                f"Cannot open {self.path}: {error}. It was left as it is. Restore a backup, or "
                "move it away and the agent will fetch the catalog from its peers."
            ) from None
        self._thread = ThreadPoolExecutor(1, "store")

    async def entries(self) -> list[Entry]:
        query = "SELECT * FROM catalog ORDER BY key"
        return await self._run(lambda: [Entry(*row) for row in self._db.execute(query)])

    async def put_entries(self, entries: Iterable[Entry], removing: Iterable[str] = ()) -> None:
        """In one transaction, removes the rows of some keys and then stores what is newer."""

        def write() -> None:
            query = "DELETE FROM catalog WHERE key = ?"
            self._db.executemany(query, ((key,) for key in removing)).close()
            self._db.executemany(_PUT_ENTRY, entries).close()

        await self._run(write)

    async def documents(self, namespace: str) -> dict[str, Any]:
        query = "SELECT key, value FROM documents WHERE shelf = ? ORDER BY key"
        rows = await self._run(lambda: self._db.execute(query, (namespace,)).fetchall())
        return {key: msgpack.unpackb(value) for key, value in rows}

    async def put(self, namespace: str, key: str, value: object) -> None:
        row = namespace, key, msgpack.packb(value)
        await self._run(
            lambda: self._db.execute("REPLACE INTO documents VALUES (?, ?, ?)", row).close()
        )

    async def delete(self, namespace: str, *keys: str) -> None:
        query = "DELETE FROM documents WHERE shelf = ? AND key = ?"
        await self._run(
            lambda: self._db.executemany(query, [(namespace, key) for key in keys]).close()
        )

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()
        self._lock.close()

    def _prepare(self) -> None:
        (found,) = self._db.execute("PRAGMA user_version").fetchone()
        if found > FORMAT:
            raise sqlite3.DatabaseError(f"its format is {found}; this version reads up to {FORMAT}")
        if self._db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("it is damaged")
        self._db.execute("PRAGMA synchronous = EXTRA")
        self._db.execute("PRAGMA secure_delete = ON")  # a removed key leaves no trace
        self._db.execute("PRAGMA temp_store = MEMORY")  # nor does VACUUM copy one elsewhere
        for number, script in enumerate(MIGRATIONS[found:], found + 1):
            self._db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")

    def _shrink(self) -> None:
        """SQLite reuses free pages, but gives them back only when asked."""
        with suppress(sqlite3.Error):  # it needs room for a copy, and can wait until there is some
            (free,) = self._db.execute("PRAGMA freelist_count").fetchone()
            (pages,) = self._db.execute("PRAGMA page_count").fetchone()
            if free > max(MAX_FREE_PAGES, pages // 2):
                self._db.execute("VACUUM").close()

    async def _run(self, work: Callable[[], T]) -> T:
        """The work must not return a cursor: freed on another thread, it breaks the next write."""

        def transaction() -> T:
            try:
                with self._db:
                    result = work()
            except sqlite3.Error as error:
                raise StoreError(f"Cannot use {self.path}: {error}.") from None
            self._shrink()
            return result

        # Cancelling would drop a write that is still queued, after memory has taken it.
        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(transaction)))
