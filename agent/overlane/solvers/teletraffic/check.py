"""The checks that both kinds' results must pass. No method uses anything here."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from overlane.policy.erlang import erlang_b, kaufman_roberts
from overlane.solvers.teletraffic.problem import Traffic

_MAX_RECURSED = 2000  # circuits; the recursion takes a step in Python for each


def close(a: float, b: float, scale: float = 0.0) -> bool:
    return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-9 * scale)


def check_limits(
    problem: Traffic, capacity: Mapping[str, int], blocking: Mapping[str, float]
) -> Iterator[str]:
    names = {link.name for link in problem.links}, {stream.name for stream in problem.streams}
    if (set(capacity), set(blocking)) != names:
        yield "the result's links and streams are not the problem's"
        return
    for link in problem.links:
        circuits = capacity[link.name]
        most = math.inf if link.max_capacity is None else link.max_capacity
        if not 0 <= circuits <= most or circuits % link.step:
            yield f"link {link.name!r} cannot have {circuits} circuits"
    for stream in problem.streams:
        limit = 1 if stream.max_blocking is None else stream.max_blocking
        if not 0 <= blocking[stream.name] <= limit * (1 + 1e-6) + 1e-14:
            yield f"stream {stream.name!r} has blocking {blocking[stream.name]}, limit {limit}"


def check_totals(
    problem: Traffic,
    capacity: Mapping[str, int],
    blocking: Mapping[str, float],
    cost: float | None,
    profit: float | None,
) -> Iterator[str]:
    spent = sum(link.cost * capacity[link.name] for link in problem.links)
    earned = sum(s.rate * s.charge * (1 - blocking[s.name]) for s in problem.streams)
    if cost is None or not close(cost, spent):
        yield f"the cost is {spent}, not {cost}"
    if profit is None or not close(profit, earned - spent, earned + spent):
        yield f"the profit is {earned - spent}, not {profit}"


def link_blocking(loads: Mapping[int, float], capacity: int) -> list[float]:
    """The blocking of each width of call on one link, given the erlangs that each offers."""
    if len(loads) < 2:
        return [erlang_b(load, capacity // width) for width, load in loads.items()]
    if capacity <= _MAX_RECURSED:
        return kaufman_roberts([(load, width) for width, load in loads.items()], capacity)
    shared = math.gcd(*loads)
    fitting = {w // shared: load for w, load in loads.items() if w <= capacity and load > 0}
    weights = _fullest_states(fitting, capacity // shared, max(loads) // shared)
    shares = {w: float(weights[: w // shared].sum() / weights.sum()) for w in loads}
    return [shares[width] if width <= capacity else 1.0 for width in loads]


def _fullest_states(loads: Mapping[int, float], capacity: int, widest: int) -> np.ndarray:
    """Weights of 0, 1, 2, ... free circuits: a convolution of each width's Poisson distribution."""
    # An overloaded link's states are all very unlikely. So each circuit is first made `ratio` times
    # as likely to be busy, which brings the mean down to the capacity, and that is undone after.
    low, ratio = 0.0, 1.0
    for _ in range(60):
        middle = (low + ratio) / 2
        over = sum(load * width * middle**width for width, load in loads.items()) > capacity
        low, ratio = (low, middle) if over else (middle, ratio)
    least_busy, parts = 0, []
    for width, load in loads.items():
        mean = max(load * ratio**width, 1e-300)
        reach = 9 * math.sqrt(mean) + 12
        calls = np.arange(max(0, int(mean - reach)), min(int(mean + reach), capacity // width) + 1)
        logs = np.append(0, np.log(mean / calls[1:]).cumsum())
        least_busy += int(calls[0]) * width
        parts.append((width, np.exp(logs - logs.max())))
    size = 1 << sum(width * len(chances) for width, chances in parts).bit_length()
    spectrum = np.ones(size // 2 + 1, dtype=complex)
    for width, chances in parts:
        spread = np.zeros(size)
        spread[: width * len(chances) : width] = chances / chances.sum()
        spectrum *= np.fft.rfft(spread)
    top = min(capacity - least_busy, size - 1)
    weights = np.maximum(np.fft.irfft(spectrum, size)[top::-1], 0) * ratio ** np.arange(top + 1)
    unreached = min(capacity - least_busy - top, widest)
    return np.append(np.zeros(unreached), weights)
