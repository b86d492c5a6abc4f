"""How long large files take to read."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import yaml

from overlane.solvers.runner import generate

RUNS = 3


def timed(*words):
    """A command's wall time and CPU time, and what it prints."""
    before, started = os.times(), time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-m", "overlane", *words], text=True)
    after = os.times()
    cpu_s = sum(after[2:4]) - sum(before[2:4])  # of children
    return time.perf_counter() - started, cpu_s, printed


def bench_yaml(board):
    """The whole of `overlane solve` on FC-UAR with 300 nodes, from YAML. The median of 3 runs."""
    problem = generate("design", 0, sites=300, install_cost=0)
    for name, flow_style in (("a link", None), ("a key", False)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "problem.yaml")
            text = yaml.dump(problem, Dumper=yaml.CSafeDumper, default_flow_style=flow_style)
            path.write_text(text)
            walls_s, cpus_s, printed = zip(
                *(timed("solve", path) for _ in range(RUNS)), strict=True
            )
        assert all(each.startswith("design: optimal") for each in printed), printed[0]
        board.figure(
            f"{len(text) / 1e6:.1f} MB, with {name} on each line",
            median(walls_s),
            f"s, with {median(cpus_s):.1f} s of CPU",
            at_most=3,
        )
