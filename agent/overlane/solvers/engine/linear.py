"""Linear and mixed-integer programs, built from arrays and solved within a run's time.

    program = Program()
    is_open = program.binaries(sites, cost=rent)
    sent = program.variables((sites, clients), cost=price)
    demand = program.rows(clients, lower=wanted)
    program.add(demand, sent)                             # broadcast: a sum over the sites
    program.constrain((sent, 1), (is_open[:, None], -wanted), upper=0)  # a row for each element
    solution = program.solve(run)
    solution.values[sent]

Variables and rows are plain arrays of indices, so they slice and broadcast like any other.
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from overlane.solvers.engine.arrays import INFINITY, Arrays, Solution, SolveOptions
from overlane.solvers.engine.child_process import solve_in_child
from overlane.solvers.engine.mathopt import Glop, solve_highs
from overlane.solvers.engine.scip import solve_scip
from overlane.solvers.kind import OPTIMAL_GAP, Floats, Indices, Mask, SolverRun

Backend = Literal["glop", "scip", "highs"]
Shape = int | tuple[int, ...]

LONGEST_S = 1e8  # the solvers take no infinite time limit
SCIP_VARIABLES = 30_000  # with more it overruns its time limit, so a child process runs it


class Program:
    """Holds a program that may be changed and solved again. GLOP then reuses its last basis."""

    def __init__(self, *, maximize: bool = False, presolve: bool = True) -> None:
        """`presolve` is GLOP's. It loses small differences in cost that stand beside huge costs."""
        self.maximize = maximize
        # These may be assigned to between solves: `program.upper[columns] = 0`.
        self.cost: Floats = np.empty(0)
        self.lower: Floats = np.empty(0)
        self.upper: Floats = np.empty(0)
        self.integer: Mask = np.empty(0, bool)
        self.row_lower: Floats = np.empty(0)
        self.row_upper: Floats = np.empty(0)
        self._terms: list[tuple[Indices, Indices, Floats]] = []
        self._matrix = sparse.csr_array((0, 0))
        self._glop = Glop(presolve)

    def variables(
        self,
        shape: Shape,
        *,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        integer: ArrayLike = False,
    ) -> Indices:
        columns = _next_indices(len(self.cost), shape)
        self.cost = _extended(self.cost, cost, shape)
        self.lower = _extended(self.lower, lower, shape)
        self.upper = _extended(self.upper, upper, shape)
        self.integer = np.append(self.integer, np.broadcast_to(np.asarray(integer, bool), shape))
        return columns

    def binaries(self, shape: Shape, *, cost: ArrayLike = 0.0) -> Indices:
        return self.variables(shape, cost=cost, upper=1.0, integer=True)

    def rows(
        self, shape: Shape, *, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> Indices:
        """Empty rows, for `add` to fill."""
        rows = _next_indices(len(self.row_lower), shape)
        self.row_lower = _extended(self.row_lower, lower, shape)
        self.row_upper = _extended(self.row_upper, upper, shape)
        return rows

    def add(self, rows: ArrayLike, columns: ArrayLike, coefficients: ArrayLike = 1.0) -> None:
        """Adds coefficient × variable to each row. The three broadcast, and repeats add up."""
        at, of, times = np.broadcast_arrays(
            np.asarray(rows, np.intp), np.asarray(columns, np.intp), np.asarray(coefficients, float)
        )
        self._terms.append((at.flatten(), of.flatten(), times.flatten()))

    def add_matrix(
        self, rows: Indices, columns: Indices, matrix: "sparse.csr_array[np.float64] | Floats"
    ) -> None:
        """Adds `matrix @ columns` to the rows."""
        entries = sparse.coo_array(matrix)
        self.add(rows.ravel()[entries.row], columns.ravel()[entries.col], entries.data)

    def constrain(
        self,
        *terms: tuple[ArrayLike, ArrayLike],
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
    ) -> Indices:
        """A row for each element of a sum of (variables, coefficients) terms."""
        shape = np.broadcast_shapes(*(np.shape(part) for term in terms for part in term))
        rows = self.rows(shape, lower=lower, upper=upper)
        for columns, coefficients in terms:
            self.add(rows, columns, coefficients)
        return rows

    def solve(
        self,
        run: SolverRun,
        backend: Backend | None = None,
        *,
        gap: float = OPTIMAL_GAP / 2,
        hint: ArrayLike | None = None,
        relax: bool = False,
        in_child: bool = False,
        few_cuts: bool = False,
    ) -> Solution:
        """Solves with GLOP, or with SCIP if some variable is integer, unless told otherwise.

        `hint` has a value for each variable, or NaN. `relax` ignores integrality.
        `in_child` solves in a child process, which costs most of a second. Without it HiGHS ignores
        interrupts. SCIP always solves a large model there.
        `few_cuts` makes SCIP branch early, which is quicker where there are few integer variables.
        """
        arrays = Arrays(
            maximize=self.maximize,
            cost=self.cost.copy(),
            lower=_limits(self.lower),
            upper=_limits(self.upper),
            integer=self.integer & (not relax),
            row_lower=_limits(self.row_lower),
            row_upper=_limits(self.row_upper),
            matrix=self._build_matrix(),
        )
        start = None if hint is None else np.asarray(hint, float)
        options = SolveOptions(run.within(LONGEST_S), gap, start, few_cuts)
        if (self.lower > self.upper).any() or (self.row_lower > self.row_upper).any():
            return Solution("infeasible")
        if not self.cost.size:
            if (self.row_lower > 0).any() or (self.row_upper < 0).any():
                return Solution("infeasible")
            return Solution("optimal", 0.0, 0.0, duals=np.zeros(self.row_lower.size))
        if run.over or not arrays.in_range:
            return arrays.no_solution()
        solvers = {"glop": self._glop.solve, "scip": solve_scip, "highs": solve_highs}
        solver = solvers[backend or ("scip" if arrays.integer.any() else "glop")]
        if in_child or (solver is solve_scip and self.cost.size > SCIP_VARIABLES):
            return solve_in_child(solver, arrays, options)
        return solver(arrays, options)

    def dual_bound(self, duals: Floats, most: float) -> float:
        """What any duals prove of a minimum, if no variable need exceed `most`.

        Beside amounts that lie far apart, GLOP can call a point optimal that is not.
        """
        limit = np.where(duals > 0, self.row_lower, self.row_upper)
        binding = abs(limit) < INFINITY
        reduced = self.cost - (duals * binding) @ self._build_matrix()
        values = np.where(reduced > 0, self.lower, np.minimum(self.upper, most))
        return float(duals[binding] @ limit[binding] + reduced @ values)

    def _build_matrix(self) -> "sparse.csr_array[np.float64]":
        shape = (len(self.row_lower), len(self.cost))
        if self._terms or self._matrix.shape != shape:
            old = self._matrix.tocoo()
            parts = zip((old.row, old.col, old.data), *self._terms, strict=True)
            rows, columns, coefficients = map(np.concatenate, parts)
            self._matrix = sparse.csr_array((coefficients, (rows, columns)), shape=shape)
            self._matrix.eliminate_zeros()
            self._terms.clear()
        return self._matrix


def _limits(bounds: Floats) -> Floats:
    """GLOP refuses a finite bound above 1e30, which the other solvers take for none."""
    return np.where(abs(bounds) < INFINITY, bounds, np.copysign(math.inf, bounds))


def _next_indices(first: int, shape: Shape) -> Indices:
    return np.arange(first, first + int(np.prod(shape))).reshape(shape)


def _extended(array: Floats, values: ArrayLike, shape: Shape) -> Floats:
    return np.append(array, np.broadcast_to(np.asarray(values, float), shape))
