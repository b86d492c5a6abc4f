"""The process driver, for `run.command`: starting processes, and stopping them after a crash."""

import asyncio
import logging
import os
import pwd
import secrets
import signal
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT, Popen
from typing import Any

import psutil

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import LAST_OUTPUT_S, STOP_GRACE_S, Backend, with_port
from overlane.hosting.logs import Log, Output
from overlane.hosting.ports import LOOPBACKS, NOTHING_LISTENS, free_port, is_listed, probe
from overlane.model.catalog import Service
from overlane.model.run import Run
from overlane.state.store import Store, StoreError
from overlane_protocol.address import join_address

# All else in the agent's environment stays with the agent: its key and tokens may be there.
INHERITED = ("PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR")
POLL_S = 0.02  # for an exit, where there is no pidfd to wait on
KILL_WAIT_S = 5.0  # a process that is stuck in the kernel may outlast SIGKILL
NAMESPACE = "processes"  # of the store
ID_VARIABLE = "INSTANCE_ID"  # in the environment, so children inherit it

log = logging.getLogger(__name__)


class ProcessRegistry:
    """Records in the store the processes that the agent started, to stop them after a crash.

    Pids are reused, so a process is ours only if its pid and start time are both recorded, if it is
    in the group of such a process, or if it inherited an entry's random id.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    async def record(self, backend_id: str, pid: int | None = None) -> None:
        entry = {"agent": _identify(os.getpid()), "leader": _identify(pid) if pid else None}
        try:
            await self._store.put(NAMESPACE, backend_id, entry)
        except StoreError as error:
            log.warning("a process would outlive a crash of this agent: %s", error)

    async def remove(self, *backend_ids: str) -> None:
        with suppress(StoreError):  # a stale entry matches no process
            await self._store.delete(NAMESPACE, *backend_ids)

    async def stop_leftovers(self) -> int:
        """Stops what an earlier run left behind, and returns how many processes that was."""
        entries = await self._store.documents(NAMESPACE)
        if not entries:
            return 0
        # In a copy of a live agent's data folder, the entries are still that agent's.
        orphaned = {
            backend_id: entry
            for backend_id, entry in entries.items()
            if not _is_running(entry["agent"]) or entry["agent"][0] == os.getpid()
        }
        count = await asyncio.to_thread(_stop_orphans, orphaned)
        await self.remove(*entries)
        return count


class Process(Backend):
    """A backend that is a child process of the agent."""

    def __init__(
        self, service: Service, output: Output, room: str | None, registry: ProcessRegistry
    ) -> None:
        super().__init__(service, output, room)
        self._registry = registry
        self._id = secrets.token_hex(16)
        self._group: ProcessGroup | None = None
        self._addresses: list[str] = []

    async def start(self) -> None:
        self._port = self._port or free_port()
        self._addresses = ipv4, ipv6 = [join_address(host, self._port) for host in LOOPBACKS]
        if self._run.port and await self._why_not_at(ipv4, may_probe=True) is None:
            raise OverlaneError(f"port {self._port} is in use")
        if await self._why_not_at(ipv6, may_probe=True) is None:
            self._addresses = [ipv4]  # the other is another program's
        await self._registry.record(self._id)
        command = with_port(self._run.command or (), self._port)
        self._group = ProcessGroup(command, self._run, self._environment(), self._output)
        await self._registry.record(self._id, self._group.pid)

    async def stop(self, grace_s: float) -> None:
        if self._group is not None:
            await self._group.stop(grace_s)
        await self._registry.remove(self._id)

    def addresses(self) -> list[str]:
        return self._addresses

    async def why_not_listening(self) -> str | None:
        return await self._why_not_at(self.address, may_probe=self._may_probe)

    async def execute(self, command: Sequence[str]) -> tuple[int, str]:
        return await run_once(with_port(command, self._port), self._run, self._environment())

    async def exited(self) -> str:
        assert self._group is not None
        status = await self._group.wait()
        if status < 0:
            return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"it exited with status {status}"

    async def _why_not_at(self, address: str, *, may_probe: bool) -> str | None:
        listed = await is_listed(self._service.protocol, address)
        if listed is None and may_probe:
            return await probe(self._service.protocol, address, within_s=self._check_within_s)
        return f"{NOTHING_LISTENS} {address}" if listed is False else None

    def _environment(self) -> dict[str, str]:
        return super()._environment() | {ID_VARIABLE: self._id}


class ProcessGroup:
    """Owns a running command. It starts with no await, so a cancelled caller cannot lose it."""

    def __init__(
        self, command: Sequence[str], run: Run, env: Mapping[str, str], output: Output
    ) -> None:
        inherited = {name: os.environ[name] for name in INHERITED if name in os.environ}
        identity, user_env = _credentials(run.user) if run.user else ({}, {})
        try:
            self._process = Popen(
                command,
                cwd=run.workdir,
                env=inherited | user_env | dict(env),
                stdin=DEVNULL,
                stdout=PIPE,
                stderr=STDOUT,
                start_new_session=True,
                **identity,
            )
        except OSError as error:
            raise OverlaneError(_spawn_error(error, command[0], run.workdir)) from None
        assert self._process.stdout is not None
        self.pid = self._process.pid
        self._pipe = self._process.stdout
        self._output = output
        self._copying = asyncio.create_task(self._copy())

    async def wait(self) -> int:
        """The first process's status, or minus the signal that ended it."""
        if self._process.poll() is None and hasattr(os, "pidfd_open"):
            with suppress(OSError):
                handle = os.pidfd_open(self.pid)
                try:
                    await _readable(handle)
                finally:
                    os.close(handle)
        while (status := self._process.poll()) is None:
            await asyncio.sleep(POLL_S)
        return status

    async def stop(self, grace_s: float) -> None:
        try:
            if grace_s and self._signal(signal.SIGTERM):
                self._signal(signal.SIGCONT)
                with suppress(TimeoutError):
                    async with asyncio.timeout(grace_s):
                        await self.wait()
                        # The pipe closes when the last of its children has finished too.
                        await asyncio.wait([self._copying])
            self._signal(signal.SIGKILL)
            with suppress(TimeoutError):
                await asyncio.wait_for(self.wait(), KILL_WAIT_S)
            await asyncio.wait([self._copying], timeout=LAST_OUTPUT_S)
        finally:
            self._copying.cancel()
            self._copying.add_done_callback(lambda _: self._pipe.close())
            self._output.flush()

    def _signal(self, number: signal.Signals) -> bool:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, number)
            return True
        return False

    async def _copy(self) -> None:
        while True:
            await _readable(self._pipe.fileno())
            if not (data := os.read(self._pipe.fileno(), 1 << 16)):
                return
            await self._output.write(data)


async def run_once(command: Sequence[str], run: Run, env: Mapping[str, str]) -> tuple[int, str]:
    output = Output(Log())
    group = ProcessGroup(command, run, env, output)
    try:
        status = await group.wait()
    finally:
        await group.stop(grace_s=0)
    return status, output.last_line


async def _readable(descriptor: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)


def _credentials(user: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Popen's arguments for running as the user, and the user's variables."""
    try:
        entry = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    except (KeyError, OverflowError):
        raise OverlaneError(f"there is no user {user!r}") from None
    user_env = {"HOME": entry.pw_dir, "USER": entry.pw_name, "LOGNAME": entry.pw_name}
    if entry.pw_uid == os.geteuid():
        return {}, user_env
    if os.geteuid() != 0:
        raise OverlaneError(f"only an agent that runs as root can start a process as {user!r}")
    groups = os.getgrouplist(entry.pw_name, entry.pw_gid)
    return {"user": entry.pw_uid, "group": entry.pw_gid, "extra_groups": groups}, user_env


def _spawn_error(error: OSError, program: str, workdir: Path | None) -> str:
    if workdir is not None and error.filename == workdir:
        return f"cannot enter the workdir {workdir}: {error.strerror}"
    return f"cannot run {program!r}: {error.strerror}"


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


def _stop_orphans(entries: Mapping[str, Any]) -> int:
    found = _find_orphans(entries)
    for process in found:
        with suppress(psutil.Error):
            process.terminate()
    deadline = time.monotonic() + STOP_GRACE_S
    while any(_identify(process.pid) for process in found) and time.monotonic() < deadline:
        time.sleep(0.02)
    for process in found + _find_orphans(entries):
        with suppress(psutil.Error):
            process.kill()  # psutil checks that the pid has not been reused
    return len(found)


def _find_orphans(entries: Mapping[str, Any]) -> list[psutil.Process]:
    groups = {entry["leader"][0] for entry in entries.values() if _is_running(entry["leader"])}
    found = []
    for pid in set(psutil.pids()) - {os.getpid()}:
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if os.getpgid(pid) in groups or process.environ().get(ID_VARIABLE) in entries:
                found.append(process)
    return found
