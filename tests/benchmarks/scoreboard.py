"""Prints figures beside their targets."""

import os
import signal
import sys
import tempfile
import time
import traceback
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from overlane.cli.output import print_table
from overlane.testbed.local import LocalOverlay

SILENCE_S = 45 * 60  # over twice the longest that a benchmark works between two lines


def _give_up(*_):
    raise RuntimeError("the benchmark hangs")


class Scoreboard:
    def __init__(self):
        self.met = self.shown = 0
        self.missed = []
        self._title = ""

    @contextmanager
    def section(self, title, method):
        """One benchmark. If it fails or hangs, that is a miss, and the others still run."""
        self._title, began_at = title, time.monotonic()
        print(f"\n{title}: {method}", flush=True)
        signal.signal(signal.SIGALRM, _give_up)
        signal.alarm(SILENCE_S)
        try:
            yield
        except Exception as error:
            traceback.print_exc(file=sys.stdout)
            self.missed.append(f"{title}: FAILED with {type(error).__name__}")
        signal.alarm(0)
        print(f"  ({time.monotonic() - began_at:.0f} s)", flush=True)

    def figure(self, name, value, unit="", *, at_most=None, at_least=None):
        verdict, met = "", True
        if at_most is not None or at_least is not None:
            met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
            target = f"at least {at_least:.4g}" if at_most is None else f"at most {at_most:.4g}"
            verdict = f"  ({target}: {'met' if met else 'MISSED'})"
            self.met += met
        number = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        self.note(line := f"{name}: {number} {unit}".rstrip() + verdict)
        if not met:
            self.missed.append(f"{self._title}: {line}")

    def table(self, columns, rows):
        self.shown += 1
        print_table(columns, rows)

    def note(self, text):
        self.shown += 1
        signal.alarm(SILENCE_S)
        print(f"  {text}", flush=True)


def public_data(name):
    """A file under the folder that `make bench DATA=...` names, if it is there."""
    path = Path(os.environ.get("BENCH_DATA") or os.devnull) / name
    return path if path.exists() else None


@asynccontextmanager
async def scratch_overlay():
    with tempfile.TemporaryDirectory(prefix="overlane-bench-") as folder:
        async with LocalOverlay(Path(folder)) as overlay:
            yield overlay
