"""Sizes the links for both goals, since the result compares them, and finds threshold charges."""

import math
from collections.abc import Sequence

import numpy as np

from overlane.solvers.dimensioning.problem import Dimensioning, DimensioningResult
from overlane.solvers.kind import OutOfTimeError, SolverRun
from overlane.solvers.teletraffic.bounds import why_infeasible
from overlane.solvers.teletraffic.fixed_point import FixedPoint
from overlane.solvers.teletraffic.lagrangian import blocking_decrease
from overlane.solvers.teletraffic.network import Array, Component, Network
from overlane.solvers.teletraffic.preparation import prepare
from overlane.solvers.teletraffic.sizing import NoSizingError, Sizing, result_notes, size

_THRESHOLD_BUDGET = 30_000  # of `FixedPoint.effort`; beyond it, loads are taken as fixed
_OVERFLOW = (
    "Calls that overflow to another route come in bursts, which the fixed point ignores, so "
    "real blocking can be well above these figures. A report compares them with a simulation."
)


def auto(problem: Dimensioning, run: SolverRun) -> DimensioningResult:
    try:
        network, search_run = prepare(problem, run)
        if reason := why_infeasible(network):
            return DimensioningResult(status="infeasible", reason=reason)
        return _solve(problem, network, search_run)
    except NoSizingError as error:
        return DimensioningResult(status=error.status, reason=str(error))
    except OutOfTimeError:
        return DimensioningResult(status="unknown")


def _solve(problem: Dimensioning, network: Network, run: SolverRun) -> DimensioningResult:
    """The goal that was asked for goes first and has most of the time. The rest can be left out."""
    cost_first, nothing = problem.goal == "min-cost", np.zeros(len(network.streams))
    asked, other = (nothing, network.revenue) if cost_first else (network.revenue, nothing)
    first = second = size(network, asked, run.share(0.6 if network.revenue.any() else 0.8))
    models = [(part, FixedPoint(part)) for part in network.parts()]
    result = _result_of(problem, network, models, first)
    try:
        if network.revenue.any():
            second = size(network, other, run.share(0.7), [first.capacity])
        if not first.proved and (first.capacity != second.capacity).any():
            rival = _result_of(problem, network, models, second)
            assert rival.objective is not None and result.objective is not None
            if (gain := (rival.objective - result.objective) * (-1 if cost_first else 1)) > 0:
                first = Sizing(second.capacity, max(0.0, first.slack - gain), False)
                result = _result_of(problem, network, models, first)
        cheapest = first.capacity if cost_first else second.capacity
        result.goals_agree = bool((first.capacity == second.capacity).all())
        for component, model in models:
            charges = _threshold_charges(model, cheapest[component.link_indices], run)
            finite = {k: v for k, v in component.by_stream(charges).items() if math.isfinite(v)}
            result.threshold_charge |= finite
    except (OutOfTimeError, NoSizingError):
        result.notes.append("Time ran out before every threshold charge was found.")
    return result


def _result_of(
    problem: Dimensioning,
    network: Network,
    models: Sequence[tuple[Component, FixedPoint]],
    chosen: Sizing,
) -> DimensioningResult:
    blocking = np.ones(len(network.streams))
    offered: dict[str, dict[int, float]] = {link.name: {} for link in problem.links}
    for component, model in models:
        state = model.solve(chosen.capacity[component.link_indices])
        blocking[component.stream_indices] = state.blocking[:, 0]
        widths, loads = component.class_width.tolist(), state.offered[:, 0].tolist()
        for link, width, load in zip(component.class_link, widths, loads, strict=True):
            offered[component.links[link].name][width] = load
    cost, profit = float(network.cost @ chosen.capacity), network.profit(chosen.capacity, blocking)
    streams = [stream.name for stream in problem.streams]
    return DimensioningResult(
        status="optimal" if chosen.proved else "feasible",
        objective=cost if problem.goal == "min-cost" else profit,
        bound=max(0, cost - chosen.slack) if problem.goal == "min-cost" else profit + chosen.slack,
        capacity=dict.fromkeys(offered, 0) | network.by_link(chosen.capacity),
        blocking=dict.fromkeys(streams, 0.0) | network.by_stream(blocking),
        cost=cost,
        profit=profit,
        threshold_charge=dict.fromkeys(streams),
        evaluation="exact" if all(len(c.links) == 1 for c in network.components) else "fixed-point",
        offered=offered,
        notes=result_notes(network) + ([_OVERFLOW] if _overflows(network, chosen.capacity) else []),
    )


def _overflows(network: Network, capacity: Array) -> bool:
    usable = network.route_links @ (capacity == 0) == 0
    return bool((network.stream_routes @ usable > 1).any())


def _threshold_charges(model: FixedPoint, cheapest: Array, run: SolverRun) -> Array:
    """The charges above which the two goals differ (equation 16 of the dimensioning paper).

    For a stream alone on its link, that is cost / (B(N) - B(N + 1)) / rate. Streams that share
    a link pay for the next circuit together, each by the circuit time that its calls take.
    A stream's threshold is the lowest over its links, or infinite.
    """
    network = model.network
    state = model.solve(cheapest)
    break_even = np.full(len(cheapest), np.inf)  # the charge for a circuit and a unit of time
    linked = network.route_links.nnz > len(network.streams)
    work = network.work @ network.stream_links
    for pick in (min, max):
        widths = np.array([pick(widths, default=1) for widths in network.widths])
        step = network.rounded_up(widths)
        gain = network.work @ blocking_decrease(model, state, cheapest + step)
        if linked and len(step) <= _THRESHOLD_BUDGET / model.effort:
            grown = model.solve(cheapest[:, None] + np.diag(step), run)
            gain = np.where(grown.converged, network.work @ (state.blocking - grown.blocking), gain)
        helps = (gain > 1e-13 * work) & (cheapest + step <= network.max_capacity)
        charge = (network.cost * step)[helps] / gain[helps]
        break_even[helps] = np.minimum(break_even[helps], charge)
    links = network.stream_links  # in a component, every stream has some
    lowest = np.minimum.reduceat(break_even[links.indices], links.indptr[:-1])
    return np.asarray(lowest * network.work / network.rate)
