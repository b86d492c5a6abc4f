"""Background work that is neither lost to the garbage collector nor silent when it fails."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from overlane.runtime.slices import in_slices

T = TypeVar("T")
log = logging.getLogger(__name__)


class Tasks:
    """Owns the agent's background tasks and periodic steps, and cancels them when it stops."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._series: dict[float, list[Callable[[], object]]] = {}

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def every(self, seconds: float, step: Callable[[], object]) -> None:
        """Runs a plain or async step again and again, never two runs at once."""
        if seconds not in self._series:
            self._series[seconds] = []
            self.spawn(self._repeat(seconds))
        self._series[seconds].append(step)

    async def cancel(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    async def _repeat(self, seconds: float) -> None:
        """Steps with one period share a timer, as waking up is most of an idle agent's work."""
        unfinished: dict[int, asyncio.Task[object]] = {}
        while True:
            await asyncio.sleep(seconds)
            async for number, step in in_slices(enumerate(self._series[seconds])):
                if number in unfinished and not unfinished[number].done():
                    continue
                try:
                    if inspect.iscoroutine(work := step()):
                        unfinished[number] = self.spawn(work)
                except Exception:
                    log.exception("a periodic step failed")

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)
