"""The master problem (equations 12 to 16): the cheapest plan that the cuts so far allow."""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.cdn.recourse import Cuts, Evaluation, serial_matmul
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

MAX_FEASIBILITY_CUTS = 10  # from one evaluation, to keep the master small
SOLVING_SHARE = 0.85  # of the time left; the rest is to evaluate what it finds
COST_UNITS = 1e4  # in the best cost so far: solvers' tolerances are absolute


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
        self._optimality = self._feasibility = Cuts(np.empty(0), np.empty((0, len(install_cost))))
        self._group_of_cut = np.empty(0, np.intp)

    def add_cuts(self, plan: Floats | Mask, evaluation: Evaluation) -> None:
        """All that an evaluation tells, whether or not its plan is feasible."""
        self.add_optimality_cuts(plan, evaluation)
        self.add_feasibility_cuts(plan, evaluation)

    def add_optimality_cuts(self, plan: Floats | Mask, evaluation: Evaluation) -> None:
        """Equations 25 and 26, for each θ that is too low at this plan."""
        cuts = Cuts(np.zeros(self._groups), np.zeros((self._groups, len(plan))))
        np.add.at(cuts.level, self._group_of_period, evaluation.optimality.level)
        np.add.at(cuts.slope, self._group_of_period, evaluation.optimality.slope)
        new = np.flatnonzero(cuts.at(plan) > self._theta(plan) + 1e-9 * cuts.level)
        self._optimality = _joined(self._optimality, cuts.level[new], cuts.slope[new])
        self._group_of_cut = np.append(self._group_of_cut, new)

    def add_feasibility_cuts(self, plan: Floats | Mask, evaluation: Evaluation) -> None:
        """Equations 20 and 21, for the periods that fall shortest."""
        short = np.flatnonzero(evaluation.shortfall_mbps)
        slope = evaluation.feasibility.slope[short] / evaluation.feasibility.level[short, None]
        slope = slope[np.argsort(slope @ plan)]
        # Periods often fall short in the same way. The worst of each way is enough.
        first = np.sort(np.unique(slope > 0, axis=0, return_index=True)[1])[:MAX_FEASIBILITY_CUTS]
        self._feasibility = _joined(self._feasibility, np.ones(len(first)), slope[first])

    def exclude(self, plan: Mask) -> None:
        """Rules out this one plan, whose cost is known."""
        level = np.array([1.0 - plan.sum()])
        self._feasibility = _joined(self._feasibility, level, np.where(plan, -1.0, 1.0)[None])

    def drop_slack_cuts(self, plan: Floats) -> None:
        """Drops the optimality cuts that do not bind here. They are found again if needed."""
        cuts, group = self._optimality, self._group_of_cut
        kept = cuts.at(plan) >= self._theta(plan)[group] - 1e-6 * cuts.level
        self._optimality, self._group_of_cut = Cuts(cuts.level[kept], cuts.slope[kept]), group[kept]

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
        unit = best_cost / COST_UNITS
        affordable = self._install_cost <= best_cost
        program = Program()
        plan = program.binaries(len(best), cost=self._install_cost * affordable / unit)
        program.upper[plan] = affordable
        theta = program.variables(self._groups, cost=1.0)
        rows = program.rows(len(self._group_of_cut), lower=self._optimality.level / unit)
        program.add(rows, theta[self._group_of_cut])
        program.add_matrix(rows, plan, self._optimality.slope / unit)
        rows = program.rows(len(self._feasibility.level), lower=self._feasibility.level)
        program.add_matrix(rows, plan, self._feasibility.slope)
        hint = np.append(best, self._theta(best) / unit)
        solution = program.solve(run.share(SOLVING_SHARE), gap=gap, relax=relax, hint=hint)
        if solution.status == "infeasible":
            return MasterSolution(None, 0.0 if relax else math.inf)
        # The last digits are noise, and so is a bound far below the unit of cost.
        bound = float(f"{solution.bound * unit:.12g}") if solution.bound >= 1 else 0.0
        return MasterSolution(solution.values[plan].clip(0, 1) if solution.found else None, bound)

    def _theta(self, plan: Floats | Mask) -> Floats:
        theta = np.zeros(self._groups)
        np.maximum.at(theta, self._group_of_cut, self._optimality.at(plan))
        return theta


def _joined(cuts: Cuts, level: Floats, slope: Floats) -> Cuts:
    return Cuts(np.append(cuts.level, level), np.vstack([cuts.slope, slope]))
