"""What goes to a linear solver, and what comes back."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import sparse

from overlane.solvers.kind import Floats, Mask, SolverRun

Outcome = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]

INFINITY = 1e20  # SCIP and HiGHS take this for infinite, and refuse it as a cost
MAX_COEFFICIENT = 1e15  # HiGHS refuses more, and beside it a 1 is lost in any solver's rounding


@dataclass(frozen=True)
class Solution:
    """The status, values and bound that a backend returns."""

    status: Outcome
    objective: float = math.nan
    bound: float = math.nan  # no solution is better; infinite when nothing is known
    values: Floats = field(default_factory=lambda: np.empty(0))
    # Of an optimal LP: the objective's slope in each row's bound, and in each variable's.
    duals: Floats = field(default_factory=lambda: np.empty(0))
    reduced_costs: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def found(self) -> bool:
        return self.status in ("optimal", "feasible")

    @property
    def lower_bound(self) -> float:
        """Of a program that minimises: `bound`, or infinite if there is no solution at all."""
        return math.inf if self.status == "infeasible" else self.bound


@dataclass(frozen=True)
class Arrays:
    """A linear or mixed-integer program in matrix form, which every backend takes."""

    maximize: bool
    cost: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    row_lower: Floats
    row_upper: Floats
    matrix: "sparse.csr_array[np.float64]"

    @property
    def in_range(self) -> bool:
        """Whether every solver takes these numbers. A huge limit is no limit, and does no harm."""
        floors = np.concatenate([self.lower, self.row_lower, -self.upper, -self.row_upper])
        return bool(
            abs(self.matrix.data).max(initial=0) < MAX_COEFFICIENT
            and abs(self.cost).max(initial=0) < INFINITY
            and floors.max(initial=0) < INFINITY
        )

    def no_solution(self) -> Solution:
        return Solution("unknown", bound=math.inf if self.maximize else -math.inf)

    def solution(self, status: Outcome, objective: float, bound: float, values: Floats) -> Solution:
        """Removes the solver's rounding errors from integer variables and from the bound."""
        bound = max(bound, objective) if self.maximize else min(bound, objective)
        return Solution(status, objective, bound, np.where(self.integer, values.round(), values))


@dataclass(frozen=True)
class SolveOptions:
    """The run, the target gap and the starting values of one solve."""

    run: SolverRun
    gap: float
    hint: Floats | None
    few_cuts: bool = False
