"""Upper bounds on many 0-1 knapsacks at once, which are at or just above the optima.

With the items in order of profit per weight, an optimum differs from the greedy choice only near
the first item that does not fit. Every subset of those few, the core, is tried, and the other items
are relaxed to fractions. Unlike dynamic programming, this needs no whole weights.
"""

from dataclasses import dataclass

import numpy as np

from overlane.solvers.kind import Floats

CORE = 8  # items; each one more doubles the work
PADDING = CORE + 1  # worthless items that end each row, so that it has a core and an item after it
PROHIBITIVE = 1e100  # for each unit of overload that no item before the core can make room for

_SUBSETS = (np.arange(2**CORE) >> np.arange(CORE)[:, None] & 1).astype(float)  # by item and subset


@dataclass(frozen=True)
class Packing:
    """What each knapsack can earn at most, and with which items."""

    value: Floats
    taken: Floats  # by knapsack and item; a fraction of at most one item in each
    price: Floats  # of capacity in the linear relaxation


def pack(profit: Floats, weight: Floats, capacity: Floats) -> Packing:
    """A row for each knapsack. Weights are positive, and the last `PADDING` profits are not."""
    rows = np.arange(len(profit))
    useful = (profit > 0).sum(axis=1)
    order = (-profit / weight).argsort(axis=1)[:, : useful.max(initial=0) + PADDING]
    order += rows[:, None] * profit.shape[1]
    gain, size = np.maximum(profit.take(order), 0), weight.take(order)
    ratio, filled = gain / size, size.cumsum(axis=1)
    fitting = np.minimum((filled <= capacity[:, None]).sum(axis=1), useful)
    first = np.maximum(np.minimum(fitting - CORE // 2, useful - CORE), 0)
    at = rows * order.shape[1] + first
    core = at[:, None] + np.arange(CORE)

    room = (capacity - filled.take(at) + size.take(at))[:, None] - size.take(core) @ _SUBSETS
    before, after = np.where(first > 0, ratio.take(at - 1), PROHIBITIVE), ratio.take(at + CORE)
    value = np.minimum(room * before[:, None], room * after[:, None])
    value += gain.take(core) @ _SUBSETS
    best = value.argmax(axis=1)

    share = (np.arange(order.shape[1]) < first[:, None]).astype(float)
    total = (share * gain).sum(axis=1) + value[rows, best]
    share.put(core, _SUBSETS.T[best])
    left = room[rows, best]
    edge = np.where(left < 0, at - 1, at + CORE)
    share.ravel()[edge] += np.maximum(np.minimum(left / size.take(edge), 1), -1)
    taken = np.zeros(profit.shape)
    taken.put(order, share * (gain > 0))
    return Packing(total, taken, ratio[rows, fitting])
