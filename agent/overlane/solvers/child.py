"""The planner's child process: a problem on standard input, its result on standard output."""

import json
import os
import sys
import time

from overlane.model.base import parse
from overlane.solvers.contract import Run, relative_gap
from overlane.solvers.placement.problem import Placement


def main() -> None:
    os.nice(19)
    from overlane.solvers.placement.ilp import ilp  # loading OR-Tools is work too

    job = json.load(sys.stdin)
    started_at = time.monotonic()
    result = ilp(parse(Placement, job["problem"], "the problem"), Run(job["time_limit_s"]))
    result.kind, result.method, result.seconds = "placement", "ilp", time.monotonic() - started_at
    if result.objective is not None and result.bound is not None:
        result.gap = relative_gap(result.objective, result.bound)
    print(result.model_dump_json())


if __name__ == "__main__":
    main()
