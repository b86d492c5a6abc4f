"""A small linear program that stays loaded in GLOP while its bounds change.

`Program` copies its model and starts a watchdog for each solve, which costs over a millisecond.
This takes a fraction of that and cannot be interrupted, so it suits only a few hundred columns.
"""

import numpy as np
from ortools.linear_solver import linear_solver_pb2, pywraplp  # type: ignore[attr-defined]

from overlane.solvers.engine.arrays import Solution
from overlane.solvers.kind import Floats, Indices

# Presolve would discard the basis. The limit on iterations stands in for a time limit.
PARAMETERS = """
    use_preprocessing: false  use_dual_simplex: true  use_scaling: false
    max_number_of_iterations: 10000
"""


class SmallLp:
    """Minimises. `entries` are the rows, columns and values of the matrix, with no repeats."""

    def __init__(
        self,
        cost: Floats,
        row_lower: Floats,
        row_upper: Floats,
        entries: tuple[Indices, Indices, Floats],
    ) -> None:
        self._solver = solver = pywraplp.Solver.CreateSolver("GLOP")
        solver.SetSolverSpecificParametersAsString(PARAMETERS)
        model = linear_solver_pb2.MPModelProto()
        add_variable, add_row = model.variable.add, model.constraint.add
        for each in cost.tolist():
            add_variable(lower_bound=0, upper_bound=1, objective_coefficient=each)
        rows, columns, coefficients = entries
        order = rows.argsort(kind="stable")
        of, times = columns[order].tolist(), coefficients[order].tolist()
        ends = np.bincount(rows, minlength=len(row_lower)).cumsum().tolist()
        start = 0
        for lower, upper, end in zip(row_lower.tolist(), row_upper.tolist(), ends, strict=True):
            add_row(
                lower_bound=lower,
                upper_bound=upper,
                var_index=of[start:end],
                coefficient=times[start:end],
            )
            start = end
        if error := solver.LoadModelFromProto(model):
            raise ValueError(f"GLOP refused the model: {error}")
        self._lower, self._upper = np.zeros(len(cost)), np.ones(len(cost))

    def solve(self, lower: Floats, upper: Floats) -> Solution:
        """Starts from the last basis. The status is `unknown` after numerical trouble."""
        solver = self._solver
        changed = ((lower != self._lower) | (upper != self._upper)).nonzero()[0]
        bounds = zip(
            changed.tolist(), lower[changed].tolist(), upper[changed].tolist(), strict=True
        )
        for column, least, most in bounds:
            solver.variable(column).SetBounds(least, most)
        self._lower, self._upper = lower.copy(), upper.copy()
        status = solver.Solve()
        if status != solver.OPTIMAL:
            return Solution("infeasible" if status == solver.INFEASIBLE else "unknown")
        response = linear_solver_pb2.MPSolutionResponse()
        solver.FillSolutionResponseProto(response)
        objective = response.objective_value
        values, duals = np.array(response.variable_value[:]), np.array(response.dual_value[:])
        return Solution("optimal", objective, objective, values, duals)
