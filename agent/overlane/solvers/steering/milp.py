"""The whole problem as one mixed-integer program, with a binary for each node that may sleep."""

import math

import numpy as np

from overlane.solvers.engine.arrays import Solution
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import SolverRun
from overlane.solvers.steering.formulation import Answer, Formulation

POLISH_S = 0.5  # for the last linear program, which may run past the time limit


class Milp:
    """Holds the program. Its first columns are those of the formulation."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = f = formulation
        self.program = program = Program()
        demand_of = f.network.demand_of
        program.variables(len(f.cost), cost=f.cost, upper=f.upper)
        program.integer[f.instances] = True
        self.awake = program.binaries(len(f.optional), cost=f.node_cost)
        self.binaries = np.concatenate([self.awake, f.instances])
        served = program.rows(len(f.network.refusal), lower=1, upper=1)
        program.add(served[demand_of], np.arange(f.routes))

        # A limit counts only as far as its node is awake, which tightens the relaxation.
        optional = f.row_node >= 0
        limits = program.rows(len(optional), upper=np.where(optional, 0, f.row_limit))
        program.add(limits[f.rows], f.columns, f.coefficients)
        program.add(limits[optional], self.awake[f.row_node[optional]], -f.row_limit[optional])

        count = len(self.awake)
        pairs, pair_of = np.unique(demand_of[f.needing] * count + f.needed, return_inverse=True)
        visits = program.rows(len(pairs), upper=0)
        program.add(visits[pair_of], f.needing)
        program.add(visits, self.awake[pairs % count], -1)

        replicas = program.rows(len(f.replicas_lacking), lower=f.replicas_lacking)
        program.add_matrix(replicas, self.awake, f.replica_members)

    def answer(self, solution: Solution, bound: float, seed: int) -> Answer:
        """Routes again with the binaries fixed, which gives a vertex and breaks ties in order."""
        program, values = self.program, solution.values
        program.lower[self.binaries] = program.upper[self.binaries] = values[self.binaries].round()
        polished = program.solve(SolverRun(POLISH_S, seed), relax=True)
        if polished.status == "optimal":
            solution = polished
        shares = solution.values[: self.formulation.routes]
        return Answer(shares, values[self.awake] > 0.5, solution.objective, bound)


def solve_milp(formulation: Formulation, run: SolverRun) -> Answer:
    milp = Milp(formulation)
    solution = milp.program.solve(run)
    if not solution.found:
        return formulation.no_answer(math.inf if solution.status == "infeasible" else 0.0)
    return milp.answer(solution, solution.bound, run.seed)
