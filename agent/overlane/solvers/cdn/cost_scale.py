"""Costs as a solver sees them: relative to the best plan so far, whatever else the problem holds.

A solver's tolerances are absolute, so one prohibitive cost would blur all the others. Whatever is
far dearer than the best plan is made cheaper, which keeps every bound a bound.
"""

from dataclasses import dataclass

import numpy as np

from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Indices

UNITS = 1e4  # in the best cost, so that tolerances of 1e-6 are far below the gap of a proof
DEAREST = 1e3  # times the best cost: more loses digits, and less would weaken ordinary cuts
RESOLVED = 1e-3  # of the best cost: a lower bound than this is mostly the solver's rounding


@dataclass(frozen=True)
class CostScale:
    """Converts costs for the master problem and the extensive form, and their bounds back."""

    best_cost: float

    @property
    def unit(self) -> float:
        return self.best_cost / UNITS

    def divisor(self, cost: Floats) -> Floats:
        """What to divide each cost by: the unit, or more if it is prohibitive."""
        return np.maximum(self.unit, cost / (DEAREST * UNITS))

    def plan_variables(self, program: Program, install_cost: Floats) -> Indices:
        """A site that costs more than the best plan is ruled out."""
        affordable = install_cost <= self.best_cost
        plan = program.binaries(len(install_cost), cost=install_cost * affordable / self.unit)
        program.upper[plan] = affordable
        return plan

    def bound(self, solver_bound: float) -> float:
        """Without its last digits, which are noise. Zero if the solver has none."""
        if solver_bound >= RESOLVED * UNITS:
            return float(f"{solver_bound * self.unit:.12g}")
        return 0.0
