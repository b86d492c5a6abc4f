import random

import pytest

from overlane.testbed.link_forwarder import Link, Shape


def test_a_burst_leaves_at_the_rate_and_its_tail_is_dropped():
    link = Link(Shape(delay_ms=30, loss=0, mbps=8, queue_ms=2.5))  # 1,000 bytes take 1 ms
    arrivals = [link.arrival(1000, now=100) for _ in range(5)]
    assert arrivals[:3] == pytest.approx([100.031, 100.032, 100.033], abs=1e-9)
    assert arrivals[3:] == [None, None]
    assert link.arrival(1000, now=100.002) == pytest.approx(100.034, abs=1e-9)
    assert link.arrival(1000, now=200) == pytest.approx(200.031, abs=1e-9)  # idling earns nothing


@pytest.mark.parametrize(("loss", "least", "most"), [(0, 0, 0), (0.1, 900, 1100), (1, 1e4, 1e4)])
def test_the_given_share_is_lost(monkeypatch, loss, least, most):
    monkeypatch.setattr(random, "random", random.Random(0).random)
    link = Link(Shape(delay_ms=30, loss=loss, mbps=8, queue_ms=10))
    assert least <= [link.arrival(100, now) for now in range(10_000)].count(None) <= most
