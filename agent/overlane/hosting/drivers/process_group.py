"""Running a command in a session of its own, and copying its output."""

import asyncio
import os
import pwd
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, STDOUT, Popen
from typing import Any

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import LAST_OUTPUT_S
from overlane.hosting.output import Output
from overlane.model.run import Run

# All else in the agent's environment stays with the agent: its key and tokens may be there.
INHERITED = ("PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR")
POLL_S = 0.02  # for an exit, where there is no pidfd to wait on
REAP_WAIT_S = 1.0  # after SIGKILL; one that is stuck in the kernel is left to be reaped later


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

    @property
    def status(self) -> int | None:
        return self._process.poll()

    async def last_output(self) -> None:
        """Waits briefly for the rest of what a command that has ended printed."""
        await asyncio.wait([self._copying], timeout=LAST_OUTPUT_S)
        self._output.flush()

    async def close(self) -> None:
        """Kills what remains of the group."""
        try:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            with suppress(TimeoutError):
                await asyncio.wait_for(self.wait(), REAP_WAIT_S)
            await self.last_output()
        finally:
            self._copying.cancel()
            self._copying.add_done_callback(lambda _: self._pipe.close())
            self._output.flush()

    async def _copy(self) -> None:
        while True:
            await _readable(self._pipe.fileno())
            if not (data := os.read(self._pipe.fileno(), 1 << 16)):
                return
            await self._output.write(data)


async def run_once(command: Sequence[str], run: Run, env: Mapping[str, str], output: Output) -> int:
    group = ProcessGroup(command, run, env, output)
    try:
        return await group.wait()
    finally:
        await group.close()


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
