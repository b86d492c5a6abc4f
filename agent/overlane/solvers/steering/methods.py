"""The methods: each is a search of the formulation, between the same first and last steps."""

import math
from collections.abc import Callable

from overlane.solvers.kind import SolverRun
from overlane.solvers.steering.enumeration import Enumeration, is_small
from overlane.solvers.steering.formulation import Answer, Formulation
from overlane.solvers.steering.infeasibility import evident_reason, shortage
from overlane.solvers.steering.milp import solve_milp
from overlane.solvers.steering.network import Network
from overlane.solvers.steering.problem import Steering, SteeringResult
from overlane.solvers.steering.result import result_of
from overlane.solvers.steering.search import Search

MAX_RESCALINGS = 2  # one nearly always gives the proof


def auto(problem: Steering, run: SolverRun) -> SteeringResult:
    return _solve(problem, run, _search)


def milp(problem: Steering, run: SolverRun) -> SteeringResult:
    return _solve(problem, run, solve_milp)


def _search(formulation: Formulation, run: SolverRun) -> Answer:
    if is_small(formulation):
        answer, proved = Enumeration(formulation, run).search()
        if proved:
            return answer
    return Search(formulation, run).search()


def _solve(
    problem: Steering, run: SolverRun, search: Callable[[Formulation, SolverRun], Answer]
) -> SteeringResult:
    if reason := evident_reason(problem):
        return SteeringResult(status="infeasible", reason=reason)
    network = Network(problem)
    formulation = Formulation(network)
    answer = search(formulation, run)
    if answer.shares is None:
        if answer.bound == math.inf:
            return SteeringResult(status="infeasible", reason=shortage(problem, run))
        return SteeringResult(status="unknown")
    result = result_of(formulation, answer)
    for _ in range(MAX_RESCALINGS):
        if result.status == "optimal" or run.over:
            break
        # The search ended without a proof, so the costs' scale was far from the objective.
        formulation = Formulation(network, result.objective)
        if (answer := search(formulation, run)).shares is not None:
            result = min(result_of(formulation, answer), result, key=_rank)
    run.progress(result.objective, result.bound)
    return result


def _rank(result: SteeringResult) -> tuple[bool, float | None]:
    return result.status != "optimal", result.objective
