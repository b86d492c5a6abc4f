"""Small matrix products that stay on one thread."""

import numpy as np

from overlane.solvers.cdn.instance import Flags, Floats


def product(rows: Floats | Flags, matrix: Floats) -> Floats:
    """`rows @ matrix`, a row at a time.

    OpenBLAS spreads even a small product over threads. On a busy machine, waiting for them takes
    ten times as long as the whole evaluation.
    """
    result: Floats = np.matmul(np.asarray(rows, float)[..., None, :], matrix)[..., 0, :]
    return result
