"""Running a solver in a fork of the worker, so that whatever happens to it spares the rest."""

import multiprocessing
import signal
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

import psutil

from overlane.errors import OverlaneError
from overlane.planner.kinds import Result
from overlane.planner.memory_guard import WATCH_EVERY_S, MemoryGuard, kill_with_descendants

EXIT_WITHIN_S = 10.0  # for a process that has closed its pipe to give its status
MAX_IDLE_SHARE = 0.25  # of its memory limit; a process that holds more is not used again


class SolverProcess:
    """Calls one function in a fork, which serves the next call too unless this one went wrong.

    A fork and its page faults cost ten times as much as a small solve.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._child: tuple[BaseProcess, Connection] | None = None

    def call(self, arguments: tuple[object, ...], within_s: float, memory_mib: float) -> Result:
        if self._child is None or not self._child[0].is_alive():
            self.close()
            self._child = self._fork()
        process, pipe = self._child
        reusable = False
        try:
            pipe.send(arguments)
            _watch(process, pipe, within_s, memory_mib)
            outcome: Result | str = pipe.recv()
            reusable = not isinstance(outcome, str) and _mib(process) < MAX_IDLE_SHARE * memory_mib
        except (EOFError, OSError, psutil.Error):
            process.join(EXIT_WITHIN_S)
            code = process.exitcode or 0
            how = signal.strsignal(-code) if code < 0 else f"status {code}"
            raise OverlaneError(f"The solver crashed: {how}.") from None
        finally:
            if not reusable:
                self.close()
        if isinstance(outcome, str):
            raise OverlaneError(outcome)
        return outcome

    def close(self) -> None:
        if self._child:
            (process, pipe), self._child = self._child, None
            process.kill()
            process.join()
            pipe.close()

    def _fork(self) -> tuple[BaseProcess, Connection]:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        process = context.Process(target=self._serve, args=(theirs, ours))
        process.start()
        theirs.close()
        return process, ours

    def _serve(self, pipe: Connection, other_end: Connection) -> None:
        other_end.close()  # so that the worker's death ends this process
        with suppress(EOFError, OSError):
            while True:
                arguments = pipe.recv()
                try:
                    pipe.send(self._function(*arguments))
                except Exception as error:
                    known = isinstance(error, OverlaneError)
                    pipe.send(str(error) if known else f"The solver failed: {error!r}.")


def isolated(work: Callable[[], Result], within_s: float, memory_mib: float) -> Result:
    """Runs in a process that ends with it."""
    with closing(SolverProcess(work)) as process:
        return process.call((), within_s, memory_mib)


def _watch(process: BaseProcess, pipe: Connection, within_s: float, memory_mib: float) -> None:
    """Returns when there is something to read. No job comes during another, so input is its end."""
    guard, deadline = MemoryGuard(), time.monotonic() + within_s
    while not (ready := wait([pipe, 0], WATCH_EVERY_S)):
        if time.monotonic() > deadline:
            raise OverlaneError(f"The solver was killed after {within_s:.0f} s with no answer.")
        if _mib(process) > memory_mib:
            raise OverlaneError(f"The solver was killed for taking over {memory_mib:g} MiB.")
        if why := guard.why_kill():
            assert process.pid is not None
            kill_with_descendants(process.pid)
            raise OverlaneError(why)
    if 0 in ready:
        sys.exit("The agent is gone.")


def _mib(process: BaseProcess) -> float:
    return float(psutil.Process(process.pid).memory_info().rss / 2**20)
