import heapq
from itertools import count, islice, pairwise
from random import Random
from statistics import median

import pytest

from overlane.planner.surprise import SurpriseDetector

LOADS = [(erlangs, limit) for erlangs in (10, 100, 1000) for limit in (0.02, 0.01)]


def pool_at(erlangs, limit):
    """The least circuits within the limit, and the load that they refuse exactly that much of."""

    def blocking(load, circuits):
        share = 1.0
        for n in range(1, circuits + 1):
            share = load * share / (n + load * share)
        return share

    circuits = next(n for n in count(int(0.9 * erlangs)) if blocking(erlangs, n) <= limit)
    low, high = erlangs, 2 * erlangs
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if blocking(middle, circuits) < limit else (low, middle)
    return circuits, low


class Pool:
    """An Erlang loss system with a detector that never pauses."""

    def __init__(self, circuits, limit, seed):
        self.random, self.circuits, self.limit = Random(seed), circuits, limit
        self.ends = sorted(self.random.expovariate(1) for _ in range(int(0.8 * circuits)))
        self.detector, self.now = SurpriseDetector(every_s=1e-9), 0.0

    def offer(self, erlangs):
        """Yields for each arrival whether it was refused, and whether that tripped the detector."""
        while True:
            self.now += self.random.expovariate(erlangs)
            while self.ends and self.ends[0] <= self.now:
                heapq.heappop(self.ends)
            if len(self.ends) < self.circuits:
                heapq.heappush(self.ends, self.now + self.random.expovariate(1))
                self.detector.admitted("s", self.now)
                yield False, False
            else:
                yield True, self.detector.refused("s", self.limit, self.now)


@pytest.mark.parametrize(("erlangs", "limit"), LOADS)
def test_steady_blocking_at_the_limit_is_hardly_ever_a_surprise(erlangs, limit):
    circuits, load = pool_at(erlangs, limit)
    refused, trips = map(
        sum, zip(*islice(Pool(circuits, limit, 1).offer(load), 150_000), strict=True)
    )
    assert refused / 150_000 == pytest.approx(limit, rel=0.3)
    assert trips <= 5


@pytest.mark.parametrize(("erlangs", "limit"), LOADS)
def test_doubled_demand_is_a_surprise_within_a_few_dozen_arrivals(erlangs, limit):
    circuits, load = pool_at(erlangs, limit)
    delays = []
    for seed in range(15):
        pool = Pool(circuits, limit, seed)
        list(islice(pool.offer(load), 600 + 3 * erlangs))
        outcomes = list(islice(pool.offer(2 * load), 1000))
        refused, trips = zip(*outcomes, strict=True)
        delays.append(trips.index(True) - refused.index(True))
    assert median(delays) <= 48


def test_pauses_double_while_replans_do_not_help_and_start_again_once_one_has():
    detector = SurpriseDetector(every_s=80)
    trips = [now for now in range(1200) if detector.refused("s", 0.01, now / 4)]
    assert trips[0] < 24
    assert [(b - a) / 4 for a, b in pairwise(trips)] == [8, 16, 32, 64, 80, 80]
    assert not detector.may_replan("s", 300) and detector.may_replan("another", 300)
    for now in range(300, 1300):
        detector.admitted("s", now)
    assert [now for now in range(1300, 1310) if detector.may_replan("s", now)] == [1300, 1308]


def test_a_service_that_may_refuse_much_is_judged_by_its_own_limit():
    def trips(limit):
        detector = SurpriseDetector(every_s=1)
        for now in range(0, 2000, 2):
            detector.admitted("s", now)
            if detector.refused("s", limit, now + 1):
                return True
        return False

    assert trips(0.01) and not trips(0.5) and not trips(1)
