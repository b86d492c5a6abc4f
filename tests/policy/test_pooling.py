from itertools import count

import numpy as np
import pytest

from overlane.policy.erlang import erlang_b, kaufman_roberts
from overlane.policy.pooling import Offer, Pool
from tests.policy.reference import circuits_for

SURE = np.ones(1)


@pytest.mark.parametrize("width", [0.064, 1, 25])
@pytest.mark.parametrize("erlangs", [0.001, 0.3, 10, 100, 20_000])
def test_lanes_of_one_width_get_the_size_that_erlangs_formula_gives(erlangs, width):
    size = Pool([Offer(erlangs * SURE, width, 0.02)], SURE).size()
    assert size == pytest.approx(width * circuits_for(erlangs, 0.02))


@pytest.mark.parametrize(
    "classes",
    [
        [(50, 1), (50, 2)],
        [(5, 1), (2, 4)],
        [(100, 1), (1, 20)],
        [(30, 2), (20, 3)],
        [(1, 1), (9, 9)],
    ],
)
def test_a_mix_of_widths_is_sized_within_four_percent_of_kaufman_roberts(classes):
    exact = next(n for n in count(1) if max(kaufman_roberts(classes, n)) <= 0.02)
    pool = Pool([Offer(erlangs * SURE, width, 0.02) for erlangs, width in classes], SURE)
    assert pool.size() == pytest.approx(exact, rel=0.04)


def test_a_busy_scenario_counts_for_its_arrivals_even_far_into_overload():
    pool = Pool([Offer(np.array([10.0, 9000.0]), 1)], np.array([0.999, 0.001]))
    refused = 0.999 * 10 * erlang_b(10, 20) + 0.001 * 9000 * erlang_b(9000, 20)
    assert pool.blocking(np.array([20.0]))[0, 0] == pytest.approx(refused / 18.99, rel=1e-4)


@pytest.mark.parametrize(("revenue", "limit"), [(30, 1), (300, 1), (30, 0.001), (5, 1)])
def test_with_a_charge_the_size_is_the_most_profitable_that_meets_the_limit(revenue, limit):
    allowed = (n for n in range(99) if erlang_b(10, n) <= limit)
    best = max(allowed, key=lambda n: revenue * (1 - erlang_b(10, n)) - n)
    assert Pool([Offer(10 * SURE, 1, limit, revenue)], SURE).size(price=1) == best
