"""The exact size of one link, which the planner's sizes are compared with."""

import math
from bisect import bisect_left

from overlane.policy.erlang import erlang_b


def circuits_for(load: float, max_blocking: float) -> int:
    """The fewest circuits that block no more than `max_blocking`, which must be above 0."""
    if max_blocking <= 0:
        raise ValueError("no number of circuits blocks nothing")
    # A link carries less than its size, so the search can start there.
    circuits = max(0, math.floor(load * (1 - max_blocking)) - 1)
    stride = max(1, math.isqrt(circuits))
    while erlang_b(load, circuits + stride) > max_blocking:
        circuits += stride
        stride *= 2
    sizes = range(circuits, circuits + stride)
    return circuits + bisect_left(sizes, True, key=lambda n: erlang_b(load, n) <= max_blocking)
