"""Runs a solver in a child process, which can be killed when time is up.

SCIP and HiGHS ignore their time limit while they load, copy or free a model, and for a large one
that takes many seconds.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable

from overlane.errors import OverlaneError
from overlane.solvers.engine.arrays import Arrays, Solution, SolveOptions
from overlane.solvers.engine.watchdog import POLL_S
from overlane.solvers.kind import SolverRun

SEARCH_SHARE = 0.9  # of the time; the rest is for writing the solution back
GRACE_S = 2.0  # after an interrupt, for the child to return its best solution

Solver = Callable[[Arrays, SolveOptions], Solution]


def solve_in_child(solver: Solver, arrays: Arrays, options: SolveOptions) -> Solution:
    allowed_s = options.run.remaining_s
    end_at = time.monotonic() + allowed_s
    deadline = end_at - (1 - SEARCH_SHARE) * allowed_s
    job = (solver, arrays, deadline, options.gap, options.hint, options.few_cuts, options.run.seed)
    with tempfile.TemporaryFile() as request, tempfile.TemporaryFile() as response:
        pickle.dump(job, request)
        request.seek(0)
        files = (request.fileno(), response.fileno())
        with subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *map(str, files)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=files,
            start_new_session=True,  # Ctrl-C is for the caller
        ) as child:
            assert child.stdin is not None
            try:
                while child.poll() is None:
                    if options.run.over:
                        child.stdin.close()
                        end_at = min(end_at, time.monotonic() + GRACE_S)
                    if time.monotonic() >= end_at:
                        return arrays.no_solution()
                    time.sleep(POLL_S)
            finally:
                child.kill()
        if child.returncode:
            raise OverlaneError(
                f"The solver's process ended with status {child.returncode} on a model of "
                f"{len(arrays.cost):,} variables. It may have run out of memory."
            )
        response.seek(0)
        solution: Solution = pickle.load(response)
        return solution


def _serve(request: int, response: int) -> None:
    with os.fdopen(request, "rb") as file:
        solver, arrays, deadline, gap, hint, few_cuts, seed = pickle.load(file)
    run = SolverRun(deadline - time.monotonic(), seed)

    def watch_parent() -> None:
        os.read(0, 1)  # returns when the parent asks for the best so far, or is gone
        run.interrupted = True
        time.sleep(2 * GRACE_S)
        os._exit(1)

    threading.Thread(target=watch_parent, daemon=True).start()
    with os.fdopen(response, "wb") as out:
        pickle.dump(solver(arrays, SolveOptions(run, gap, hint, few_cuts)), out)


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
