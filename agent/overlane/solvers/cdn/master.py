"""The master problem (equations 12 to 16): the cheapest plan that the cuts so far allow."""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.cdn.cost_scale import CostScale
from overlane.solvers.cdn.cuts import Cuts
from overlane.solvers.cdn.recourse import Evaluation, serial_matmul
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

MAX_FEASIBILITY_CUTS = 10  # from one evaluation, to keep the master small
SOLVING_SHARE = 0.85  # of the time left; the rest is to evaluate what it finds


@dataclass(frozen=True)
class MasterSolution:
    """The master's plan, if it found one, and its bound on the cost of any plan."""

    plan: Floats | None
    bound: float


class Master:
    """Owns the optimality and feasibility cuts. The periods of one group share a θ."""

    def __init__(self, install_cost: Floats, group_of_period: Indices) -> None:
        self._install_cost = install_cost
        self._group_of_period = group_of_period
        self._groups = int(group_of_period.max(initial=0)) + 1
        self._optimality = self._feasibility = Cuts.zeros(0, len(install_cost))
        self._group_of_cut = np.empty(0, np.intp)

    def add_cuts(self, plan: Floats | Mask, evaluation: Evaluation) -> None:
        """All that an evaluation tells, whether or not its plan is feasible."""
        self.add_optimality_cuts(plan, evaluation.optimality)
        cuts = evaluation.feasibility.rows(evaluation.shortfall_mbps > 0)
        cuts = cuts.rows(np.argsort(cuts.slope @ plan / cuts.level))
        # Periods often fall short in the same way. The worst of each way is enough.
        first = np.sort(np.unique(cuts.slope > 0, axis=0, return_index=True)[1])
        self.add_feasibility_cuts(cuts.rows(first[:MAX_FEASIBILITY_CUTS]))

    def add_optimality_cuts(self, plan: Floats | Mask, of_periods: Cuts) -> None:
        """Equations 25 and 26, for each θ that is too low at this plan."""
        self._raise_theta(plan, of_periods.summed(self._group_of_period, self._groups))

    def add_feasibility_cuts(self, cuts: Cuts) -> None:
        """Equation 13."""
        self._feasibility = self._feasibility.joined(cuts.in_steps())

    def add_covers(self, plan: Mask, evaluation: Evaluation) -> None:
        """For a plan that its own cuts miss by less than the solver's tolerance."""
        if evaluation.feasible:
            cuts = evaluation.optimality.summed(self._group_of_period, self._groups)
            rent = np.bincount(self._group_of_period, evaluation.rent).astype(float)
            self._raise_theta(plan, cuts.covers(plan, rent), always=True)
        else:
            worst = np.array([(shortfall_mbps := evaluation.shortfall_mbps).argmax()])
            cover = evaluation.feasibility.rows(worst).covers(plan, mbps := shortfall_mbps[worst])
            self._feasibility = self._feasibility.joined(cover.divided(mbps))

    def drop_slack_cuts(self, plan: Floats) -> None:
        """Drops the optimality cuts that do not bind here. They are found again if needed."""
        cuts, group = self._optimality, self._group_of_cut
        kept = cuts.at(plan) >= self._theta(plan)[group] - 1e-6 * cuts.level
        self._optimality, self._group_of_cut = cuts.rows(kept), group[kept]

    def estimate(self, plans: Mask, run: SolverRun) -> Floats:
        """The least that each of these plans can cost, infinite if it is known to fall short."""
        covered = serial_matmul(plans, self._feasibility.slope.T, run)
        allowed = (covered >= self._feasibility.level - 1e-9).all(axis=1)
        order = self._group_of_cut.argsort()
        starts = np.unique(self._group_of_cut[order], return_index=True)[1]
        cuts = self._optimality
        values = cuts.level - serial_matmul(plans[allowed], cuts.slope.T, run)
        theta = np.maximum.reduceat(values[:, order], starts, axis=1).clip(0)
        estimates = np.full(len(plans), math.inf)
        estimates[allowed] = plans[allowed] @ self._install_cost + theta.sum(axis=1)
        return estimates

    def solve(
        self, best: Mask, best_cost: float, run: SolverRun, *, gap: float = 0.0, relax: bool = False
    ) -> MasterSolution:
        """`best` is the incumbent plan. It gives the solver a start, and its cost a scale."""
        scale, program = CostScale(best_cost), Program()
        plan = scale.plan_variables(program, self._install_cost)
        theta = program.variables(self._groups, cost=1.0)
        cuts = self._optimality.divided(scale.divisor(self._optimality.level))
        program.add(_add_rows(program, plan, cuts), theta[self._group_of_cut])
        _add_rows(program, plan, self._feasibility)
        hint = np.append(best, self._theta(best) / scale.unit)
        solving = run.share(SOLVING_SHARE)
        solution = program.solve(solving, gap=gap, relax=relax, hint=hint, few_cuts=True)
        values = solution.values[plan].clip(0, 1) if solution.found else None
        return MasterSolution(values, scale.bound(solution.bound))

    def _raise_theta(self, plan: Floats | Mask, of_groups: Cuts, *, always: bool = False) -> None:
        least = 0.0 if always else self._theta(plan) + 1e-9 * of_groups.level
        new = np.flatnonzero(of_groups.at(plan) > least)
        self._optimality = self._optimality.joined(of_groups.rows(new))
        self._group_of_cut = np.append(self._group_of_cut, new)

    def _theta(self, plan: Floats | Mask) -> Floats:
        theta = np.zeros(self._groups)
        np.maximum.at(theta, self._group_of_cut, self._optimality.at(plan))
        return theta


def _add_rows(program: Program, plan: Indices, cuts: Cuts) -> Indices:
    cuts = cuts.without_tiny_slopes()
    rows = program.rows(len(cuts.level), lower=cuts.level)
    program.add_matrix(rows, plan, cuts.slope)
    return rows
