"""The planner's child process: a problem on standard input, its result on standard output."""

import json
import os
import sys

from overlane.errors import OverlaneError
from overlane.solvers import solve
from overlane.solvers.stdout import stdout_reserved


def main() -> None:
    os.nice(19)  # before `solve` loads OR-Tools, which is work too
    job = json.load(sys.stdin)
    try:
        with stdout_reserved():
            result = solve(job["problem"], time_limit_s=job["time_limit_s"])
    except OverlaneError as error:
        sys.exit(str(error).replace("\n", "; "))  # the planner reports the last line
    print(result.model_dump_json(by_alias=True), flush=True)


if __name__ == "__main__":
    main()
