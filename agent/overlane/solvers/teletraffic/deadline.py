"""The end of the work that a search cannot do without, such as its first evaluation."""

import time

from overlane.solvers.kind import OutOfTimeError

# CPU time, so that a busy machine loses no answer. Half of the second that a method may overrun.
GRACE_S = 0.5


class Deadline:
    """Abandons work that goes on past a deadline. Ctrl-C does not, as it asks for an answer."""

    def __init__(self, seconds: float) -> None:
        self._at = time.monotonic() + seconds
        self._cpu_s = time.thread_time()  # at the last check that was in time

    def bring_forward(self, seconds: float) -> None:
        self._at -= seconds

    def check(self) -> None:
        if time.monotonic() < self._at:
            self._cpu_s = time.thread_time()
        elif time.thread_time() - self._cpu_s > GRACE_S:
            raise OutOfTimeError
