import numpy as np
import pytest

from overlane.policy import erlang
from overlane.solvers.teletraffic import erlang as arrays


@pytest.mark.parametrize("load", [0.001, 3, 800, 1e6])
def test_erlang_b_for_arrays(load):
    circuits = np.array([0, 0.5, 1, 7, load / 2, load * 0.99, load, load * 1.003 + 5])
    expected = [erlang.erlang_b(load, size) for size in circuits]
    assert arrays.erlang_b(np.array(load), circuits) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("scale", [0.001, 1, 400])
def test_the_transform_matches_kaufman_and_roberts(scale):
    loads, widths = np.array([5, 2, 0.3]) * scale, np.array([1, 3, 25])
    capacity = np.array([0, 2, 24, 25, 60, 3000, 7400, 9000])
    found = arrays.kaufman_roberts(np.tile(loads, (len(capacity), 1)), widths, capacity)
    classes = list(zip(loads.tolist(), widths.tolist(), strict=True))
    for row, size in zip(found, capacity.tolist(), strict=True):
        assert row == pytest.approx(erlang.kaufman_roberts(classes, size), rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("load", [3, 100, 800, 1e6])
def test_erlang_b_for_one_link(load):
    for circuits in map(int, (0, 1, load / 2, load * 0.99, load, load * 1.003 + 5, 3 * load)):
        expected = erlang.erlang_b(load, circuits)
        assert arrays.link_blocking(load, circuits) == pytest.approx(
            expected, rel=1e-11, abs=1e-250
        )
