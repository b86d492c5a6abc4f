"""Prints figures beside their targets."""

import os
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

from overlane.cli.output import print_table
from overlane.testbed.local import LocalOverlay


class Scoreboard:
    def __init__(self):
        self.met = self.shown = 0
        self.missed = []

    def figure(self, name, value, unit="", *, at_most=None, at_least=None):
        verdict = ""
        if at_most is not None or at_least is not None:
            met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
            target = f"at least {at_least:.4g}" if at_most is None else f"at most {at_most:.4g}"
            verdict = f"  ({target}: {'met' if met else 'MISSED'})"
            self.met += met
            self.missed += [] if met else [name]
        number = f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        self.note(f"{name}: {number} {unit}".rstrip() + verdict)

    def table(self, columns, rows):
        self.shown += 1
        print_table(columns, rows)

    def note(self, text):
        self.shown += 1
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
