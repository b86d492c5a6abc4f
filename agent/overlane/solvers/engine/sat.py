"""CP-SAT under a run's clock."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

from ortools.sat.python import cp_model

from overlane.solvers.contract import Run

SatModel = cp_model.CpModel
Variable = cp_model.IntVar
Expression = cp_model.LinearExpr

POLL_S = 0.02

Progress = Callable[[float | None, float | None], None]


@dataclass(frozen=True)
class SatAnswer:
    value: Callable[[Variable], int]
    bound: float
    proved: bool


class _Listener(cp_model.CpSolverSolutionCallback):
    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress = progress
        self._best: float | None = None

    def on_solution_callback(self) -> None:
        self._best = self.objective_value
        self._progress(self._best, self.best_objective_bound)

    def on_bound(self, bound: float) -> None:
        self._progress(self._best, bound)


def solve_sat(
    model: SatModel,
    run: Run,
    *,
    time_limit_s: float = math.inf,
    progress: Progress | None = None,
    light: bool = False,
) -> SatAnswer | None:
    """The best solution, or None if none was found in time.

    `progress` hears of the model's own objective and bound; by default the run does.
    `light` is for the many small models of a local search: one thread, and little presolve.
    """
    if run.over:
        return None
    solver = cp_model.CpSolver()
    parameters = solver.parameters
    parameters.max_time_in_seconds = min(time_limit_s, run.remaining_s)
    parameters.random_seed = run.seed % 2**31
    parameters.absolute_gap_limit = 0  # the default would pass 1e-4 off as a proof
    parameters.catch_sigint_signal = False  # Ctrl-C belongs to the caller
    parameters.num_workers = 1 if light else 8  # fewer leave out the searches that prove
    if light:
        parameters.max_presolve_iterations = 1
        parameters.cp_model_probing_level = 0
        parameters.symmetry_level = 0
    listener = _Listener(progress or run.progress)
    solver.best_bound_callback = listener.on_bound
    done = threading.Event()

    def watch() -> None:
        while not done.wait(POLL_S):
            if run.over:
                solver.stop_search()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        status = solver.solve(model, listener)
    finally:
        done.set()
        watcher.join()
    if status == cp_model.MODEL_INVALID:
        raise RuntimeError(f"CP-SAT rejected the model: {model.validate()}")
    if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return None
    return SatAnswer(solver.value, solver.best_objective_bound, status == cp_model.OPTIMAL)
