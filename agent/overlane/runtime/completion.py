"""Work that must not stop half way because whoever asked for it has gone."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from overlane.errors import OverlaneError
from overlane.runtime.tasks import Tasks

T = TypeVar("T")


async def run_to_completion(tasks: Tasks, work: Callable[[], Awaitable[T]]) -> T:
    """Gives the work's result. If the caller is cancelled, it goes on until the agent stops."""
    abandoned = False

    async def run() -> T | Exception:
        try:
            return await work()
        except Exception as error:
            if abandoned and not isinstance(error, OverlaneError | ConnectionError):
                raise  # a fault of the agent's, which only the log can now report
            return error

    try:
        outcome = await asyncio.shield(tasks.spawn(run()))
    finally:
        abandoned = True
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
