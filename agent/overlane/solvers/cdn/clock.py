"""A part of a run's time."""

from overlane.solvers.contract import Run


class Allowance(Run):
    """Ends after `seconds`, or with the whole run. It reports no progress unless told to."""

    def __init__(self, whole: Run, seconds: float) -> None:
        super().__init__(min(seconds, whole.remaining_s), whole.seed)
        self._whole = whole

    @property
    def interrupted(self) -> bool:
        return self._whole.interrupted

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        if value:
            self._whole.interrupted = True
