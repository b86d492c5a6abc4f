"""The planner's child process: a snapshot on standard input, a plan on standard output.

The agent keeps standard input open, so its end means that the agent is gone.
"""

import json
import multiprocessing
import os
import signal
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import psutil

from overlane.errors import OverlaneError
from overlane.planner.builder import build_plan
from overlane.planner.kinds import Problem, Result
from overlane.planner.launcher import failed_result
from overlane.planner.memory_guard import WATCH_EVERY_S, MemoryGuard, kill_with_descendants
from overlane.planner.snapshot import unpack
from overlane.solvers import runner
from overlane_protocol import codec

OVERRUN_S = 10.0  # past its time limit, before a solver is killed and its answer lost


def main() -> None:
    with suppress(OSError):  # if the machine runs out of memory, this is killed, not the agent
        Path("/proc/self/oom_score_adj").write_text("1000")
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # native solvers write there
    os.register_at_fork(after_in_child=answer.close)
    snapshot = unpack(sys.stdin.buffer.read(int.from_bytes(sys.stdin.buffer.read(8))))

    def solve(problem: Problem, limit_s: float) -> Result:
        # Loaded before the fork: once for all kinds, and not in any solver's time.
        runner.kind_named(problem["kind"])
        if problem.get("clients"):
            import_module("overlane.solvers.placement.ilp_model")

        def work() -> Any:
            result = runner.solve(problem, time_limit_s=limit_s)
            return json.loads(result.model_dump_json(by_alias=True))

        try:
            return isolated(work, limit_s + OVERRUN_S, snapshot.config.memory_mib)
        except OverlaneError as error:
            return failed_result(problem["kind"], str(error))

    plan, problems = build_plan(snapshot, solve)
    answer.write(codec.pack((json.dumps(plan), zlib.compress(json.dumps(problems).encode()))))
    answer.close()


def isolated(work: Callable[[], Result], within_s: float, memory_mib: float) -> Result:
    """Runs in a process of its own, so that whatever happens to it spares the other kinds."""
    guard = MemoryGuard()
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(work, writer))
    process.start()
    writer.close()
    deadline = time.monotonic() + within_s
    try:
        while not (ready := wait([reader, 0], WATCH_EVERY_S)):
            if time.monotonic() > deadline:
                raise OverlaneError(f"The solver was killed after {within_s:.0f} s with no answer.")
            if psutil.Process(process.pid).memory_info().rss > memory_mib * 2**20:
                raise OverlaneError(f"The solver was killed for taking over {memory_mib:g} MiB.")
            if why := guard.why_kill():
                assert process.pid is not None
                kill_with_descendants(process.pid)
                raise OverlaneError(why)
        if 0 in ready:
            sys.exit("The agent is gone.")
        outcome: Result | str = reader.recv()
    except (EOFError, OSError, psutil.Error):
        process.join(OVERRUN_S)
        code = process.exitcode or 0
        how = signal.strsignal(-code) if code < 0 else f"status {code}"
        raise OverlaneError(f"The solver crashed: {how}.") from None
    finally:
        process.kill()
        process.join()
        reader.close()
    if isinstance(outcome, str):
        raise OverlaneError(outcome)
    return outcome


def _send(work: Callable[[], Result], writer: Connection) -> None:
    try:
        writer.send(work())
    except Exception as error:
        known = isinstance(error, OverlaneError)
        writer.send(str(error) if known else f"The solver failed: {error!r}.")


if __name__ == "__main__":
    main()
