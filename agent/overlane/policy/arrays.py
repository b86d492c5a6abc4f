"""What the policies that use NumPy share. The agent's own process imports none of them."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def running_totals(values: Floats) -> Floats:
    """Along the last axis, from 0."""
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=totals[..., 1:])
    return totals
