"""Runs `worker` as a child process, which can be killed and never blocks the event loop."""

import asyncio
import json
import os
import signal
import sys
import zlib
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from overlane.config import environ_without_settings
from overlane.errors import OverlaneError
from overlane.planner.memory_guard import WATCH_EVERY_S, MemoryGuard, kill_with_descendants
from overlane_protocol import codec

GRACE_S = 60.0  # for loading OR-Tools at low priority, and for solvers that overrun
NICE_INCREMENT = 10  # over the agent's; at the lowest priority, a busy machine would never plan
NO_PROBLEMS = zlib.compress(b"{}")
DECIDING_KIND = "steering"  # every other kind is a study


class Job(NamedTuple):
    """What the worker is asked to do with a snapshot."""

    verb: Literal["plan", "decide", "study"]  # `plan` is both of the others
    snapshot: bytes
    decided: str = "[]"  # for `study`: the actions that it takes as given, as JSON
    studied: bytes = NO_PROBLEMS  # for `decide`: problems whose studies the plan carries over


def failed_result(kind: str, reason: str) -> dict[str, Any]:
    """The result of a solver that gave none."""
    unknown = dict.fromkeys(("objective", "bound", "gap"))
    known = {"kind": kind, "method": "auto", "status": "unknown", "seconds": 0.0}
    return known | unknown | {"reason": reason}


class Worker:
    """Owns one child process, which is started for a job if none runs. One job at a time."""

    def __init__(self) -> None:
        self._child: asyncio.subprocess.Process | None = None
        self._last_error: asyncio.Task[str] | None = None

    async def run(self, job: Job, time_limit_s: float) -> tuple[dict[str, Any], bytes]:
        """Returns the plan's fields, and its problems as compressed JSON."""
        if self._child is None or self._child.returncode is not None:
            await self.close()
            await self._start()
        child, last_error = self._child, self._last_error
        assert child and child.stdin and child.stdout and last_error
        guarding = asyncio.create_task(_guard_memory(child.pid))
        request = codec.pack(job)
        child.stdin.write(len(request).to_bytes(8) + request)
        try:
            async with asyncio.timeout(time_limit_s + GRACE_S):
                size = int.from_bytes(await child.stdout.readexactly(8))
                plan, problems = codec.unpack(await child.stdout.readexactly(size))
        except asyncio.IncompleteReadError:
            await asyncio.wait([last_error], timeout=1)  # its standard error may say why
            await self.close()
            if guarding.done() and (killed := guarding.result()):
                raise OverlaneError(killed) from None
            why = await last_error or f"status {child.returncode}"
            raise OverlaneError(f"The solver crashed: {why}.") from None
        except TimeoutError:
            await self.close()
            raise OverlaneError("The solver overran its time and was killed.") from None
        except BaseException:  # its answer would be taken for the next job's
            await self.close()
            raise
        finally:
            guarding.cancel()
        return json.loads(plan), problems

    async def close(self) -> None:
        child, self._child = self._child, None
        if child and child.stdin:
            child.stdin.close()
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
            await child.wait()

    async def _start(self) -> None:
        pipe = asyncio.subprocess.PIPE
        try:
            self._child = child = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "overlane.planner.worker"),
                stdin=pipe,
                stdout=pipe,
                stderr=pipe,
                env=environ_without_settings() | {"OPENBLAS_NUM_THREADS": "1"},  # it forks
                process_group=0,
            )
        except OSError as error:
            raise OverlaneError(f"The solver could not be started: {error.strerror}.") from None
        assert child.stderr
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + NICE_INCREMENT)
        self._last_error = asyncio.create_task(_last_line(child.stderr))


async def run_worker(job: Job, time_limit_s: float) -> tuple[dict[str, Any], bytes]:
    """Runs one job in a process that ends with it."""
    worker = Worker()
    try:
        return await worker.run(job, time_limit_s)
    finally:
        await worker.close()


async def _guard_memory(pid: int) -> str | None:
    """Returns why it killed the worker, which ends a solver sooner but does not watch itself."""
    guard = MemoryGuard(reserves=0.5)
    while guard.limits:
        if why := guard.why_kill():
            kill_with_descendants(pid)
            return why
        await asyncio.sleep(WATCH_EVERY_S)
    return None


async def _last_line(stream: asyncio.StreamReader) -> str:
    tail = b""
    while chunk := await stream.read(1 << 16):
        tail = (tail + chunk)[-500:]
    return tail.decode(errors="replace").strip().rpartition("\n")[2]
