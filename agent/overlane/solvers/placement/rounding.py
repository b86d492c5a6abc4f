"""Comparisons of non-negative amounts, in which those that differ only by rounding are equal."""

from collections.abc import Sequence

import numpy as np

from overlane.solvers.kind import Floats, Indices
from overlane.solvers.ties import ranks

ROUNDING = 1e-12  # relative; above the error of a sum of thousands of terms, below any measurement


def fits(need: Sequence[float], free: Sequence[float]) -> bool:
    """Limits are widened by ROUNDING beforehand. The agent's fixed tolerance suits one unit."""
    return need[0] <= free[0] and need[1] <= free[1] and need[2] <= free[2] and need[3] <= free[3]


def first_least(amounts: Floats) -> int:
    return int((amounts <= amounts.min() * (1 + ROUNDING)).argmax())


def least(amounts: Floats, count: int) -> Indices:
    """The indices of the smallest amounts, in ascending order. Ties go to the lower index."""
    low = np.arange(len(amounts))
    if len(amounts) > count:
        low = np.flatnonzero(amounts <= np.partition(amounts, count)[count] * (1 + ROUNDING))
    return low[ranks(amounts[low]).argsort(kind="stable")[:count]]
