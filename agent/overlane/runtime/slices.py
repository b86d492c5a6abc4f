"""Time slices: long work on the event loop, in parts between which everything else can run."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import Protocol, TypeVar

SLICE_S = 0.005  # each long job adds this to a lane's delay; a shorter one costs more switches

T = TypeVar("T")


class Slicer(Protocol):
    """`in_slices`, or `unsliced` where nothing else waits for the event loop."""

    def __call__(self, items: Iterable[T]) -> AsyncIterator[T]: ...


async def unsliced(items: Iterable[T]) -> AsyncIterator[T]:
    for item in items:
        yield item


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    """The items, with a turn for the event loop whenever the caller has worked for a slice.

    Tables change meanwhile, so pass a copy of one, and expect an item to have left it.
    """
    due_at = time.monotonic() + SLICE_S
    for item in items:
        yield item
        if time.monotonic() >= due_at:
            await asyncio.sleep(0)
            due_at = time.monotonic() + SLICE_S
