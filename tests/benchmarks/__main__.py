"""Runs the `bench_*` functions of this folder: all, or those whose names hold a given word."""

import asyncio
import importlib
import inspect
import os
import sys
from pathlib import Path

from tests.benchmarks.scoreboard import Scoreboard


def main(words):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
    board = Scoreboard()
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        module = importlib.import_module(f"tests.benchmarks.{path.stem}")
        for name, function in vars(module).items():
            title = f"{path.stem.removeprefix('bench_')}.{name.removeprefix('bench_')}"
            if name.startswith("bench_") and (not words or any(word in title for word in words)):
                print(f"\n{title}: {inspect.getdoc(function)}", flush=True)
                if inspect.isawaitable(outcome := function(board)):
                    asyncio.run(outcome)
    print(f"\n{board.met} targets met, {len(board.missed)} missed", *board.missed, sep="\n  ")
    return 1 if board.missed or not board.shown else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
