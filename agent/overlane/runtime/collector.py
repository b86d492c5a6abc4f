"""Keeps the pauses of Python's garbage collector short, however many lanes the agent holds.

A full collection walks every object. So when one has been slow, its survivors are frozen, and
later ones walk only what is newer. A frozen object is still freed when its last reference goes.
Frozen cycles are not, so all is thawed for one collection when they may have piled up.
"""

import asyncio
import gc
import sys
import time

SLOW_S = 0.015  # of CPU; the next collection also walks all that is new, and must stay under 100 ms
YOUNG_EVERY_S = 0.25  # a busy agent makes some 20 ms worth of objects to walk in this time
BUSY_S, BUSY_EVERY_S = 0.002, 0.05  # after a collection that long, the next comes this soon
THAW_GROWTH = 2.0  # of the heap, since the last thaw; a lower one brings more long pauses
THAW_EVERY_S = 3600.0  # at most, so that a heap which is really growing is not walked each time


class PauseLimiter:
    """A callback for `gc.callbacks`, which freezes and thaws the heap."""

    def __init__(self) -> None:
        self._began_cpu_s = 0.0
        self._young_cpu_s = 0.0  # what the next full collection may have to walk again
        self._thawed_at = time.monotonic()
        self._blocks = sys.getallocatedblocks()  # after the last thaw
        self._frozen = self._thawing = False

    def __call__(self, phase: str, info: dict[str, int]) -> None:
        if phase == "start":
            self._began_cpu_s = time.thread_time()
        if info["generation"] < 2:
            self._young_cpu_s += time.thread_time() - self._began_cpu_s
        elif phase == "start":
            self._young_cpu_s = 0.0
            self._thawing = self._frozen and self._is_thaw_due()
            if self._thawing:
                gc.unfreeze()
        elif self._thawing:
            gc.freeze()
            self._thawed_at, self._blocks = time.monotonic(), sys.getallocatedblocks()
        elif time.thread_time() - self._began_cpu_s > SLOW_S:
            gc.freeze()
            self._frozen = True

    def collect_periodically(self) -> None:
        """Python collects by the objects made less those freed.

        So while new ones replace old ones it collects nothing, and later walks them all at once.
        """
        gc.collect(2 if self._young_cpu_s > SLOW_S else 1)
        busy = time.thread_time() - self._began_cpu_s > BUSY_S
        delay_s = BUSY_EVERY_S if busy else YOUNG_EVERY_S
        asyncio.get_running_loop().call_later(delay_s, self.collect_periodically)

    def _is_thaw_due(self) -> bool:
        rested = time.monotonic() - self._thawed_at > THAW_EVERY_S
        return rested and sys.getallocatedblocks() > THAW_GROWTH * self._blocks
