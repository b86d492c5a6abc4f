"""Background work that is neither lost to the garbage collector nor silent when it fails."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")
log = logging.getLogger(__name__)


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def every(self, seconds: float, step: Callable[[], object]) -> None:
        """Runs a plain or async step, pausing in between. One failure does not end the series."""

        async def series() -> None:
            while True:
                await asyncio.sleep(seconds)
                try:
                    if inspect.isawaitable(result := step()):
                        await result
                except Exception:
                    log.exception("a periodic step failed")

        self.spawn(series())

    async def cancel(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)
