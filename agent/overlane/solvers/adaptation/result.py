"""Runs a method, and builds its result, with a bound on profit or proof of infeasibility."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from overlane.solvers.adaptation.evaluator import Outcome, is_uniform
from overlane.solvers.adaptation.problem import Adaptation, AdaptationResult, Margins, Step
from overlane.solvers.kind import OPTIMAL_GAP, OutOfTimeError, SolverRun, quote_names
from overlane.solvers.teletraffic import bounds
from overlane.solvers.teletraffic.erlang import link_blocking
from overlane.solvers.teletraffic.network import Array, Component, Network
from overlane.solvers.teletraffic.preparation import prepare
from overlane.solvers.teletraffic.sizing import can_size_exactly, result_notes, size_link


class Answer(NamedTuple):
    """What a method found: its steps from today's capacities, and the outcome that it chose."""

    steps: Sequence[Outcome]
    best: Outcome
    notes: Sequence[str] = ()


Method = Callable[[Adaptation, Network, SolverRun], Answer]


def solve_with(method: Method, problem: Adaptation, run: SolverRun) -> AdaptationResult:
    try:
        network, search_run = prepare(problem, run, problem.max_blocking)
        if reason := _prove_infeasible(network):
            return AdaptationResult(status="infeasible", reason=reason)
        bound = _profit_bound(network, search_run.share(0.3))
        answer = method(problem, network, search_run)
    except OutOfTimeError:
        return AdaptationResult(status="unknown")
    return _build_result(problem, network, answer, bound, search_run)


def _pooled(network: Network, component: Component, rewards: Array) -> Network | None:
    """Relaxes a single link with identical calls: each stream gets the mean of their limits."""
    if not is_uniform(component, rewards) or not can_size_exactly(component):
        return None
    limit = float(component.rate @ component.limit / component.rate.sum())
    if network.max_blocking is not None:
        limit = min(limit, network.max_blocking * network.rate.sum() / component.rate.sum())
    streams = [stream.model_copy(update={"max_blocking": limit}) for stream in component.streams]
    return Network(component.links, streams, deadline=component.deadline)


def _prove_infeasible(network: Network) -> str | None:
    """Why no capacities and no admission policy can meet the limits, where that can be proved."""
    if reason := bounds.why_infeasible(network):
        return reason
    for component in network.components:
        nothing = np.zeros(len(component.streams))
        capped = np.isfinite(component.max_capacity[0])
        pooled = _pooled(network, component, nothing) if capped else None
        if pooled and size_link(pooled, 1, nothing) is None:
            link = component.links[0].name
            names = quote_names([stream.name for stream in component.streams])
            return f"link {link!r} blocks too many calls of {names}, even at its max_capacity"
    return None


def _profit_bound(network: Network, run: SolverRun) -> float:
    """A bound that holds for any capacities and any admission policy."""
    total = 0.0
    for component in network.components:
        pooled = None if run.over else _pooled(network, component, component.charge)
        circuits = size_link(pooled, component.cost[0], component.revenue) if pooled else None
        if circuits is None:
            total += bounds.profit_bound(component, component.revenue)
        else:
            blocking = link_blocking(component.load.sum(), circuits // component.width[0])
            total += component.revenue.sum() * (1 - blocking) - component.cost[0] * circuits
    return total


def _build_result(
    problem: Adaptation, network: Network, answer: Answer, bound: float, run: SolverRun
) -> AdaptationResult:
    steps, best, notes = answer
    in_file_order = dict.fromkeys((link.name for link in problem.links), 0)

    def for_streams(values: Array) -> dict[str, float]:
        return dict.fromkeys((s.name for s in problem.streams), 0.0) | network.by_stream(values)

    def as_step(outcome: Outcome) -> Step:
        return Step(
            capacity=in_file_order | network.by_link(outcome.capacity),
            blocking=for_streams(outcome.blocking),
            network_blocking=network.network_blocking(outcome.blocking),
            profit=outcome.profit,
            reward_factor=outcome.reward_factor,
            evaluation=outcome.evaluation,
        )

    history = [as_step(steps[0])]
    for before, outcome in pairwise(steps):
        if (outcome.capacity != before.capacity).any():
            history.append(as_step(outcome))
    if best.violation > 0 or not network.purchasable(best.capacity).all():
        reason = f"found no capacities that meet {bounds.violated_limits(network, best.blocking)}"
        if best.violation == np.inf:
            reason = "the Erlang fixed point did not converge"
        elif best.violation == 0:
            reason = "no step was taken, and today's capacities are not on sale"
        reason = f"time ran out: {reason}" if run.over else reason
        return AdaptationResult(status="unknown", reason=reason, steps=history)
    last = as_step(best)
    if len(history) > 1 and history[-1].capacity == last.capacity:
        history.pop()
    if history[-1] != last:
        history.append(last)
    exact = best.evaluation == "exact"
    # Purely relative, as one component's amounts may be tiny beside those that set the units.
    proved = exact and abs(bound - best.profit) <= OPTIMAL_GAP * abs(bound)
    carried = {stream.name: [0.0] * len(stream.routes) for stream in problem.streams}
    for stream, routes in zip(network.streams, network.routes_of, strict=True):
        carried[stream.name] = best.carried[routes.start : routes.stop].tolist()
    return AdaptationResult(
        status="optimal" if proved else "feasible",
        objective=best.profit,
        bound=max(bound, best.profit) if exact or bound >= best.profit else None,
        **last.model_dump(),
        cost=float(network.cost @ best.capacity),
        rewards=for_streams(best.rewards),
        carried=carried,
        margins=best.simulated
        and Margins(
            profit=best.simulated.profit.margin,
            network_blocking=best.simulated.network_blocking.margin,
            blocking=for_streams(best.simulated.blocking_margin),
        ),
        steps=history,
        notes=[*result_notes(network), *notes],
    )
