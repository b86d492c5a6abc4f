"""Runs `worker` as a child process, which can be killed and never blocks the event loop."""

import asyncio
import json
import os
import signal
import sys
from contextlib import suppress
from typing import Any

from overlane.errors import OverlaneError
from overlane.planner.memory_guard import WATCH_EVERY_S, MemoryGuard, kill_with_descendants
from overlane_protocol import codec
from overlane_protocol.envelope import RejectedError

GRACE_S = 60.0  # for loading OR-Tools at low priority, and for solvers that overrun
NICE_INCREMENT = 10  # over the agent's; at the lowest priority, a busy machine would never plan


def without_secrets() -> dict[str, str]:
    """The agent's environment, less its own settings."""
    return {name: value for name, value in os.environ.items() if not name.startswith("OVERLANE_")}


def failed_result(kind: str, reason: str) -> dict[str, Any]:
    """The result of a solver that gave none."""
    unknown = dict.fromkeys(("objective", "bound", "gap"))
    known = {"kind": kind, "method": "auto", "status": "unknown", "seconds": 0.0}
    return known | unknown | {"reason": reason}


async def run_worker(snapshot: bytes, time_limit_s: float) -> tuple[dict[str, Any], bytes]:
    """Returns the plan's fields, and its problems as compressed JSON."""
    pipe = asyncio.subprocess.PIPE
    try:
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "overlane.planner.worker"),
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env=without_secrets() | {"OPENBLAS_NUM_THREADS": "1"},  # it forks
            process_group=0,
        )
    except OSError as error:
        raise OverlaneError(f"The solver could not be started: {error.strerror}.") from None
    assert child.stdin and child.stdout and child.stderr
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, child.pid, os.nice(0) + NICE_INCREMENT)
    last_error = asyncio.create_task(_last_line(child.stderr))
    guarding = asyncio.create_task(_guard_memory(child.pid))
    child.stdin.write(len(snapshot).to_bytes(8) + snapshot)
    try:
        output = await asyncio.wait_for(child.stdout.read(), time_limit_s + GRACE_S)
        if not output:  # its standard error may say why
            await asyncio.wait([last_error], timeout=1)
    except TimeoutError:
        raise OverlaneError("The solver overran its time and was killed.") from None
    finally:
        guarding.cancel()
        child.stdin.close()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        await child.wait()
    try:
        plan, problems = codec.unpack(output)
    except RejectedError:
        if guarding.done() and not guarding.cancelled() and (killed := guarding.result()):
            raise OverlaneError(killed) from None
        why = await last_error or f"status {child.returncode}"
        raise OverlaneError(f"The solver crashed: {why}.") from None
    return json.loads(plan), problems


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
