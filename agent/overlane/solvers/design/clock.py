"""Dividing a run's time among the stages of a search."""

from overlane.solvers.contract import Run


class Part(Run):
    """A share of the time that a run has left."""

    def __init__(self, whole: Run, share: float) -> None:
        super().__init__(whole.remaining_s * share, whole.seed)
        self._whole = whole

    @property
    def remaining_s(self) -> float:
        return min(super().remaining_s, self._whole.remaining_s)
