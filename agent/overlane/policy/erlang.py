"""The blocking probability of one link: Erlang B and Kaufman-Roberts. Loads are in erlangs."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

_NEGLIGIBLE = 1e-17  # of a sum; below a float's precision
_HUGE = 1e280  # near a float's overflow, where blocking is as good as zero


def erlang_b(load: float, circuits: float) -> float:
    """Erlang's loss formula, extended to fractions of a circuit. Takes O(√load) steps.

    Unrolls 1/B(x) = 1 + (x/load)/B(x - 1) from the top, until the terms no longer count.
    """
    if not (0 <= load < math.inf and 0 <= circuits < math.inf):
        raise ValueError(f"expected a finite load and size of 0 or more, got {load}, {circuits}")
    if circuits == 0:
        return 1.0
    if load == 0:
        return 0.0
    total, term = 0.0, 1.0
    while circuits >= 1:
        total += term
        term *= circuits / load
        circuits -= 1
        if term > _HUGE:
            return 0.0
        if term < total * _NEGLIGIBLE:
            return 1 / total
    return 1 / (total + term * _inverse_below_one(load, circuits))


def _inverse_below_one(load: float, fraction: float) -> float:
    """1/B for less than one circuit: e^a a^-x Γ(x + 1, a)."""
    if fraction == 0:
        return 1.0
    shape = fraction + 1
    if load < 2:  # the whole gamma function, less the series of the lower one
        term = lower = load / shape
        for step in range(1, 30):
            term *= load / (shape + step)
            lower += term
        return math.exp(load) * math.gamma(shape) / math.pow(load, fraction) - lower
    tail = 0.0  # Legendre's continued fraction, from the inside out
    for step in range(60, 0, -1):
        tail = step * (shape - step) / (load + 2 * step + 1 - shape + tail)
    return load / (load + 1 - shape + tail)


def kaufman_roberts(classes: Sequence[tuple[float, int]], capacity: int) -> list[float]:
    """The blocking of each (load, circuits a call) class on one shared link."""
    weights, total = deque(occupancies(classes, capacity), maxlen=1)[0]
    return [min(1.0, sum(islice(weights, width)) / total) for _, width in classes]


def occupancies(
    classes: Sequence[tuple[float, int]], capacity: int
) -> Iterator[tuple[deque[float], float]]:
    """Kaufman and Roberts's recursion, for links of 0, 1, ... `capacity` circuits.

    Yields the weights of the fullest states, fullest first, and the weight of all states.
    The deque is reused from one link to the next.
    """
    offered = [(load * width, width - 1) for load, width in classes]
    widest = max((width for _, width in classes), default=1)
    weights, total = deque([1.0] + [0.0] * (widest - 1), maxlen=widest), 1.0
    yield weights, total
    for busy in range(1, capacity + 1):
        weight = 0.0
        for work, back in offered:
            weight += work * weights[back]
        weights.appendleft(weight / busy)
        total += weights[0]
        if total > 1e200:
            weights, total = deque((earlier / total for earlier in weights), maxlen=widest), 1.0
        yield weights, total
