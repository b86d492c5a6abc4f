"""GLOP and HiGHS, by way of MathOpt's messages.

MathOpt's Python classes make an object for each variable and term, which takes longer than most
of our solves. Its messages take whole arrays.
"""

from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ortools.math_opt import (  # type: ignore[import-untyped]
    callback_pb2,
    model_parameters_pb2,
    model_pb2,
    parameters_pb2,
    result_pb2,
    solution_pb2,
)
from ortools.math_opt.core.python import solver  # type: ignore[import-untyped]
from ortools.util.python import solve_interrupter  # type: ignore[import-untyped]

from overlane.solvers.engine.arrays import Arrays, Outcome, Solution, SolveOptions
from overlane.solvers.engine.watchdog import watchdog
from overlane.solvers.kind import Indices

_BASIC = solution_pb2.BASIS_STATUS_BASIC
_AT_LOWER = solution_pb2.BASIS_STATUS_AT_LOWER_BOUND
_AT_UPPER = solution_pb2.BASIS_STATUS_AT_UPPER_BOUND
_OUTCOMES: dict[int, Outcome] = {
    result_pb2.TERMINATION_REASON_OPTIMAL: "optimal",
    result_pb2.TERMINATION_REASON_INFEASIBLE: "infeasible",
    # Presolve does not say which. No program here is unbounded unless by mistake.
    result_pb2.TERMINATION_REASON_INFEASIBLE_OR_UNBOUNDED: "infeasible",
    result_pb2.TERMINATION_REASON_UNBOUNDED: "unbounded",
}


class Glop:
    """Solves with GLOP, and keeps the simplex basis from one solve to the next."""

    def __init__(self, presolve: bool = True) -> None:
        self._presolve = presolve
        self._basis: tuple[Indices, Indices] | None = None

    def solve(self, arrays: Arrays, options: SolveOptions) -> Solution:
        parameters = parameters_pb2.SolveParametersProto()
        parameters.lp_algorithm = parameters_pb2.LP_ALGORITHM_DUAL_SIMPLEX
        start = model_parameters_pb2.ModelSolveParametersProto()
        if not self._presolve:
            parameters.presolve = parameters_pb2.EMPHASIS_OFF
        if warm := self._basis is not None:
            self._restore_basis(start.initial_basis, arrays)
            parameters.presolve = parameters_pb2.EMPHASIS_OFF  # it would discard the basis
            if len(arrays.cost) > len(self._basis[0]):  # new columns keep the basis feasible
                parameters.lp_algorithm = parameters_pb2.LP_ALGORITHM_PRIMAL_SIMPLEX
        result = _solve(parameters_pb2.SOLVER_TYPE_GLOP, arrays, options, parameters, start)
        if warm and result.termination.reason not in _OUTCOMES and not options.run.over:
            self._basis = None  # numerical trouble, which a fresh start usually avoids
            return self.solve(arrays, options)
        if result.termination.reason == result_pb2.TERMINATION_REASON_OPTIMAL:
            basis = result.solutions[0].basis
            self._basis = (
                np.array(basis.variable_status.values, np.intp),
                np.array(basis.constraint_status.values, np.intp),
            )
        return _solution(result, arrays)

    def _restore_basis(self, basis: Any, arrays: Arrays) -> None:
        """New rows start basic and new variables at a bound, so the basis stays square."""
        assert self._basis is not None
        for message, old, lower, upper, new in (
            (basis.variable_status, self._basis[0], arrays.lower, arrays.upper, _AT_LOWER),
            (basis.constraint_status, self._basis[1], arrays.row_lower, arrays.row_upper, _BASIC),
        ):
            was = np.append(old, np.full(len(lower) - len(old), new))
            at_upper = np.isfinite(upper) & ((was == _AT_UPPER) | np.isinf(lower))
            status = np.select(
                [was == _BASIC, lower == upper, at_upper, np.isfinite(lower)],
                [_BASIC, solution_pb2.BASIS_STATUS_FIXED_VALUE, _AT_UPPER, _AT_LOWER],
                solution_pb2.BASIS_STATUS_FREE,
            )
            _fill(message, np.arange(len(status)), status)


def solve_highs(arrays: Arrays, options: SolveOptions) -> Solution:
    parameters = parameters_pb2.SolveParametersProto(
        relative_gap_tolerance=options.gap, absolute_gap_tolerance=0.0
    )
    start = model_parameters_pb2.ModelSolveParametersProto()
    if options.hint is not None and arrays.integer.any():
        known = np.flatnonzero(~np.isnan(options.hint))
        _fill(start.solution_hints.add().variable_values, known, options.hint[known])
    result = _solve(parameters_pb2.SOLVER_TYPE_HIGHS, arrays, options, parameters, start)
    return _solution(result, arrays)


def _solve(backend: int, arrays: Arrays, options: SolveOptions, parameters: Any, start: Any) -> Any:
    model = _model(arrays)
    parameters.random_seed = options.run.seed % 2**30
    parameters.time_limit.FromTimedelta(timedelta(seconds=options.run.remaining_s))
    interrupter = solve_interrupter.SolveInterrupter()
    with watchdog(options.run, interrupter.interrupt):
        return solver.solve(
            model,
            backend,
            parameters_pb2.SolverInitializerProto(),
            parameters,
            start,
            None,
            callback_pb2.CallbackRegistrationProto(),
            None,
            interrupter.pybind_interrupter,
        )


def _fill(vector: Any, ids: NDArray[Any], values: NDArray[Any]) -> None:
    vector.ids.extend(ids.tolist())
    vector.values.extend(values.tolist())


def _model(arrays: Arrays) -> Any:
    model = model_pb2.ModelProto()
    for block, lower, upper in (
        (model.variables, arrays.lower, arrays.upper),
        (model.linear_constraints, arrays.row_lower, arrays.row_upper),
    ):
        block.ids.extend(range(len(lower)))
        block.lower_bounds.extend(lower.tolist())
        block.upper_bounds.extend(upper.tolist())
    model.variables.integers.extend(arrays.integer.tolist())
    model.objective.maximize = arrays.maximize
    nonzero = np.flatnonzero(arrays.cost)
    _fill(model.objective.linear_coefficients, nonzero, arrays.cost[nonzero])
    entries = arrays.matrix.tocoo()
    model.linear_constraint_matrix.row_ids.extend(entries.row.tolist())
    model.linear_constraint_matrix.column_ids.extend(entries.col.tolist())
    model.linear_constraint_matrix.coefficients.extend(entries.data.tolist())
    return model


def _solution(result: Any, arrays: Arrays) -> Solution:
    status = _OUTCOMES.get(result.termination.reason, "feasible")
    if status in ("infeasible", "unbounded"):
        return Solution(status)
    bound = result.termination.objective_bounds.dual_bound
    best = result.solutions[0] if result.solutions else solution_pb2.SolutionProto()
    if best.primal_solution.feasibility_status != solution_pb2.SOLUTION_STATUS_FEASIBLE:
        return Solution("unknown", bound=bound)
    objective = best.primal_solution.objective_value
    values = np.array(best.primal_solution.variable_values.values)
    if arrays.integer.any() or status != "optimal":
        return arrays.solution(status, objective, bound, values)
    return replace(
        arrays.solution(status, objective, objective, values),
        duals=np.array(best.dual_solution.dual_values.values),
        reduced_costs=np.array(best.dual_solution.reduced_costs.values),
    )
