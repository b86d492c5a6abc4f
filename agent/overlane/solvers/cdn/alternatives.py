"""What a buyer asks next: what if only physical, only virtual, or planned for the mean?"""

from contextlib import suppress

import numpy as np

from overlane.solvers.cdn.clock import Allowance
from overlane.solvers.cdn.instance import Flags, Instance
from overlane.solvers.cdn.lshaped import auto
from overlane.solvers.cdn.problem import Cdn
from overlane.solvers.cdn.recourse import Evaluation, OutOfTimeError, Recourse
from overlane.solvers.cdn.result import Alternative
from overlane.solvers.cdn.search import search_with
from overlane.solvers.cdn.shortfall import explain
from overlane.solvers.contract import OPTIMAL_GAP, Run


def virtual_only(problem: Cdn, instance: Instance, run: Run) -> Alternative:
    plan = np.zeros(instance.physical, bool)
    with suppress(OutOfTimeError):
        return _judged(problem, instance, plan, Recourse(instance).evaluate(plan, run), 0.0)
    return _cut_short()


def physical_only(problem: Cdn, instance: Instance, run: Run) -> Alternative:
    instance = instance.without_virtual()
    if search := search_with(auto, instance, run):
        return _judged(problem, instance, search.plan, search.best, search.gap)
    return _cut_short()


def mean_demand(problem: Cdn, instance: Instance, run: Run) -> Alternative:
    """The best plan for the mean of the scenarios, put to each of them."""
    search = search_with(auto, instance.at_mean_demand(), Allowance(run, 0.8 * run.remaining_s))
    with suppress(OutOfTimeError):
        if search:
            evaluation = Recourse(instance).evaluate(search.plan, run)
            if evaluation.feasible or search.gap <= OPTIMAL_GAP:
                return _judged(problem, instance, search.plan, evaluation, search.gap)
    return _cut_short()


def installed_names(problem: Cdn, plan: Flags) -> list[str]:
    return [site.name for site, chosen in zip(problem.physical, plan, strict=True) if chosen]


def _judged(
    problem: Cdn, instance: Instance, plan: Flags, evaluation: Evaluation, gap: float
) -> Alternative:
    installed = installed_names(problem, plan)
    if not evaluation.feasible:
        reason = f"With these sites, {explain(problem, instance, plan, evaluation)}"
        return Alternative(status="infeasible", installed=installed, reason=reason)
    if gap <= OPTIMAL_GAP:
        return Alternative(status="optimal", cost=evaluation.cost, installed=installed)
    reason = f"The time limit cut this search short, at a gap of {gap:.2%}."
    return Alternative(status="feasible", cost=evaluation.cost, installed=installed, reason=reason)


def _cut_short() -> Alternative:
    return Alternative(status="unknown", reason="The time limit cut this short, with no answer.")
