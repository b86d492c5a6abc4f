"""Benders cuts, and the forms of them that a solver with tolerances cannot get wrong."""

from dataclasses import dataclass

import numpy as np

from overlane.solvers.kind import Floats, Indices, Mask

SMALLEST_SLOPE = 1e-7  # of a cut's level: a solver may take less for zero, and so cut off too much
STEPS = 1e5  # in the level of a feasibility cut: one step is ten times the tolerance of SCIP


@dataclass(frozen=True)
class Cuts:
    """In each row, a quantity that is never negative is at least `level - slope @ plan`."""

    level: Floats
    slope: Floats

    @classmethod
    def zeros(cls, rows: int, sites: int) -> "Cuts":
        return cls(np.zeros(rows), np.zeros((rows, sites)))

    def at(self, plan: Floats | Mask) -> Floats:
        return self.level - self.slope @ plan

    def rows(self, chosen: Indices | Mask) -> "Cuts":
        return Cuts(self.level[chosen], self.slope[chosen])

    def joined(self, more: "Cuts") -> "Cuts":
        return Cuts(np.append(self.level, more.level), np.vstack([self.slope, more.slope]))

    def summed(self, group_of_row: Indices, groups: int) -> "Cuts":
        sums = Cuts.zeros(groups, self.slope.shape[1])
        np.add.at(sums.level, group_of_row, self.level)
        np.add.at(sums.slope, group_of_row, self.slope)
        return sums

    def divided(self, divisor: Floats) -> "Cuts":
        return Cuts(self.level / divisor, self.slope / divisor[:, None])

    def without_tiny_slopes(self) -> "Cuts":
        """Counts those sites as installed, which only weakens a cut."""
        tiny = self.slope * (self.slope < SMALLEST_SLOPE * self.level[:, None])
        return Cuts(self.level - tiny.sum(axis=1), self.slope - tiny)

    def in_steps(self) -> "Cuts":
        """For a quantity that must be zero: a level of 1, and slopes rounded up to whole steps.

        No plan then misses by about SCIP's tolerance, where its presolve discards good plans.
        """
        steps = np.minimum(self.slope / self.level[:, None], 1) * STEPS
        return Cuts(np.ones(len(steps)), np.ceil(steps * (1 - 1e-12)) / STEPS)

    def covers(self, plan: Mask, value: Floats) -> "Cuts":
        """Extended cover inequalities, which count sites and so hold however small `value` is.

        `value` is each quantity at this plan. To lower it takes one site more than the plan has,
        or a site larger than one of those. Each site fewer adds at least as much again.
        """
        counted = plan & (self.slope >= value[:, None])
        needed = counted.sum(axis=1, keepdims=True) + 1
        smallest = self.slope.min(axis=1, keepdims=True, where=counted, initial=np.inf)
        others = np.where(self.slope > smallest, needed, self.slope > 0)
        return Cuts(value * needed[:, 0], value[:, None] * np.where(plan, counted, others))
