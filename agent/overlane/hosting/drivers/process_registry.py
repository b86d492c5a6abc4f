"""Remembering the processes that the agent started, to stop them after its crash."""

import asyncio
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from overlane.hosting.drivers.process_tree import ProcessTable, ProcessTree
from overlane.model.catalog import Service
from overlane.model.run import STOP_S
from overlane.runtime.tasks import Tasks
from overlane.state.store import Store, StoreError

NAMESPACE = "processes"  # of the store
LEFTOVER_WAIT_S = STOP_S + 1  # at the agent's start; a longer `stop_s` holds up only its service

log = logging.getLogger(__name__)


class ProcessRegistry:
    """Records each backend's id and first process in the store.

    Pids are reused, so a recorded one counts only while its start time is the recorded one too.
    """

    def __init__(self, store: Store, tasks: Tasks) -> None:
        self.table = ProcessTable()
        self._store = store
        self._tasks = tasks
        self._stopping: dict[asyncio.Task[None], str | None] = {}  # leftovers, with their services

    async def record(self, backend_id: str, service: Service, pid: int | None = None) -> None:
        entry = {
            "agent": _identify(os.getpid()),
            "leader": _identify(pid) if pid else None,
            "service": service.name,
            "stop_s": service.run.stop_within_s,
        }
        try:
            await self._store.put(NAMESPACE, backend_id, entry)
        except StoreError as error:
            log.warning("a process would outlive a crash of this agent: %s", error)

    async def remove(self, backend_id: str) -> None:
        with suppress(StoreError):  # a stale entry matches no process
            await self._store.delete(NAMESPACE, backend_id)

    async def stop_leftovers(self) -> int:
        """Begins to stop what an earlier run left, and returns how many processes that is."""
        trees = {}
        entries = await self._store.documents(NAMESPACE)
        for backend_id, entry in entries.items():
            # In a copy of a live agent's data folder, the entries are still that agent's.
            if _is_running(entry["agent"]) and entry["agent"][0] != os.getpid():
                await self.remove(backend_id)
            else:
                session = entry["leader"][0] if _is_running(entry["leader"]) else None
                trees[backend_id] = ProcessTree(self.table, backend_id, session)
        found = await asyncio.gather(*(tree.members() for tree in trees.values()))
        for backend_id, tree in trees.items():
            entry = entries[backend_id]  # release 1.0 recorded neither of these keys
            task = self._tasks.spawn(self._stop(backend_id, tree, entry.get("stop_s", STOP_S)))
            self._stopping[task] = entry.get("service")
            task.add_done_callback(self._stopping.pop)
        if self._stopping:
            await asyncio.wait(list(self._stopping), timeout=LEFTOVER_WAIT_S)
        return sum(map(len, found))

    async def leftovers_stopped(self, service: str) -> None:
        """A new server must not meet the old one's port and files."""
        if tasks := [task for task, name in self._stopping.items() if name == service]:
            await asyncio.wait(tasks)

    async def _stop(self, backend_id: str, tree: ProcessTree, grace_s: float) -> None:
        await tree.stop(grace_s)
        await self.remove(backend_id)


def _identify(pid: int) -> list[Any] | None:
    """A pid with its start time, in terms that a change of the clock does not move."""
    try:
        with suppress(FileNotFoundError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            return None if state == b"Z" else [pid, boot, int(fields[18])]  # ticks since boot
        return [pid, psutil.Process(pid).create_time()]
    except (OSError, psutil.Error):
        return None


def _is_running(identity: list[Any] | None) -> bool:
    return identity is not None and _identify(identity[0]) == identity
