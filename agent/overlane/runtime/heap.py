"""Keeps an agent's memory to what it uses now, whatever it has used before."""

import asyncio
import ctypes
import gc
import sys

RELEASE_EVERY_S = 60.0  # each time is a pause of some milliseconds
MAX_COLLECTED_BLOCKS = 200_000  # beyond the imports; walking more would delay lanes
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # of malloc.h

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it


def tune_memory() -> None:
    gc.freeze()  # what was imported stays, and each full collection would walk it again
    gc.set_threshold(5000, 5, 1)  # requests in flight should end before a collection sees them
    # By default glibc gives a transfer's buffers back at each ACK, and faults them in again.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 1 << 20)
        mallopt(M_TRIM_THRESHOLD, 8 << 20)


def release_memory_periodically(every_s: float = RELEASE_EVERY_S) -> None:
    """For a process whose imports `tune_memory` has frozen."""
    loop, most_blocks = asyncio.get_running_loop(), sys.getallocatedblocks() + MAX_COLLECTED_BLOCKS

    def release() -> None:
        loop.call_later(every_s, release)
        # Python collects by the count of new objects, so a steady agent keeps a cycle for an hour.
        if sys.getallocatedblocks() < most_blocks:
            gc.collect()
        # `free` returns only the heap's top, so an agent would stay as large as its worst burst.
        if _malloc_trim:
            _malloc_trim(ctypes.c_size_t(0))

    loop.call_later(every_s, release)
