"""What `overlane solve` does: solve under a progress line, print, and write the report."""

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from overlane.cli.long_run import (
    POLL_S,
    check_writable,
    ctrl_c_pressed,
    exit_at_once,
    in_thread,
    show_status,
    stdout_reserved,
    warn,
    write_report,
)
from overlane.cli.output import print_json, print_table
from overlane.model.base import Model
from overlane.solvers import runner
from overlane.solvers.html_report import facts_of, format_number, render_page
from overlane.solvers.kind import Kind, Result, SolverRun, relative_gap
from overlane.solvers.runner import start_run

MAX_ROWS_SHOWN = 25  # of each table, so that it fits a screen
# A solver that overruns its time limit is abandoned after GRACE_S of CPU time, so that a busy
# machine does not lose an answer that is nearly there, or after MAX_GRACE_S by the clock.
GRACE_S = 5.0
MAX_GRACE_S = 30.0

T = TypeVar("T")
_EXIT_STATUS = {"optimal": 0, "feasible": 0, "unknown": 1, "infeasible": 3}


class _Solved(NamedTuple):
    """A problem and its checked result, as the solving thread returns them."""

    kind: Kind[Any, Any]
    problem: Model
    result: Result


class SolveMonitor:
    """Runs a solve in a thread, shows its progress, and stops it on Ctrl-C or when overdue."""

    def __init__(self, time_limit_s: float, seed: int) -> None:
        self.run = start_run(time_limit_s, seed, self._record_progress)
        self._time_limit_s = time_limit_s
        self._best: float | None = None
        self._bound: float | None = None

    def wait_for(self, activity: str, work: Callable[[], T], *, timed: bool = True) -> T | None:
        """The work's value, or None if it had to be left running."""
        with in_thread(work) as outcome:
            self._poll(activity, outcome, timed)
        return outcome.result() if outcome.done() else None

    def _poll(self, activity: str, outcome: Future[T], timed: bool) -> None:
        on_time_at, on_time_cpu_s = time.monotonic(), time.process_time()
        while not wait([outcome], POLL_S).done:
            if ctrl_c_pressed():
                if self.run.interrupted:
                    return
                self.run.interrupted = True
            if not (timed and self.run.over):
                on_time_at, on_time_cpu_s = time.monotonic(), time.process_time()
            late_s = time.monotonic() - on_time_at
            worked_s = time.process_time() - on_time_cpu_s
            if min(late_s, worked_s) > GRACE_S or late_s > MAX_GRACE_S:
                return
            show_status(self._status(activity) if timed else activity)

    def _record_progress(self, best: float | None, bound: float | None) -> None:
        self._best = self._best if best is None else best
        self._bound = self._bound if bound is None else bound

    def _status(self, activity: str) -> str:
        best, bound = self._best, self._bound
        elapsed_s = time.monotonic() - self.run.started_at
        parts = [
            "stopping (Ctrl-C again to quit)" if self.run.interrupted else activity,
            f"{elapsed_s:.1f} of {self._time_limit_s:g} s",
            best is not None and f"best {format_number(best)}",
            bound is not None and f"bound {format_number(bound)}",
            best is not None and bound is not None and f"gap {relative_gap(best, bound):.2%}",
        ]
        return "  ".join(part for part in parts if part)


def solve_file(
    file: Path, method: str, monitor: SolveMonitor, report: Path | None, as_json: bool
) -> int:
    """Returns the exit status."""
    if report:
        check_writable(report, file, "problem")
    kind_name = ""

    def work() -> _Solved:
        nonlocal kind_name
        kind, problem = runner.load(file)
        kind_name = kind.name
        for warning in runner.warnings_of(problem):
            warn(warning)
        return _Solved(kind, problem, runner.checked_result(kind, problem, method, monitor.run))

    with stdout_reserved():
        solved = monitor.wait_for("solving", work)
    if solved is None:
        unknown = runner.with_run_details(Result(status="unknown"), kind_name, method, monitor.run)
        _print(unknown, as_json)
        exit_at_once()
    _print(solved.result, as_json)
    if solved.result.answered and not as_json:
        _print_summary(solved)
    sys.stdout.flush()
    if report and not _write_report(report, file, solved, monitor):
        return 1
    return _EXIT_STATUS[solved.result.status]


def _print(result: Result, as_json: bool) -> None:
    if as_json:
        print_json(json.loads(result.model_dump_json(by_alias=True)))  # infinities become null
        return
    facts = facts_of(result)
    status, method, time = (facts.pop(name) for name in ("Status", "Method", "Time"))
    print(f"{result.kind or 'problem'}: {status}, by {method} in {time}")
    if facts:
        print(", ".join(f"{name.lower()} {value}" for name, value in facts.items()))
    if result.reason:
        print(result.reason)


def _print_summary(solved: _Solved) -> None:
    after_prose = False
    for block in solved.kind.summary(solved.problem, solved.result):
        if isinstance(block, str):
            print(block if after_prose else f"\n{block}")
        elif block.rows:
            print(f"\n{block.title}")
            print_table(block.columns, block.rows[:MAX_ROWS_SHOWN])
            if (more := len(block.rows) - MAX_ROWS_SHOWN) > 0:
                print(f"... and {more:,} more; --json has them all")
        after_prose = isinstance(block, str)


def _write_report(report: Path, file: Path, solved: _Solved, monitor: SolveMonitor) -> bool:
    draw = partial(_page, file, solved, monitor.run)
    page = monitor.wait_for("drawing the report", draw, timed=False)
    if page is None:
        print(f"{report}: not written, because of Ctrl-C", file=sys.stderr)
        exit_at_once()
    return write_report(report, page)


def _page(file: Path, solved: _Solved, run: SolverRun) -> str:
    kind, problem, result = solved
    notes = [f"Warning: {warning}" for warning in runner.warnings_of(problem)]
    blocks = kind.report(problem, result, run) if result.answered else [result.reason or ""]
    return render_page(f"{file.name}: {kind.name}", [*notes, *blocks], facts_of(result))
