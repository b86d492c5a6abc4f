"""The search for large problems: cuts, a first answer by rounding, and then branch and cut."""

import math

import numpy as np

from overlane.solvers.engine.arrays import Solution
from overlane.solvers.kind import OPTIMAL_GAP, SolverRun
from overlane.solvers.steering.first_fit import first_fit
from overlane.solvers.steering.fleet_cuts import fleet_cuts
from overlane.solvers.steering.formulation import Answer, Formulation
from overlane.solvers.steering.milp import Milp

WHOLE = 1e-6  # a binary this near to 0 or 1 is decided
# HiGHS proves large problems several times faster than SCIP. But it prints, and ignores
# interrupts, so it needs a child process, whose start only pays from this size and time.
HIGHS_ROUTES = 600
HIGHS_S = 1.5
NEIGHBOURHOOD_SHARE = 0.6  # of the time; where instances compete for room, a proof is rare


def search(formulation: Formulation, run: SolverRun) -> Answer:
    if run.over:
        return formulation.no_answer(0.0)
    milp = Milp(formulation)
    program = milp.program
    for cut in fleet_cuts(formulation):
        row = program.rows(1, lower=cut.at_least)
        program.add(row, milp.awake, cut.awake)
        program.add(row, formulation.network.refusal, cut.refused)
    relaxed = program.solve(run, relax=True)
    if relaxed.status == "infeasible":
        return formulation.no_answer(math.inf)
    bound = relaxed.objective if relaxed.status == "optimal" else 0.0
    best = _round_up(milp, relaxed, run)
    if best.found:
        if len(formulation.instances):
            best = _improved(milp, relaxed, best, run.share(NEIGHBOURHOOD_SHARE))
        run.progress(formulation.in_money(best.objective), formulation.in_money(bound))
        if bound >= best.objective * (1 - OPTIMAL_GAP / 2):
            return milp.answer(best, bound, run.seed)
    highs = formulation.routes > HIGHS_ROUTES and run.remaining_s > HIGHS_S
    whole = program.solve(
        run,
        "highs" if highs else "scip",
        hint=best.values if best.found else None,
        in_child=highs,
    )
    if whole.status != "infeasible":
        bound = max(bound, whole.bound)
    if whole.found and not (best.found and best.objective < whole.objective):
        best = whole
    if best.found:
        return milp.answer(best, bound, run.seed)
    if whole.status == "infeasible":
        return formulation.no_answer(math.inf)
    routes = formulation.routes
    return first_fit(
        formulation, relaxed.values[:routes] if relaxed.found else np.zeros(routes), bound
    )


def _improved(milp: Milp, relaxed: Solution, best: Solution, run: SolverRun) -> Solution:
    """Searches among the nodes on which the relaxation and the answer differ (RINS)."""
    program = milp.program
    agreed = milp.awake[abs(relaxed.values - best.values)[milp.awake] < WHOLE]
    program.lower[agreed] = program.upper[agreed] = best.values[agreed].round()
    found = program.solve(run, hint=best.values, few_cuts=True)
    program.lower[agreed], program.upper[agreed] = 0, 1
    return found if found.found and found.objective < best.objective else best


def _round_up(milp: Milp, relaxed: Solution, run: SolverRun) -> Solution:
    """Wakes the nodes that are partly awake, the fuller half first, and then starts instances."""
    program = milp.program
    while relaxed.status == "optimal":
        values = relaxed.values
        partial = abs(values - 0.5) < 0.5 - WHOLE
        undecided = milp.awake[partial[milp.awake]]
        if not len(undecided) and not len(undecided := milp.binaries[partial[milp.binaries]]):
            break
        raised = undecided[np.argsort(-values[undecided])[: max(1, len(undecided) // 2)]]
        program.lower[raised] = 1
        relaxed = program.solve(run, relax=True)
        if relaxed.status == "infeasible":  # instances that do not fit together
            program.lower[raised] = program.upper[raised[values[raised].argmin()]] = 0
            relaxed = program.solve(run, relax=True)
    program.lower[milp.binaries], program.upper[milp.binaries] = 0, 1
    return relaxed if relaxed.status == "optimal" else Solution("unknown")
