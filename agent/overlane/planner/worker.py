"""The planner's child process: jobs on standard input, and their answers on standard output.

The agent keeps standard input open, so its end means that the agent is gone.
"""

import gc
import json
import multiprocessing
import os
import signal
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import psutil

from overlane.errors import OverlaneError
from overlane.planner.builder import build_plan, decide, study
from overlane.planner.kinds import Problem, Result
from overlane.planner.launcher import DECIDING_KIND, Job, failed_result
from overlane.planner.memory_guard import WATCH_EVERY_S, MemoryGuard, kill_with_descendants
from overlane.planner.snapshot import unpack
from overlane.solvers import runner
from overlane_protocol import codec

OVERRUN_S = 10.0  # past its time limit, before a solver is killed and its answer lost
_SOLVING_PACKAGES = ("overlane.", "ortools.", "scipy.", "numpy.")


def main() -> None:
    with suppress(OSError):  # if the machine runs out of memory, this is killed, not the agent
        Path("/proc/self/oom_score_adj").write_text("1000")
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # native solvers write there
    os.register_at_fork(after_in_child=answer.close)
    while size := int.from_bytes(sys.stdin.buffer.read(8)):
        imported: list[str] = []
        fields, problems = _run(Job(*codec.unpack(sys.stdin.buffer.read(size))), imported)
        packed = codec.pack((json.dumps(fields), zlib.compress(json.dumps(problems).encode())))
        answer.write(len(packed).to_bytes(8) + packed)
        answer.flush()
        for name in imported:  # or every later fork would load them again
            with suppress(ImportError):
                import_module(name)


def _run(job: Job, imported: list[str]) -> tuple[dict[str, Any], dict[str, Problem]]:
    snapshot = unpack(job.snapshot)
    solve = partial(_solve, snapshot.config.memory_mib, imported)
    if job.verb == "plan":
        return build_plan(snapshot, solve)
    if job.verb == "study":
        return study(snapshot, json.loads(job.decided), solve, snapshot.config.time_limit_s)
    fields, problems = decide(snapshot, solve)
    studied = json.loads(zlib.decompress(job.studied))
    studied.pop(DECIDING_KIND, None)
    return fields, studied | problems


def _solve(memory_mib: float, imported: list[str], problem: Problem, limit_s: float) -> Result:
    """Adds to `imported` the modules that the solver had to load for itself."""
    # Loaded before the fork: once for all kinds, and not in any solver's time.
    runner.kind_named(problem["kind"])
    if problem.get("clients"):
        import_module("overlane.solvers.placement.ilp_model")

    def work() -> Result:
        gc.freeze()  # a collection would touch, and so copy, every page that the fork shares
        loaded = set(sys.modules)
        result = runner.solve(problem, time_limit_s=limit_s).model_dump_json(by_alias=True)
        new = [x for x in sys.modules if x not in loaded and x.startswith(_SOLVING_PACKAGES)]
        return {"result": result, "imported": new}

    try:
        outcome = isolated(work, limit_s + OVERRUN_S, memory_mib)
    except OverlaneError as error:
        return failed_result(problem["kind"], str(error))
    imported += outcome["imported"]
    result: Result = json.loads(outcome["result"])
    return result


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
