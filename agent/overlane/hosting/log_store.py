"""A copy of the instances' logs on disk, from which they come back when the agent restarts.

It is a file apart from the store, as it is written often and its loss must stop nothing.
"""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from overlane.hosting.logs import Chunk, Logs
from overlane.runtime.slices import in_slices
from overlane_protocol.calls.instances import LogSource

FILE_NAME = "logs.db"
FORMAT = 1
SAVE_EVERY_S = 0.1  # what a crash may lose; a write after a quiet time is saved at once
SAVED_BYTES_PER_S = 1e6  # a flood is saved less often, as most of it is dropped meanwhile anyway
RETRY_S = 5.0  # after a failure; each try writes everything
SAVED_WITHIN_S = 0.5  # the most that a slow disk delays a reader
MAX_INSTANCE = 10**9  # the most that the API can show
# What a damaged file leads to. A changed table gives the general error, and a changed header can
# mark it as read-only. A message that quotes the damage is itself no valid text.
_DAMAGED = (
    sqlite3.SQLITE_CORRUPT,
    sqlite3.SQLITE_NOTADB,
    sqlite3.SQLITE_ERROR,
    sqlite3.SQLITE_READONLY,
)
_FAILURES = sqlite3.Error, OSError, UnicodeDecodeError
# With a write-ahead log, commits need no fsync, and an exclusive lock needs no shared memory.
_PREPARE = f"""
    PRAGMA auto_vacuum = FULL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 128;
    PRAGMA journal_size_limit = 524288;
    PRAGMA cache_size = -256;
    PRAGMA secure_delete = ON;
    CREATE TABLE IF NOT EXISTS chunks (
        stamp_ns INTEGER PRIMARY KEY, service TEXT NOT NULL, instance INTEGER NOT NULL,
        source TEXT NOT NULL, lines BLOB NOT NULL
    );
    PRAGMA user_version = {FORMAT};
"""

log = logging.getLogger(__name__)


class LogFile:
    """Owns the SQLite file. Its methods block, and raise one of `_FAILURES`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._db: sqlite3.Connection | None = None

    def read_into(self, chunks: list[Chunk]) -> None:
        """What comes before any damage is in the list even if this raises."""
        if self.path.exists():
            for row in self._open().execute("SELECT * FROM chunks ORDER BY stamp_ns"):
                if _is_sound(row, after_ns=chunks[-1].stamp_ns if chunks else 0):
                    chunks.append(Chunk(*row))

    def write(self, added: Collection[Chunk], dropped: Collection[int] | None) -> None:
        """With `dropped` None, `added` replaces all there is."""
        with self._open() as db:
            if dropped is None:
                db.execute("DELETE FROM chunks")
            db.executemany("DELETE FROM chunks WHERE stamp_ns = ?", zip(dropped or ()))
            db.executemany("REPLACE INTO chunks VALUES (?, ?, ?, ?, ?)", added)
        if dropped and not added:  # a service was deleted, and its lines must not linger
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)").close()

    def close(self, error: Exception | None = None) -> None:
        """Removes the file too, if the error shows that it is damaged."""
        if self._db:
            self._db.close()
            self._db = None
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in _DAMAGED or isinstance(error, UnicodeDecodeError):
            for suffix in ("-wal", ""):
                with suppress(OSError):
                    Path(f"{self.path}{suffix}").unlink()

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self.path.touch(mode=0o600)
            self._db = sqlite3.connect(self.path, timeout=0)
            self._db.text_factory = lambda text: text.decode(errors="replace")
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE").close()
            (found,) = self._db.execute("PRAGMA user_version").fetchone()
            if found > FORMAT:
                raise OSError(f"its format is {found}, and this version reads up to {FORMAT}")
            self._db.executescript(_PREPARE)
        return self._db


def _is_sound(row: tuple[Any, ...], after_ns: int) -> bool:
    if tuple(map(type, row)) != (int, str, int, str, bytes):
        return False
    stamp_ns, _, instance, source, _ = row
    return bool(
        stamp_ns > after_ns and 0 < instance <= MAX_INSTANCE and source in get_args(LogSource)
    )


class LogStore:
    """Keeps the file equal to `Logs`, from a thread. While the disk fails, memory has them all."""

    def __init__(self, logs: Logs, folder: Path) -> None:
        self._logs = logs
        self._file = LogFile(folder / FILE_NAME)
        self._thread = ThreadPoolExecutor(1, "logs")
        self._added: dict[int, Chunk] = {}  # by stamp
        self._dropped: list[int] = []
        self._stale = False  # the file may differ in any way, so all must be written
        self._failing = self._closed = False
        self._changed = asyncio.Event()
        self._saving = asyncio.Lock()
        logs.added.subscribe(self._add)
        logs.dropped.subscribe(self._drop)

    async def load(self) -> None:
        chunks: list[Chunk] = []
        if error := await asyncio.wrap_future(self._thread.submit(self._read, chunks)):
            log.warning("cannot read all the instances' logs from %s: %s", self._file.path, error)
        # New stamps rise from the last, so one from a clock that was ahead would falsify them all.
        first_ahead = time.time_ns() - len(chunks)
        self._stale = bool(error)
        async for number, chunk in in_slices(enumerate(chunks)):
            self._stale |= chunk.stamp_ns > first_ahead + number
            self._logs.restore(chunk._replace(stamp_ns=min(chunk.stamp_ns, first_ahead + number)))
        if self._stale:
            self._changed.set()

    async def run(self) -> None:
        while True:
            await self._changed.wait()
            size = await self._save()
            pause_s = max(SAVE_EVERY_S, size / SAVED_BYTES_PER_S)
            await asyncio.sleep(RETRY_S if self._failing else pause_s)

    async def catch_up(self) -> None:
        """Saves what is new, so that a line that someone has read is not lost in a crash."""
        if not self._failing:
            await asyncio.wait([asyncio.create_task(self._save())], timeout=SAVED_WITHIN_S)

    async def close(self) -> None:
        await self._save()
        self._closed = True
        await asyncio.wrap_future(self._thread.submit(self._file.close))
        self._thread.shutdown()

    def _add(self, chunk: Chunk) -> None:
        self._added[chunk.stamp_ns] = chunk
        self._changed.set()

    def _drop(self, chunk: Chunk) -> None:
        if self._added.pop(chunk.stamp_ns, None) is None:
            self._dropped.append(chunk.stamp_ns)
            self._changed.set()

    async def _save(self) -> int:
        """Returns how many bytes of lines that took."""
        async with self._saving:
            if self._closed or not self._changed.is_set():
                return 0
            self._changed.clear()
            added = self._logs.chunks() if self._stale else list(self._added.values())
            work = self._thread.submit(self._write, added, None if self._stale else self._dropped)
            self._added, self._dropped, self._stale = {}, [], False
            error, size = await asyncio.shield(asyncio.wrap_future(work))
            if error:
                if not self._failing:
                    log.warning("cannot save the instances' logs in %s: %s", self._file.path, error)
                self._stale = True
                self._changed.set()
            self._failing = bool(error)
            return size

    def _read(self, chunks: list[Chunk]) -> Exception | None:
        try:
            self._file.read_into(chunks)
        except _FAILURES as error:
            self._file.close(error)
            return error
        return None

    def _write(self, added: list[Chunk], dropped: list[int] | None) -> tuple[Exception | None, int]:
        try:
            self._file.write(added, dropped)
        except _FAILURES as error:
            self._file.close(error)
            return error, 0
        return None, sum(len(chunk.lines) for chunk in added)
