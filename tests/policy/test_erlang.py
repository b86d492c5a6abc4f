import math

import pytest
from scipy.integrate import quad

from overlane.policy.erlang import erlang_b, kaufman_roberts
from tests.policy.reference import circuits_for


def by_recursion(load, circuits):
    blocking = 1.0
    for count in range(1, circuits + 1):
        blocking = load * blocking / (count + load * blocking)
    return blocking


@pytest.mark.parametrize("load", [0.001, 0.7, 10, 333.3, 1e6])
@pytest.mark.parametrize("size", [0.5, 1, 1.002])
def test_whole_circuits_match_the_recursion(load, size):
    circuits = math.ceil(load * size) + 1
    assert erlang_b(load, circuits) == pytest.approx(by_recursion(load, circuits), rel=1e-9)


@pytest.mark.parametrize("load", [0.001, 1.9, 2, 25])
@pytest.mark.parametrize("circuits", [0.3, 1.5, 7.99])
def test_fractions_match_the_integral(load, circuits):
    inverse, _ = quad(lambda t: math.exp(-t) * (1 + t / load) ** circuits, 0, math.inf)
    assert erlang_b(load, circuits) == pytest.approx(1 / inverse, rel=1e-6)


def test_extremes():
    assert [erlang_b(0, 0), erlang_b(5, 0), erlang_b(0, 3), erlang_b(1, 1e9)] == [1, 1, 0, 0]
    with pytest.raises(ValueError, match="finite load"):
        erlang_b(math.nan, 3)


@pytest.mark.parametrize("load", [0.001, 10, 1e6])
@pytest.mark.parametrize("limit", [0.9, 0.1, 1e-9])
def test_fewest_circuits(load, limit):
    circuits = circuits_for(load, limit)
    assert erlang_b(load, circuits) <= limit < erlang_b(load, circuits - 1)


def test_kaufman_roberts_matches_the_product_form():
    states = {
        (x, y): 4**x / math.factorial(x) * 1.5**y / math.factorial(y)
        for x in range(11)
        for y in range(4)
        if x + 3 * y <= 10
    }
    full = [sum(p for (x, y), p in states.items() if x + 3 * y + w > 10) for w in (1, 3, 11)]
    expected = [p / sum(states.values()) for p in full]
    assert kaufman_roberts([(4, 1), (1.5, 3), (0, 11)], 10) == pytest.approx(expected)
    assert kaufman_roberts([(3000, 1)], 3000) == pytest.approx([erlang_b(3000, 3000)])
