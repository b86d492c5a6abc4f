"""The methods: each is a search of the formulation, between the same first and last steps."""

import math
from collections.abc import Callable

from overlane.solvers.kind import OPTIMAL_GAP, SolverRun
from overlane.solvers.steering.enumeration import Enumeration, is_small
from overlane.solvers.steering.formulation import TIE_BREAK, Answer, Formulation
from overlane.solvers.steering.infeasibility import evident_reason, shortage
from overlane.solvers.steering.milp import solve_milp
from overlane.solvers.steering.network import Network
from overlane.solvers.steering.problem import Steering, SteeringResult
from overlane.solvers.steering.result import result_of
from overlane.solvers.steering.search import search

MAX_RESCALINGS = 2  # one nearly always gives the proof

Method = Callable[[Formulation, SolverRun], Answer]


def auto(problem: Steering, run: SolverRun) -> SteeringResult:
    return _solve(problem, run, _by_size)


def milp(problem: Steering, run: SolverRun) -> SteeringResult:
    return _solve(problem, run, solve_milp)


def _by_size(formulation: Formulation, run: SolverRun) -> Answer:
    if not is_small(formulation):
        return search(formulation, run)
    first, proved = Enumeration(formulation, run).search()
    if proved:
        return first
    second = search(formulation, run)
    best = second if second.cost < first.cost or first.shares is None else first
    return best._replace(bound=max(first.bound, second.bound))


def _solve(problem: Steering, run: SolverRun, method: Method) -> SteeringResult:
    if reason := evident_reason(problem):
        return SteeringResult(status="infeasible", reason=reason)
    network = Network(problem)
    formulation = Formulation(network)
    answer = method(formulation, run)
    if answer.shares is None:
        if answer.bound == math.inf:
            return SteeringResult(status="infeasible", reason=shortage(problem, run))
        return SteeringResult(status="unknown")
    result = result_of(formulation, answer)
    for _ in range(MAX_RESCALINGS):
        if result.status == "optimal" or answer.bound + TIE_BREAK < answer.cost * (1 - OPTIMAL_GAP):
            break
        # The search has a proof and the result has none, so the scale was far from the objective.
        formulation = Formulation(network, result.objective)
        if (answer := method(formulation, run)).shares is not None:
            result = min(result_of(formulation, answer), result, key=_rank)
    run.progress(result.objective, result.bound)
    return result


def _rank(result: SteeringResult) -> tuple[bool, float | None]:
    return result.status != "optimal", result.objective
