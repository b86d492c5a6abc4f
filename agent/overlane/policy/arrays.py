"""Sums of arrays, for policies and solvers. The agent's own process never imports NumPy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def totals(groups: NDArray[np.intp], amounts: ArrayLike, count: int) -> Floats:
    """The sum of the amounts in each group. With no amounts, `bincount` would give integers."""
    return np.bincount(groups, amounts, count).astype(float, copy=False)


def running_totals(values: Floats) -> Floats:
    """Along the last axis, from 0."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums
