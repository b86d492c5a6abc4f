"""Keeps ties as ties. Two sums that are equal in some units differ by rounding in others."""

import numpy as np

from overlane.solvers.kind import Floats, Indices

TIE = 1e-12  # relative: amounts closer than this differ only by the rounding of their sums


def ranks(amounts: Floats) -> Indices:
    """For each amount, how many distinct ones are smaller. No change of unit alters that."""
    flat = amounts.ravel()
    order = flat.argsort()
    ascending = flat[order]
    ranked = np.zeros(len(flat), np.intp)
    ranked[order[1:]] = np.cumsum(ascending[1:] > ascending[:-1] * (1 + TIE))
    return ranked.reshape(amounts.shape)


def rounded(values: Floats | float, bits: int = 36) -> Floats:
    """To so many significant bits. The default keeps 11 digits, which long sums still get right."""
    mantissa, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(np.ldexp(mantissa, bits)), exponent - bits))
