"""The planner's child process: jobs on standard input, and their answers on standard output.

The agent keeps standard input open, so its end means that the agent is gone.
"""

import json
import os
import sys
import zlib
from contextlib import closing, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from overlane.errors import OverlaneError
from overlane.planner.builder import build_plan, decide, study
from overlane.planner.isolation import SolverProcess, isolated
from overlane.planner.kinds import Problem, Result
from overlane.planner.launcher import DECIDING_KIND, Job, failed_result
from overlane.planner.snapshot import unpack
from overlane.solvers import runner
from overlane_protocol import codec

OVERRUN_S = 10.0  # past its time limit, before a solver is killed and its answer lost


def main() -> None:
    with suppress(OSError):  # if the machine runs out of memory, this is killed, not the agent
        Path("/proc/self/oom_score_adj").write_text("1000")
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # native solvers write there
    os.register_at_fork(after_in_child=answer.close)
    runner.kind_named(DECIDING_KIND)  # now, so that the first plan with demand is not held up
    with closing(SolverProcess(_solve)) as decider:
        while size := int.from_bytes(sys.stdin.buffer.read(8)):
            fields, problems = _run(Job(*codec.unpack(sys.stdin.buffer.read(size))), decider)
            packed = codec.pack((json.dumps(fields), zlib.compress(json.dumps(problems).encode())))
            answer.write(len(packed).to_bytes(8) + packed)
            answer.flush()


def _run(job: Job, decider: SolverProcess) -> tuple[dict[str, Any], dict[str, Problem]]:
    snapshot = unpack(job.snapshot)
    solve = partial(_solve_in_fork, decider, snapshot.config.memory_mib)
    if job.verb == "plan":
        return build_plan(snapshot, solve)
    if job.verb == "study":
        return study(snapshot, json.loads(job.decided), solve, snapshot.config.time_limit_s)
    fields, problems = decide(snapshot, solve)
    studied = json.loads(zlib.decompress(job.studied))
    studied.pop(DECIDING_KIND, None)
    return fields, studied | problems


def _solve_in_fork(
    decider: SolverProcess, memory_mib: float, problem: Problem, limit_s: float
) -> Result:
    # Loaded before the fork: once for all kinds, and not in any solver's time.
    runner.kind_named(problem["kind"])
    if problem.get("clients"):
        import_module("overlane.solvers.placement.ilp_model")
    try:
        if problem["kind"] == DECIDING_KIND:
            return decider.call((problem, limit_s), limit_s + OVERRUN_S, memory_mib)
        return isolated(partial(_solve, problem, limit_s), limit_s + OVERRUN_S, memory_mib)
    except OverlaneError as error:
        return failed_result(problem["kind"], str(error))


def _solve(problem: Problem, limit_s: float) -> Result:
    solved = runner.solve(problem, time_limit_s=limit_s)
    result: Result = json.loads(solved.model_dump_json(by_alias=True))
    return result


if __name__ == "__main__":
    main()
