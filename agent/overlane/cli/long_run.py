"""What long commands share: work in a thread, Ctrl-C, a status line, and the report's file."""

import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn, TypeVar

from overlane.cli.output import writing
from overlane.errors import InputError, OverlaneError

POLL_S = 0.1  # how soon Ctrl-C is noticed and the status line is redrawn

T = TypeVar("T")


@contextmanager
def in_thread(work: Callable[[], T]) -> Iterator[Future[T]]:
    """Starts the work. Inside, the caller polls its outcome and `ctrl_c_pressed`.

    SIGINT is blocked and polled, not handled: native solvers replace its handler.
    """
    outcome: Future[T] = Future()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # threads inherit it
    try:
        threading.Thread(target=_run_into, args=(outcome, work), daemon=True).start()
        yield outcome
    finally:
        ctrl_c_pressed()
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        show_status("")


def warn(warning: str) -> None:
    show_status("")
    print(f"warning: {warning}", file=sys.stderr, flush=True)


def write_report(report: Path, page: str) -> bool:
    """Returns False on failure: an error would print a second JSON document after the result."""
    try:
        report.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        print(f"{report}: cannot write it: {error.strerror}", file=sys.stderr)
        return False
    return True


def check_writable(report: Path, file: Path, what: str) -> None:
    """Runs before the work, so that a mistyped path is reported at once."""
    with writing(report):
        existed = report.exists()
        if existed and file.exists() and report.samefile(file):
            raise InputError(f"{report}: the report would overwrite the {what}")
        report.open("a").close()
        if not existed:
            report.resolve().unlink()


def exit_at_once() -> NoReturn:
    """An orderly exit would tear the interpreter down under a native solver that still runs."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(1)


@contextmanager
def stdout_reserved() -> Iterator[None]:
    """Reserves standard output for the result, because native solvers write to it directly.

    Inside, all output goes to standard error. Afterwards only `sys.stdout` reaches the reader.
    Descriptor 1 is never given back, as C's buffers are flushed into it when the process exits.
    """
    stdout = sys.stdout
    if stdout is not sys.__stdout__ or stdout is None:
        yield
        return
    stdout.flush()
    reader = os.fdopen(os.dup(1), "w", encoding=stdout.encoding, errors="backslashreplace")
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout = reader


def _run_into(outcome: Future[T], work: Callable[[], T]) -> None:
    try:
        outcome.set_result(work())
    except MemoryError:
        outcome.set_exception(OverlaneError("The problem does not fit in this machine's memory."))
    except BaseException as error:
        outcome.set_exception(error)


def ctrl_c_pressed() -> bool:
    return signal.SIGINT in signal.sigpending() and bool(signal.sigwait({signal.SIGINT}))


def show_status(status: str) -> None:
    if sys.stderr.isatty():
        width = shutil.get_terminal_size().columns - 1  # a wrapped line could not be erased
        print(f"\r{status[:width]}\x1b[K", end="", file=sys.stderr, flush=True)
