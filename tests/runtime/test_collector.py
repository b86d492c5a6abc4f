import gc
import weakref

import pytest

from overlane.runtime import collector


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def limiter(monkeypatch):
    monkeypatch.setattr(collector, "SLOW_S", 0)
    gc.callbacks.append(limiter := collector.PauseLimiter())
    yield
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
