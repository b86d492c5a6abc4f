import pytest

from overlane.policy import erlang
from overlane.solvers.teletraffic.check import link_blocking


@pytest.mark.parametrize(
    "loads",
    [
        {1: 2000, 3: 800, 25: 120},
        {2: 3000, 6: 300},
        {1: 0.5, 1000: 7},
        {1: 3, 2: 1e-9},
        {1: 7000, 20_000: 1},
        {1: 0, 4: 1e6},
    ],
)
@pytest.mark.parametrize("capacity", [2001, 7400, 7999, 12_000])
def test_the_convolution_matches_kaufman_and_roberts(loads, capacity):
    expected = erlang.kaufman_roberts([(load, width) for width, load in loads.items()], capacity)
    assert link_blocking(loads, capacity) == pytest.approx(expected, rel=1e-7, abs=1e-11)
