"""Sharing a solve's time between its stages."""

from overlane.solvers.contract import Run


class Stage(Run):
    """A share of the time that is left. It ends at once if the whole run does."""

    def __init__(self, whole: Run, share: float) -> None:
        super().__init__(whole.remaining_s * share, whole.seed)
        self._whole = whole

    @property
    def remaining_s(self) -> float:
        return min(super().remaining_s, self._whole.remaining_s)
