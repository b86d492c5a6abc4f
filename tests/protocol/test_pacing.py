"""The rate controller on a model of one link: a fluid queue behind a delay."""

import math
from collections import deque
from random import Random

import pytest

from overlane_protocol.congestion import STEP_S, Load, QueueGauge, RateController
from overlane_protocol.link import Link
from overlane_protocol.pacing import TokenBucket, fair_surplus
from overlane_protocol.windows import smooth

MBPS = 125_000


class Bottleneck:
    """A greedy sender that obeys the controller, and else keeps the queue full as TCP does."""

    def __init__(self, seed, rate, rtt_s, buffer_s):
        self.random, self.rate, self.rtt_s, self.buffer_s = Random(seed), rate, rtt_s, buffer_s
        self.gauge = QueueGauge()
        self.gauge.add(rtt_s, 5.0, 0)
        self.controller = RateController(self.gauge)
        self.now = self.queue_s = self.measured = self.stranger = 0.0
        self.probes = deque()

    def run(self, seconds, slack_s):
        """The queue's length at each step, and the sender's mean share of the link."""
        queues_s, shares = [], []
        for _ in range(round(seconds / STEP_S)):
            self.now += STEP_S
            limit = self.controller.step(Load(self.measured, True, slack_s), self.now)
            full = self.queue_s >= self.buffer_s
            sent = min(limit, self.rate * (0.5 if self.stranger else 1 if full else 1.25))
            theirs = self.stranger * max(0, self.rate * 1.1 - sent)
            growth_s = ((sent + theirs) / self.rate - 1) * STEP_S
            self.queue_s = min(self.buffer_s, max(0, self.queue_s + growth_s))
            self.measured = smooth(self.measured, sent, STEP_S, 0.06)
            noise_s = 0.03 * (self.random.random() < 0.1)
            self.probes.append((self.now, self.rtt_s + self.queue_s + noise_s))
            while self.probes and sum(self.probes[0]) <= self.now:
                self.gauge.add(self.probes.popleft()[1], 5.0, self.now)
            queues_s.append(self.queue_s)
            shares.append(min(1, sent / self.rate))
        return queues_s, sum(shares) / len(shares)


def any_link(seed):
    random = Random(seed)
    rate, rtt_s = MBPS * 2 * 200 ** random.random(), random.uniform(0.005, 0.2)
    return Bottleneck(seed, rate, rtt_s, random.choice([0.05, 0.08, 0.5]))


@pytest.mark.parametrize("seed", range(40))
def test_a_full_queue_is_brought_within_the_slack_and_the_link_stays_busy(seed):
    link = any_link(seed)
    queues_s, share = link.run(20, slack_s=None)
    assert share > 0.93 and max(queues_s) == link.buffer_s
    link.run(5, slack_s=0.03)
    queues_s, share = link.run(30, slack_s=0.03)
    assert max(queues_s) < 0.03 and share > 0.9
    assert link.gauge.base_s == pytest.approx(link.rtt_s, abs=0.003)


@pytest.mark.parametrize("seed", range(20))
def test_a_transfer_that_starts_beside_an_sla_does_not_break_it(seed):
    link = Bottleneck(seed, MBPS * Random(seed).uniform(15, 200), 0.05, 0.08)
    queues_s, _ = link.run(8, slack_s=0.03)
    assert max(queues_s) < 0.03 and link.run(2, slack_s=0.03)[1] > 0.9


@pytest.mark.parametrize("seed", range(20))
def test_it_does_not_go_on_yielding_to_a_stranger_and_paces_again_after(seed):
    link = any_link(seed)
    link.run(15, slack_s=0.03)
    link.stranger = 1
    assert link.run(60, slack_s=0.03)[1] > 0.35
    link.stranger = 0
    link.run(25, slack_s=0.03)
    queues_s, share = link.run(10, slack_s=0.03)
    assert max(queues_s) < 0.03 and share > 0.9


def test_a_longer_route_is_not_taken_for_a_queue():
    link = Bottleneck(0, 40 * MBPS, 0.05, 0.08)
    link.run(10, slack_s=0.04)
    link.rtt_s = 0.061
    queues_s, _ = link.run(8, slack_s=0.04)
    assert max(queues_s) < 0.04 and link.run(5, slack_s=0.03)[1] > 0.9


def test_a_queue_on_the_way_back_is_not_ours_but_is_congestion():
    gauge = QueueGauge()
    gauge.add(0.05, 100.0, 0)
    for step in range(1, 40):
        gauge.add(0.09, 100.04, step * STEP_S)
    assert gauge.queue_s == pytest.approx(0) and gauge.congested(40 * STEP_S)


def test_a_links_round_trip_leaves_out_our_own_queue_and_no_more():
    link = Link(bytes(8))
    for sequence, (own_ms, rtt_ms) in enumerate([(0, 50)] * 5 + [(100, 130)] * 5):
        link.own_queue_ms = own_ms
        link.answered(sequence, rtt_ms, sequence)
    assert link.rtt_ms == 50
    for sequence in range(10, 15):
        link.answered(sequence, 300, sequence)
    assert link.rtt_ms == 200


def test_a_flood_that_no_limit_slows_is_still_our_own_queue_when_an_sla_arrives():
    controller = RateController(gauge := QueueGauge())
    gauge.add(0.05, 0, 0)
    for step in range(1, 400):
        gauge.add(0.55, 0, now := step * STEP_S)
        assert controller.step(Load(6e5, True, None, datagram_rate=1e6), now) == math.inf
    assert gauge.queue_s == pytest.approx(0.5)
    assert controller.step(Load(6e5, True, 0.15, datagram_rate=1e6), now + STEP_S) < 6e5
    assert controller.policing


def test_a_link_that_drops_pings_is_up_for_as_long_as_it_answers_probes():
    link = Link(bytes(8))
    link.self_congested = True
    link.answered(0, 40, 0)
    for now in range(1, 20):
        link.missed(now, now)
        link.probed(140)
    assert link.up
    for now in range(20, 24):
        link.missed(now, now)
    assert link.down


def test_probes_that_meet_a_queue_do_not_erase_the_least_round_trip_until_it_is_old():
    link = Link(bytes(8))
    link.answered(0, 41, 0)
    link.probed(40)
    for now in range(1, 241):
        assert link.least_ms == 40
        link.answered(now, 140, now)
        link.probed(140)
    assert link.least_ms == 140


@pytest.mark.parametrize("seed", range(50))
def test_shares_honour_floors_and_add_up(seed):
    random = Random(seed)
    demands = [math.inf] + [random.choice([math.inf, 9 * random.random()]) for _ in range(9)]
    senders = [(random.choice([0, 1, 4]), demand) for demand in demands]
    total = random.uniform(0, 100)
    surplus = fair_surplus(total, senders)
    floors = sum(min(floor, demand) for floor, demand in senders)
    given = sum(min(floor + surplus, demand) for floor, demand in senders)
    assert given == pytest.approx(max(total, floors))


@pytest.mark.parametrize("seed", range(20))
def test_a_bucket_passes_its_rate_and_no_more_whatever_the_sizes(seed):
    random, bucket, now, passed = Random(seed), TokenBucket(10_000, 500), 0.0, 0
    while now < 60:
        now, size = now + random.expovariate(500), random.choice([1, 200, 9000])
        passed += size * bucket.admits(size, now)
        assert passed <= 10_000 * now + 500 + 9000
    assert passed > 0.98 * 10_000 * 60
