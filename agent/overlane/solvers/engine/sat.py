"""CP-SAT under a run's clock."""

from ortools.sat.python import cp_model

from overlane.solvers.contract import Run

SatModel = cp_model.CpModel
Boolean = cp_model.IntVar


def solve_sat(model: SatModel, run: Run) -> cp_model.CpSolver | None:
    """The solver with its best solution, or None if it found none in time."""
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = run.remaining_s
    solver.parameters.random_seed = run.seed
    return solver if solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE) else None
