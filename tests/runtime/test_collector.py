import asyncio
import gc
import weakref

import pytest

from overlane.runtime import collector
from tests.support import eventually


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def limiter(monkeypatch):
    monkeypatch.setattr(collector, "SLOW_S", 0)
    gc.callbacks.append(limiter := collector.PauseLimiter())
    yield limiter
    gc.callbacks.remove(limiter)
    gc.unfreeze()


def test_survivors_of_a_slow_collection_are_skipped_until_the_heap_has_grown(limiter, monkeypatch):
    cycle = Cycle()
    gc.collect()
    assert not any(each is cycle for each in gc.get_objects())
    alive = weakref.ref(cycle)
    cycle = None
    monkeypatch.setattr(collector, "THAW_EVERY_S", 0)
    gc.collect()
    assert alive()
    monkeypatch.setattr(collector, "THAW_GROWTH", 0)
    gc.collect()
    assert not alive()


@pytest.mark.parametrize("slow_s", [3600, 0])
async def test_objects_that_replace_others_do_not_pile_up(limiter, monkeypatch, slow_s):
    """They leave the young generations, and are frozen if collecting them was slow."""
    monkeypatch.setattr(collector, "SLOW_S", slow_s)
    monkeypatch.setattr(collector, "YOUNG_EVERY_S", 0.001)
    table = [Cycle.__new__(Cycle) for _ in range(20_000)]
    limiter.collect_periodically()
    for index in range(len(table)):
        table[index] = Cycle.__new__(Cycle)

    def held_in(*generations):
        ids = set(map(id, table))
        return sum(id(each) in ids for number in generations for each in gc.get_objects(number))

    gc.disable()  # or what this test allocates would start a collection
    try:
        assert held_in(0, 1) > 10_000
        expected = (0, len(table) if slow_s else 0)
        await eventually(
            lambda: asyncio.sleep(0, (held_in(0, 1), held_in(2))), lambda held: held == expected
        )
    finally:
        gc.enable()
