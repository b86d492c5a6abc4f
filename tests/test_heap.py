import platform
import subprocess
import sys

import pytest

PROGRAM = """
import asyncio, gc, weakref
import psutil
from overlane.runtime.heap import MAX_COLLECTED_BLOCKS, release_memory_periodically

class Cycle:
    def __init__(self):
        self.itself = self

async def main():
    gc.disable()
    release_memory_periodically(0.001)
    {before}
    await asyncio.sleep(0.01)  # timers run in order, so this wakes after a release
    print(int({after}))

asyncio.run(main())
"""


def measure(before, after):
    """In a process of its own, whose heap holds nothing else."""
    program = PROGRAM.format(before=before, after=after)
    return int(subprocess.check_output([sys.executable, "-c", program]))


def test_a_cycle_is_freed_though_nothing_new_is_made():
    assert measure("cycle = weakref.ref(Cycle())", "cycle() is None")


def test_a_large_heap_is_not_walked():
    large = "kept = [[] for _ in range(2 * MAX_COLLECTED_BLOCKS)]"
    assert measure(f"{large}; cycle = weakref.ref(Cycle())", "cycle() is not None")


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has malloc_trim")
def test_the_buffers_of_a_burst_go_back_though_a_later_one_stays():
    rss = "psutil.Process().memory_info().rss"
    burst = f"kept = [b'x' * 32_768 for _ in range(2048)]; del kept[:-1]; before = {rss}"
    assert measure(burst, f"before - {rss}") > 48 * 2**20  # of 64 MiB
