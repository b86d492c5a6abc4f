"""Keeps ties as ties. Two sums that are equal in some units differ by rounding in others."""

import numpy as np

from overlane.solvers.teletraffic.network import Array


def rounded(values: Array | float, bits: int = 36) -> Array:
    """To so many significant bits. The default keeps 11 digits, which long sums still get right."""
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(np.ldexp(mantissa, bits)), exponent - bits))
