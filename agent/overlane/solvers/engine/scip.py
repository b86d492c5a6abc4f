"""SCIP, by way of MPSolver: the one interface that interrupts it without printing errors."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from ortools.linear_solver import linear_solver_pb2, pywraplp  # type: ignore[attr-defined]
from ortools.linear_solver.python import model_builder_helper
from scipy import sparse

from overlane.solvers.engine.arrays import INFINITY, Arrays, Solution, SolveOptions
from overlane.solvers.engine.watchdog import watchdog

FEW_CUTS = "presolving/maxrestarts = 0\nseparating/maxroundsroot = 5\nseparating/maxrounds = 0\n"


def solve_scip(arrays: Arrays, options: SolveOptions) -> Solution:
    # SCIP's tolerances are absolute below 1, and would swallow an objective of tiny costs.
    unit = 2.0 ** min(0, math.frexp(abs(arrays.cost).max())[1] - 1)
    solver = _load(replace(arrays, cost=arrays.cost / unit))
    if options.hint is not None:
        known = np.flatnonzero(~np.isnan(options.hint))
        solver.SetHint([solver.variable(i) for i in known.tolist()], options.hint[known].tolist())
    parameters = pywraplp.MPSolverParameters()
    parameters.SetDoubleParam(parameters.RELATIVE_MIP_GAP, options.gap)
    if options.run.over:
        return arrays.no_solution()
    solver.SetTimeLimit(math.ceil(options.run.remaining_s * 1000))
    solver.SetSolverSpecificParametersAsString(
        f"randomization/randomseedshift = {options.run.seed % 2**30}\n"
        "misc/catchctrlc = FALSE\n"  # Ctrl-C belongs to the caller
        + (FEW_CUTS if options.few_cuts else "")
    )
    with watchdog(options.run, solver.InterruptSolve):
        status = solver.Solve(parameters)
    if status in (solver.INFEASIBLE, solver.UNBOUNDED):
        return Solution("infeasible" if status == solver.INFEASIBLE else "unbounded")
    if status not in (solver.OPTIMAL, solver.FEASIBLE):
        return arrays.no_solution()
    response = linear_solver_pb2.MPSolutionResponse()
    solver.FillSolutionResponseProto(response)
    bound = response.best_objective_bound
    return arrays.solution(
        "optimal" if status == solver.OPTIMAL else "feasible",
        response.objective_value * unit,
        bound * unit if abs(bound) < INFINITY else math.copysign(math.inf, bound),
        np.array(response.variable_value),
    )


def _load(arrays: Arrays) -> pywraplp.Solver:
    model: Any = model_builder_helper.ModelBuilderHelper()
    model.fill_model_from_sparse_data(
        arrays.lower,
        arrays.upper,
        arrays.cost,
        arrays.row_lower,
        arrays.row_upper,
        sparse.csr_matrix(arrays.matrix),
    )
    for column in np.flatnonzero(arrays.integer).tolist():
        model.set_var_integrality(column, True)
    model.set_maximize(arrays.maximize)
    solver = pywraplp.Solver.CreateSolver("SCIP")
    message = model_builder_helper.to_mpmodel_proto(model)  # type: ignore[no-untyped-call]
    if error := solver.LoadModelFromProto(message):
        raise ValueError(f"SCIP refused the model: {error}")
    return solver
