"""Finding and stopping every process that came of a command, daemons included.

A daemon leaves its parent and its session, closes its files, and may write its title over its
environment. What it keeps, through exec, a change of user and the agent's death, is its resource
limits. So a backend's random id goes into RLIMIT_LOCKS, which Linux has not enforced since 2.4.25.
"""

import asyncio
import math
import os
import re
import resource
import signal
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from overlane.model.run import ID_VARIABLE

KILL_WAIT_S = 5.0  # a process that is stuck in the kernel may outlast SIGKILL
FIRST_POLL_S = 0.002  # for an exit; most servers are gone by then
MAX_POLL_S = 0.1  # the most that polling adds to a slow stop
REMEMBER_S = 5.0  # a process is not read again for so long, in which no pid is likely to be reused
_LOCKS_LIMIT = re.compile(rb"^Max file locks +(\d+)", re.MULTILINE)


class _Row(NamedTuple):
    """A process, with everything that may tie it to a backend."""

    process: psutil.Process
    parent: int
    session: int
    mark: int | None
    backend_id: str | None


class ProcessTable:
    """Lists the machine's processes. Callers that wait together share one walk, which is slow."""

    def __init__(self) -> None:
        self._rows: dict[int, _Row] = {}
        self._read_at = self._forgot_at = -math.inf
        self._reading = asyncio.Lock()

    async def read(self) -> Collection[_Row]:
        asked_at = time.monotonic()
        async with self._reading:
            if self._read_at <= asked_at:
                now = time.monotonic()
                if now - self._forgot_at > REMEMBER_S:
                    self._rows, self._forgot_at = {}, now
                self._rows, self._read_at = await asyncio.to_thread(_walk, self._rows), now
            return self._rows.values()


class ProcessTree:
    """The processes that bear a backend's id or are in its session, and their descendants."""

    def __init__(self, table: ProcessTable, backend_id: str, session: int | None) -> None:
        self._table = table
        self._id = backend_id
        self._session = session

    async def members(self) -> list[psutil.Process]:
        """Parents come first. One whose child ends before its own signal may skip its clean-up."""
        rows, mark = await self._table.read(), _mark(self._id)
        found = {
            row.process.pid: row
            for row in rows
            if row.mark == mark or row.backend_id == self._id or row.session == self._session
        }
        while children := [x for x in rows if x.parent in found and _is_new_child(x, found)]:
            found |= {row.process.pid: row for row in children}
        ordered = sorted(found.values(), key=lambda row: _depth(row, found))
        return [row.process for row in ordered if _is_alive(row.process)]

    async def stop(self, grace_s: float) -> None:
        """SIGTERM, and SIGKILL after the grace, or at once if this is cancelled."""
        members = await self.members()
        try:
            for signals, wait_s in (
                ((signal.SIGTERM, signal.SIGCONT), grace_s),
                ((signal.SIGKILL,), KILL_WAIT_S),
            ):
                deadline = time.monotonic() + wait_s
                while members and time.monotonic() < deadline:
                    _send(members, *signals)
                    await _until_gone(members, deadline)
                    members = await self.members()  # any may have forked meanwhile
        finally:
            _send(members, signal.SIGKILL)


@contextmanager
def marking(backend_id: str) -> Iterator[None]:
    """Marks the processes that are started meanwhile, unless a hard limit forbids it."""
    with ExitStack() as undo:
        if psutil.LINUX:
            with suppress(OSError, ValueError, OverflowError):
                before = resource.getrlimit(psutil.RLIMIT_LOCKS)
                resource.setrlimit(psutil.RLIMIT_LOCKS, (_mark(backend_id), before[1]))
                undo.callback(resource.setrlimit, psutil.RLIMIT_LOCKS, before)
        yield


def may_be_detaching(leader: int) -> bool:
    """Whether a session's leader or a descendant is at work, or one has left the session.

    Between a daemon's bind and the exit of its first process, one of these signs is always there.
    """
    try:
        return psutil.LINUX and not _is_at_rest(leader, leader)
    except (OSError, psutil.Error):  # one has just ended
        return True


def _is_at_rest(pid: int, session: int) -> bool:
    process, children = psutil.Process(pid), []
    if process.status() != psutil.STATUS_SLEEPING or os.getsid(pid) != session:
        return False
    with suppress(FileNotFoundError):  # a kernel may be built without it
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    # The end of a child wakes its parent, so that is looked at again.
    at_rest = all(_is_at_rest(int(child), session) for child in children)
    return at_rest and process.status() == psutil.STATUS_SLEEPING


def _mark(backend_id: str) -> int:
    """High enough to be no limit, should a kernel enforce it."""
    return 1 << 60 | int(backend_id[:15], 16)


def _walk(known: Mapping[int, _Row]) -> dict[int, _Row]:
    rows = {}
    for pid in set(psutil.pids()) - {os.getpid()}:
        with suppress(psutil.Error, OSError):
            if session := os.getsid(pid):  # 0 for the kernel's threads
                row = known.get(pid)
                rows[pid] = row if row and row.session == session else _read_row(pid, session)
    return rows


def _read_row(pid: int, session: int) -> _Row:
    process, mark, backend_id = psutil.Process(pid), None, None
    with process.oneshot():
        parent, status = process.ppid(), process.status()
        process.create_time()  # which psutil then keeps
    with suppress(OSError):  # unlike prlimit, this works for another user's process
        limit = _LOCKS_LIMIT.search(Path(f"/proc/{pid}/limits").read_bytes())
        mark = int(limit[1]) if limit else None
    # A login may reset the limits, and other systems have no such one. Reading the memory of a
    # process that hangs on a disk would hang too.
    if mark is None and status != psutil.STATUS_DISK_SLEEP:
        with suppress(psutil.Error, OSError):
            backend_id = process.environ().get(ID_VARIABLE)
    return _Row(process, parent, session, mark, backend_id)


def _is_new_child(row: _Row, found: Mapping[int, _Row]) -> bool:
    """A row may name a parent that has ended, and whose pid a younger process has taken."""
    older = row.process.create_time() < found[row.parent].process.create_time()
    return row.process.pid not in found and not older


def _depth(row: _Row, found: Mapping[int, _Row]) -> int:
    ancestors = set()
    while row.parent in found and row.parent not in ancestors:  # a reused pid may close a cycle
        ancestors.add(row.parent)
        row = found[row.parent]
    return len(ancestors)


def _is_alive(process: psutil.Process) -> bool:
    """The first thread is a zombie at once, while the others may still hold the process's ports."""
    with suppress(psutil.Error):
        ended = process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
        return not ended and process.is_running()
    return False


def _send(processes: list[psutil.Process], *signals: signal.Signals) -> None:
    for process in processes:
        with suppress(psutil.Error):
            for number in signals:
                process.send_signal(number)  # psutil checks that the pid has not been reused


async def _until_gone(processes: list[psutil.Process], deadline: float) -> None:
    pause_s = FIRST_POLL_S
    for process in processes:
        while _is_alive(process):
            if (left_s := deadline - time.monotonic()) <= 0:
                return
            await asyncio.sleep(min(pause_s, left_s))
            pause_s = min(pause_s * 1.5, MAX_POLL_S)
