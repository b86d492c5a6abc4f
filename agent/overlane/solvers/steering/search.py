"""The search for large problems: cuts, a dive, neighbourhoods, and then the whole program."""

import math

import numpy as np

from overlane.solvers.engine.arrays import Solution
from overlane.solvers.kind import OPTIMAL_GAP, Indices, Mask, SolverRun
from overlane.solvers.steering.fleet_cuts import fleet_cuts
from overlane.solvers.steering.formulation import Answer, Formulation
from overlane.solvers.steering.milp import Milp

WHOLE = 1e-6  # a binary this near to 0 or 1 is decided
DIVE_STEPS = 12  # each decides this part of what is undecided; more steps are slower and finer
NEIGHBOURHOOD_NODES = 14  # SCIP proves a neighbourhood of this size in a fraction of a second
NEIGHBOURHOOD_S = 1.0
MAX_FAILURES = 5  # neighbourhoods in a row without a gain, before the whole program gets the time
CHILD_COLUMNS = (
    20_000  # from this size SCIP may overrun its limit, so it runs where it can be ended
)


class Search:
    """Holds the program with its cuts, the best solution so far and the bound."""

    def __init__(self, formulation: Formulation, run: SolverRun) -> None:
        self._formulation, self._run = formulation, run
        self._milp = milp = Milp(formulation)
        self._program = program = milp.program
        for cut in fleet_cuts(formulation):
            row = program.rows(1, lower=cut.at_least)
            program.add(row, milp.awake, cut.awake)
            program.add(row, formulation.network.refusal, cut.refused)
        self._best = Solution("unknown", math.inf)
        self._bound = 0.0

    def search(self) -> Answer:
        relaxed = self._program.solve(self._run, relax=True)
        if relaxed.status == "infeasible":
            return self._formulation.no_answer(math.inf)
        if relaxed.status == "optimal":
            self._bound = relaxed.objective
            self._dive(relaxed)
            if self._best.found and len(self._milp.awake) > NEIGHBOURHOOD_NODES:
                self._improve(relaxed)
        if not self._proved:
            whole = self._solve_mip(self._run)
            if whole.status == "infeasible" and not self._best.found:
                return self._formulation.no_answer(math.inf)
            if whole.status != "infeasible":
                self._bound = max(self._bound, whole.bound)
            self._offer(whole)
        if not self._best.found:
            return self._formulation.no_answer(self._bound)
        return self._milp.answer(self._best.values, self._bound, self._run.seed)

    @property
    def _proved(self) -> bool:
        return self._bound >= self._best.objective * (1 - OPTIMAL_GAP / 2)

    def _dive(self, relaxed: Solution) -> None:
        """Rounds up the largest fractions, those of nodes first, until none is left."""
        program, milp = self._program, self._milp
        while relaxed.status == "optimal":
            values = relaxed.values
            for columns in (milp.awake, self._formulation.instances):
                if len(undecided := columns[abs(values[columns] - 0.5) < 0.5 - WHOLE]):
                    break
            else:
                self._offer(relaxed)
                break
            largest = undecided[np.argsort(-values[undecided], kind="stable")]
            raised = largest[: math.ceil(len(largest) / DIVE_STEPS)]
            program.lower[raised] = 1
            relaxed = program.solve(self._run, relax=True)
            if relaxed.status == "infeasible":  # instances that do not fit together
                program.lower[raised] = program.upper[raised[0]] = 0
                relaxed = program.solve(self._run, relax=True)
        self._free(milp.binaries)

    def _improve(self, relaxed: Solution) -> None:
        """Solves again for a few nodes at a time, with the others as they are."""
        milp, f, program = self._milp, self._formulation, self._program
        random = np.random.default_rng(self._run.seed)
        run, failures = self._run.share(0.7), 0
        node_of = np.concatenate([np.arange(len(milp.awake)), f.column_node[f.instances]])
        while failures < MAX_FAILURES and not run.over and not self._proved:
            free = self._neighbourhood(relaxed, random)
            fixed = milp.binaries[~free[node_of] & (node_of >= 0)]
            program.lower[fixed] = program.upper[fixed] = self._best.values[fixed].round()
            gained = self._offer(self._solve_mip(run.within(NEIGHBOURHOOD_S)))
            failures = 0 if gained else failures + 1
            self._free(fixed)

    def _neighbourhood(self, relaxed: Solution, random: np.random.Generator) -> Mask:
        """Mostly nodes on which the relaxation and the best solution disagree, or nearly do."""
        awake = self._milp.awake
        best, ideal = self._best.values[awake], relaxed.values[awake]
        regret = abs(relaxed.reduced_costs[awake]) / self._formulation.node_cost
        weight = abs(best - ideal) + 0.05 / (1 + 10 * regret)
        chosen = random.choice(len(awake), NEIGHBOURHOOD_NODES, False, weight / weight.sum())
        return np.isin(np.arange(len(awake)), chosen)

    def _solve_mip(self, run: SolverRun) -> Solution:
        hint = self._best.values if self._best.found else None
        return self._program.solve(run, hint=hint, in_child=len(self._program.cost) > CHILD_COLUMNS)

    def _free(self, binaries: Indices) -> None:
        self._program.lower[binaries], self._program.upper[binaries] = 0, 1

    def _offer(self, solution: Solution) -> bool:
        if gained := solution.found and solution.objective < self._best.objective * (1 - 1e-6):
            self._best = solution
            money = self._formulation.bound_in_money
            self._run.progress(money(solution.objective), money(self._bound))
        return gained
