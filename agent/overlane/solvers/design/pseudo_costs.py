"""Pseudo-cost branching: a variable is likely to raise the bound as much as it did before."""

import numpy as np

from overlane.solvers.kind import Floats, Indices


class PseudoCosts:
    """Owns what fixing each binary variable to 0 and to 1 has added to the bound, per unit."""

    def __init__(self, variables: int) -> None:
        self._gain = np.zeros((2, variables))
        self._count = np.zeros((2, variables))

    def record(self, variable: int, value: int, moved: float, *, gain: float) -> None:
        self._gain[value, variable] += gain / max(moved, 0.01)
        self._count[value, variable] += 1

    def best(self, variables: Indices, share: Floats) -> int:
        """The one whose two branches promise most. An untried one counts as average."""
        mean_gain = self._gain.sum() / self._count.sum() if self._gain.any() else 1.0
        down, up = (self._gain[:, variables] + mean_gain) / (self._count[:, variables] + 1)
        return int(variables[np.argmax(down * share * up * (1 - share))])
