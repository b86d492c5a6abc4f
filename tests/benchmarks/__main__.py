"""Runs the `bench_*` functions of this folder: all, or those whose names hold a given word."""

import asyncio
import importlib
import inspect
import os
import sys
import time
from pathlib import Path

from tests.benchmarks.scoreboard import Scoreboard


def benchmarks():
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        module = importlib.import_module(f"tests.benchmarks.{path.stem}")
        for name, function in vars(module).items():
            if name.startswith("bench_"):
                yield f"{path.stem.removeprefix('bench_')}.{name.removeprefix('bench_')}", function


def main(words):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
    board, began_at = Scoreboard(), time.monotonic()
    for title, function in benchmarks():
        if not words or any(word in title for word in words):
            with board.section(title, inspect.getdoc(function)):
                if inspect.isawaitable(outcome := function(board)):
                    asyncio.run(outcome)
    minutes = (time.monotonic() - began_at) / 60
    summary = f"{board.met} targets met, {len(board.missed)} missed, in {minutes:.0f} min"
    print(f"\n{summary}", *board.missed, sep="\n  ")
    return 1 if board.missed or not board.shown else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
