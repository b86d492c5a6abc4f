"""Builds the result of any method: its plan and the alternatives, or why no plan suffices."""

from contextlib import suppress

import numpy as np

from overlane.solvers.cdn.auto import auto
from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.problem import Alternative, Cdn, CdnResult, Shortfall
from overlane.solvers.cdn.recourse import NEGLIGIBLE, Evaluation
from overlane.solvers.cdn.routing import route_plan, routing_run, routing_time_s
from overlane.solvers.cdn.search import Method, Search, search_with
from overlane.solvers.kind import OPTIMAL_GAP, Mask, OutOfTimeError, SolverRun, quote_names
from overlane.solvers.units import BANDWIDTH, Units

ALTERNATIVES_SHARE = 0.1  # of the time limit, or as long as the plan took if that is more


def solve_with(method: Method, problem: Cdn, run: SolverRun) -> CdnResult:
    """Runs a method, routes its plan, and compares it with the alternatives."""
    network = Network.of(problem)
    time_limit_s = run.remaining_s
    routing = routing_run(network, time_limit_s)
    search = search_with(method, network, run, min(routing_time_s(network), time_limit_s / 2))
    if search is None:
        return CdnResult(status="unknown")
    plan, best = search.plan, search.best
    if not best.feasible:
        why = _explain(problem, network, plan, best, run.units)
        return CdnResult(
            status="infeasible",
            reason=f"Even with every site installed, {why}",
            shortfall=_worst_shortfall(problem, best),
        )
    try:
        flows, plan = route_plan(problem, network, plan, routing)
    except OutOfTimeError:
        return CdnResult(status="unknown", reason="Too little time was left to route the plan.")
    result = CdnResult(
        status=search.status,
        objective=best.cost,
        bound=search.bound,
        installed=problem.physical_names(plan),
        physical_cost=float(network.install_cost @ plan),
        expected_virtual_cost=best.virtual_cost,
    )
    result.attach(flows, listed=problem.routing)
    spent_s = time_limit_s - run.remaining_s
    comparing = search.run.within(max(ALTERNATIVES_SHARE * time_limit_s, spent_s))
    result.virtual_only = _virtual_only(problem, search, comparing)
    result.mean_demand = _mean_demand(problem, search, comparing.share(0.5))
    result.physical_only = _physical_only(problem, search, comparing)
    for other in (result.virtual_only, result.mean_demand, result.physical_only):
        other.saving = None if other.cost is None else other.cost - best.cost
    return result


def _virtual_only(problem: Cdn, main: Search, run: SolverRun) -> Alternative:
    plan = np.zeros(main.network.physical, bool)
    with suppress(OutOfTimeError):
        evaluation = main.recourse.evaluate(plan, run)
        return _alternative(problem, main.network, plan, evaluation, 0.0, run.units)
    return _timed_out()


def _physical_only(problem: Cdn, main: Search, run: SolverRun) -> Alternative:
    if search := _variant(main, main.network.without_virtual(), run, same=not problem.virtual):
        return _alternative(
            problem, search.network, search.plan, search.best, search.gap, run.units
        )
    return _timed_out()


def _mean_demand(problem: Cdn, main: Search, run: SolverRun) -> Alternative:
    """The best plan for the mean of the scenarios, evaluated on each of them."""
    mean, planning = main.network.at_mean_demand(), run.share(0.8)
    with suppress(OutOfTimeError):
        if search := _variant(main, mean, planning, same=len(problem.scenarios) == 1):
            evaluation = main.recourse.evaluate(search.plan, run)
            if evaluation.feasible or search.proved:
                return _alternative(
                    problem, main.network, search.plan, evaluation, search.gap, run.units
                )
    return _timed_out()


def _variant(main: Search, network: Network, run: SolverRun, *, same: bool) -> Search | None:
    return main if same and main.proved else search_with(auto, network, run)


def _alternative(
    problem: Cdn, network: Network, plan: Mask, evaluation: Evaluation, gap: float, units: Units
) -> Alternative:
    installed = problem.physical_names(plan)
    if not evaluation.feasible:
        reason = f"With these sites, {_explain(problem, network, plan, evaluation, units)}"
        return Alternative(status="infeasible", installed=installed, reason=reason)
    if gap <= OPTIMAL_GAP:
        return Alternative(status="optimal", cost=evaluation.cost, installed=installed)
    reason = f"The time limit cut this search short, at a gap of {gap:.2%}."
    return Alternative(status="feasible", cost=evaluation.cost, installed=installed, reason=reason)


def _timed_out() -> Alternative:
    return Alternative(status="unknown", reason="The time limit cut this short, with no answer.")


def _worst_shortfall(problem: Cdn, evaluation: Evaluation) -> Shortfall:
    period = int(evaluation.shortfall_mbps.argmax())
    scenario, slot = divmod(period, problem.slots)
    mbps = float(f"{evaluation.shortfall_mbps[period]:.10g}")
    return Shortfall(scenario=problem.scenarios[scenario].name, slot=slot + 1, mbps=mbps)


def _explain(
    problem: Cdn, network: Network, plan: Mask, evaluation: Evaluation, units: Units
) -> str:
    """Whether capacity or nearness fails in the worst period, as the end of a sentence."""

    def mbps(amount: float) -> str:
        return f"{units.text(amount, BANDWIDTH, 8)} Mb/s"

    worst = _worst_shortfall(problem, evaluation)
    demand_mbps = network.period_demand_mbps[evaluation.shortfall_mbps.argmax()]
    present = np.append(plan, np.ones(len(network.price), bool))
    total_mbps, capacity_mbps = demand_mbps.sum(), network.capacity_mbps[present].sum()
    text = (
        f"scenario {worst.scenario!r} falls short by {mbps(worst.mbps)} "
        f"in slot {worst.slot} of {network.slots}: "
    )
    if total_mbps - capacity_mbps >= worst.mbps - NEGLIGIBLE * total_mbps:
        text += f"the demand is {mbps(total_mbps)} and the capacity {mbps(capacity_mbps)}."
    else:
        needed_mbps = network.service_level * total_mbps
        text += (
            f"the service level needs {mbps(needed_mbps)} served within {problem.max_rtt_ms:g} "
            f"ms, and near sites can serve {mbps(max(0, needed_mbps - worst.mbps))}."
        )
        isolated = np.flatnonzero(~network.near[present].any(axis=0) & (demand_mbps > 0))
        if isolated.size:
            consumers = problem.consumers
            text += f" No site is near {quote_names([consumers[i] for i in isolated])}."
    if (count := np.count_nonzero(evaluation.shortfall_mbps)) > 1:
        text += f" That is the worst of {count} slots that fall short."
    return text
