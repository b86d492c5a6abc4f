"""Capacities that minimise cost plus lost revenue within the limits, one component at a time.

A link that shares no route with another is sized exactly, and the rest by `CapacitySearch`.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from overlane.policy.erlang import occupancies
from overlane.solvers.kind import SolverRun, quote_names
from overlane.solvers.teletraffic.bounds import profit_bound, violated_limits
from overlane.solvers.teletraffic.erlang import link_blocking
from overlane.solvers.teletraffic.fixed_point import FixedPoint
from overlane.solvers.teletraffic.network import Array, Network
from overlane.solvers.teletraffic.search import CapacitySearch

_MAX_SCANNED = 300_000  # circuits; the scan takes a step in Python for each
_QUICK_LOAD = 1000  # erlangs; a smaller link is sized exactly even when the time is up


class NoSizingError(Exception):
    """Nothing meets the limits (`infeasible`), or nothing was found that does (`unknown`)."""

    def __init__(self, status: Literal["infeasible", "unknown"], reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Sizing:
    """The capacities that were chosen, and what is known of their distance from the optimum."""

    capacity: Array
    slack: float  # the most by which other capacities could do better
    proved: bool


def size(
    network: Network, revenue: Array, run: SolverRun, warm_starts: Sequence[Array] = ()
) -> Sizing:
    """`revenue` is each stream's when nothing is blocked, so zeros give the least cost."""
    if network.max_blocking is not None:  # which ties all components together
        return _size_component(network, revenue, run, warm_starts)
    capacity, slack, proved = np.zeros(len(network.links), dtype=int), 0.0, True
    links_left = sum(len(component.links) for component in network.components)
    for component in sorted(network.components, key=lambda component: len(component.links)):
        stage = run.share(len(component.links) / links_left)
        links_left -= len(component.links)
        own_starts = [warm_start[component.link_indices] for warm_start in warm_starts]
        found = _size_component(component, revenue[component.stream_indices], stage, own_starts)
        capacity[component.link_indices] = found.capacity
        slack, proved = slack + found.slack, proved and found.proved
    return Sizing(capacity, slack, proved)


def _size_component(
    network: Network, revenue: Array, run: SolverRun, warm_starts: Sequence[Array]
) -> Sizing:
    # A free link gets a tiny cost, so that it stops growing once that gains next to nothing.
    amounts = np.append(network.cost, revenue / (1 + network.upper.sum()))
    tiny = 1e-9 * min(amounts[amounts > 0], default=1)
    cost = np.where(network.cost > 0, network.cost, tiny)
    if can_size_exactly(network) and (network.load.sum() < _QUICK_LOAD or not run.over):
        circuits = size_link(network, cost[0], revenue)
        if circuits is None:
            blocking = FixedPoint(network).solve(network.upper).blocking[:, 0]
            limit = violated_limits(network, blocking)
            raise NoSizingError("infeasible", f"no capacity meets {limit}")
        return Sizing(np.array([circuits]), 0.0, True)
    model = FixedPoint(network)
    search = CapacitySearch(model, cost, revenue, run)
    search.run(warm_starts)
    if search.score.violation == np.inf:
        links = quote_names([link.name for link in network.links])
        raise NoSizingError("unknown", f"the Erlang fixed point did not converge on links {links}")
    if search.score.violation > 0:
        limit = violated_limits(network, model.solve(search.best).blocking[:, 0])
        if search.exhaustive:
            raise NoSizingError("infeasible", f"by the fixed point, no capacities meet {limit}")
        late = "time ran out: " if run.over else ""
        raise NoSizingError("unknown", f"{late}found no capacities that meet {limit}")
    slack = max(0, profit_bound(network, revenue) - search.profit)
    return Sizing(search.best, slack, False)


def result_notes(network: Network) -> list[str]:
    """What a reader of the result might otherwise take for a mistake."""
    notes = []
    if lost := [stream.name for stream in network.streams if not stream.routes]:
        notes.append(f"Every call of {quote_names(lost)} is blocked: there is no route.")
    if free := [
        link.name
        for link, widths in zip(network.links, network.widths, strict=True)
        if widths and link.cost == 0 and link.max_capacity is None
    ]:
        notes.append(
            f"Circuits on {quote_names(free)} are free and have no max_capacity, "
            "so they were added only until more would gain next to nothing."
        )
    return notes


def can_size_exactly(network: Network) -> bool:
    if len(network.links) != 1 or len(network.routes) != len(network.streams):
        return False
    return _is_convex(network) or bool(network.upper[0] <= _MAX_SCANNED)


def _is_convex(network: Network) -> bool:
    return len(network.widths[0]) == 1 and network.unit[0] % network.widths[0][0] == 0


def size_link(network: Network, cost: float, revenue: Array) -> int | None:
    """The least capacity that minimises cost plus lost revenue within the limits, if any does."""
    if _is_convex(network):
        return _by_bisection(network, cost, float(revenue.sum()))
    return _by_scanning(network, cost, revenue)


def _by_bisection(network: Network, cost: float, revenue: float) -> int | None:
    """Erlang B is convex in the circuits, so the first step that does not pay is the last."""
    unit, load = int(network.unit[0]), float(network.load.sum())
    calls = unit // network.widths[0][0]
    limit = min(network.limit.min(), network.max_blocking or 1)
    most = int(network.upper[0]) // unit

    def blocking(units: int) -> float:
        network.deadline.check()
        return link_blocking(load, units * calls)

    def enough(units: int) -> bool:
        return revenue * (blocking(units) - blocking(units + 1)) <= cost * unit

    least = bisect_left(range(most + 1), True, key=lambda n: blocking(n) <= limit * (1 + 1e-12))
    if least > most:
        return None
    return unit * (least + (bisect_left(range(least, most), True, key=enough) if revenue else 0))


def _by_scanning(network: Network, cost: float, revenue: Array) -> int | None:
    """With mixed widths one more circuit can raise a stream's blocking, so try every size."""
    widths, width_of = np.unique(network.width, return_inverse=True)
    classes = list(zip(np.bincount(width_of, network.load).tolist(), widths.tolist(), strict=True))
    unit = int(network.unit[0])
    states = occupancies(classes, int(network.upper[0]))
    fullest, total = np.array([(weights[0], total) for weights, total in states]).T
    # The share of time with fewer than w circuits free is 1 - Π(1 - share with none free).
    logs = np.log1p(-np.minimum(fullest / total, 1 - 1e-16))
    blocking = np.stack([-np.expm1(_window_sums(logs, width))[::unit] for width in widths])
    capacity = np.arange(blocking.shape[1]) * unit
    blocking[widths[:, None] > capacity] = 1
    by_width = network.limits @ np.eye(len(widths))[width_of]
    allowed = np.ones(len(capacity), dtype=bool)
    for row in np.unique(by_width, axis=0):
        allowed &= row @ blocking <= 1 + 1e-12
    # Not cost plus lost revenue: a huge revenue that is always lost would swamp the rest.
    profit = np.bincount(width_of, revenue) @ (1 - blocking) - cost * capacity
    return int(capacity[allowed][profit[allowed].argmax()]) if allowed.any() else None


def _window_sums(values: Array, width: int) -> Array:
    """Each value plus those just before it. Summed from the small end, to keep their digits."""
    tails = np.append(values[::-1].cumsum()[::-1], 0)
    return np.asarray(tails[np.maximum(np.arange(len(values)) - width + 1, 0)] - tails[1:])
