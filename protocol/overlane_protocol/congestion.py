"""How fast a node may send to one neighbour without breaking an SLA, found from the delay.

A queue forms at the narrowest link, out of the agent's reach, so the only way to keep it short is
to send no more than that link carries. `QueueGauge` measures the queue; `RateController` turns it
into a limit. Times are in seconds and rates in bytes a second.

    no SLA at risk ──> no limit
    an SLA at risk ──> grow while the queue is short; hold it at a target once it forms
    the queue stays though we yield ──> it is someone else's: no limit for a while

Whether or not an SLA is at risk, a standing queue is drained now and then. That shows the link's
own round trip, which routing needs, and so whose queue it is.
"""

import math
from collections import deque
from typing import NamedTuple

from overlane_protocol.windows import WindowedMin, smooth

STEP_S = 0.025  # between probes, and between decisions, on a busy link
TARGET_S = 0.006  # enough to keep a link full, and under what counts as congestion
CONGESTED_S = 0.010  # a queue this long, for CONGESTED_FOR_S, explains a link's losses
CONGESTED_FOR_S = 0.3  # longer than a busy machine delays its probes
FIRST_LIMIT = 1_000_000.0  # about what TCP's slow start reaches in its first round trips
DRAIN_EVERY_S = 8.0  # a drain costs under half a round trip of the link's time
YIELD_TO = 0.5  # of the rate that the link has carried; what needs more is another's queue
YIELD_FOR_S = 0.5  # at least, before the queue is called another's
AT_RISK_FOR_S = 10.0  # after a queue was last seen


class QueueGauge:
    """The queue toward a neighbour, from probes that it answers with its own clock.

    The two clocks need not agree: only changes in the delay of the way back are used, to tell the
    neighbour's queue from ours.
    """

    def __init__(self) -> None:
        self.base_s = math.inf  # the round trip without our own queue
        self.least_s = math.inf  # the round trip without anyone's
        self._back = WindowedMin(30)  # clocks that drift by 100 ppm are then at most 6 ms out
        self._samples: deque[tuple[float, float, float]] = deque(maxlen=64)  # at, RTT, outward

    def add(self, rtt_s: float, back_s: float, now: float) -> None:
        self._back.add(back_s, now)
        self.base_s, self.least_s = min(self.base_s, rtt_s), min(self.least_s, rtt_s)
        outward_s = max(self.least_s, rtt_s - (back_s - self._back.value))
        self._samples.append((now, rtt_s, outward_s))

    @property
    def delay_s(self) -> float:
        """The round trip less any queue on the way back. One late probe is noise, not a queue."""
        samples = self._samples
        return min(samples[-1][2], samples[-2][2]) if len(samples) > 1 else self.base_s

    @property
    def queue_s(self) -> float:
        return max(0.0, self.delay_s - self.base_s) if self._samples else 0.0

    def least_delay_s(self, since: float) -> float:
        return min((each[2] for each in self._samples if each[0] >= since), default=self.delay_s)

    def congested(self, now: float) -> bool:
        """In either direction, by anyone."""
        for count, (at, rtt_s, _) in enumerate(reversed(self._samples), 1):
            if rtt_s - self.least_s < CONGESTED_S:
                break
            if count >= 3 and now - at >= CONGESTED_FOR_S:
                return True
        return False


class Load(NamedTuple):
    """What a node has lately sent to the neighbour."""

    rate: float
    greedy: bool  # some sender would send more if it could
    slack_s: float | None  # the least that any lane in use can lose before it breaks its SLA
    sibling_rate: float = 0.0  # to other neighbours, which may be behind the same narrow link


class RateController:
    """Decides the limit on all that is sent to one neighbour."""

    def __init__(self, gauge: QueueGauge) -> None:
        self.policing = False  # a queue has been seen, so the limit is worth dropping datagrams for
        self._gauge = gauge
        self._limit: float | None = None
        self._stepped_at = self._queued_at = self._free_until = -math.inf
        self._queue_s = 0.0
        self._mean_rate = 0.0  # over long enough that an overshoot hardly shows
        self._carried = 0.0, 0.0  # its peak, and the siblings' rate at that time
        self._yielding: tuple[float, float] | None = None  # since when, and the queue then
        self._standing_since: float | None = None
        self._drain: tuple[float, float, float] | None = None  # since, until, limit
        self._drain_at = -math.inf

    def step(self, load: Load, now: float) -> float:
        """The limit until the next step."""
        elapsed_s, self._stepped_at = min(now - self._stepped_at, 4 * STEP_S), now
        self._mean_rate = smooth(self._mean_rate, load.rate, elapsed_s, 0.5)
        if self._gauge.base_s == math.inf:
            return math.inf
        if load.slack_s is None or now < self._free_until:
            self._limit, self.policing = None, False
        elif self._drain is None:
            self._regulate(load, load.slack_s, elapsed_s, now)
        limit = math.inf if self._limit is None else self._limit
        return min(limit, self._drain_limit(load, now))

    @property
    def _feedback_s(self) -> float:
        """From a change of rate until its effect is measured."""
        return self._gauge.base_s + 2 * STEP_S

    def _regulate(self, load: Load, slack_s: float, elapsed_s: float, now: float) -> None:
        before_s, queue_s = self._queue_s, self._gauge.queue_s
        self._queue_s = queue_s
        target_s = max(0.002, min(TARGET_S, slack_s / 4))
        if load.greedy and queue_s > (target_s / 2 if self.policing else max(0.002, slack_s / 4)):
            self._queued_at = now
            if not self.policing:
                self._limit, self._carried, self._yielding = max(load.rate, 1.0), (0.0, 0.0), None
        self.policing = now - self._queued_at < AT_RISK_FOR_S
        if not self.policing and slack_s > 2 * self._gauge.base_s:
            self._limit = None  # even slow start's overshoot is within the slack
            return
        limit = self._limit or max(FIRST_LIMIT, 2 * load.rate)
        if load.greedy:
            limit *= math.exp(self._change(queue_s, before_s, target_s, slack_s, elapsed_s, now))
            if self._limit and limit > self._limit:  # a limit that is not used proves nothing
                limit = max(self._limit, min(limit, 2 * load.rate))
            elif queue_s > 2 * target_s:
                limit = min(limit, 1.1 * load.rate)
        self._limit = limit
        if self.policing:
            self._yield_or_resist(load, limit, target_s, now)

    def _change(
        self,
        queue_s: float,
        before_s: float,
        target_s: float,
        slack_s: float,
        elapsed_s: float,
        now: float,
    ) -> float:
        """The logarithm of the limit's change: a PI controller, as in PIE (RFC 8033)."""
        feedback_s = self._feedback_s
        gain = 0.5 / feedback_s  # a queue is an integrator behind a delay; more would oscillate
        change = -gain * (queue_s - before_s + (queue_s - target_s) * elapsed_s / (4 * feedback_s))
        # With no queue the link's rate is unknown. Growth quickens until its overshoot, which
        # lasts for one feedback delay, would use up most of the slack.
        empty_for = (now - self._queued_at) / feedback_s - 2
        if empty_for > 0 and queue_s < target_s:
            growth = min(0.03 * empty_for, max(0.25, math.log1p(slack_s / feedback_s)))
            change = max(change, growth * elapsed_s / feedback_s)
        return change

    def _yield_or_resist(self, load: Load, limit: float, target_s: float, now: float) -> None:
        self._carried = carried, siblings = max(self._carried, (self._mean_rate, load.sibling_rate))
        taken = max(0.0, load.sibling_rate - siblings)  # by this node's own traffic to others
        least = YIELD_TO * max(carried - taken, carried / 8, FIRST_LIMIT / 16)
        self._limit = max(limit, least)
        if limit > 1.1 * least or self._queue_s < target_s or not load.greedy:
            self._yielding = None
        elif self._yielding is None or self._queue_s < 0.8 * self._yielding[1]:
            self._yielding = now, self._queue_s
        elif now - self._yielding[0] > max(YIELD_FOR_S, 4 * self._feedback_s):
            self._gauge.base_s = self._gauge.least_delay_s(since=now - self._feedback_s)
            self._free_until = self._drain_at = now + DRAIN_EVERY_S
            self._queued_at = -math.inf

    def _drain_limit(self, load: Load, now: float) -> float:
        gauge = self._gauge
        excess_s = gauge.delay_s - gauge.least_s
        if self._drain is not None:
            since, until, limit = self._drain
            if now < until and excess_s > 0.002:
                return limit
            gauge.base_s = gauge.least_delay_s(since)
            self._drain, self._drain_at = None, now + DRAIN_EVERY_S
            self._queue_s = gauge.queue_s
        elif not load.greedy or excess_s < CONGESTED_S:
            self._standing_since = None
        elif self._standing_since is None:
            self._standing_since = now
        elif now >= max(self._drain_at, self._standing_since + 1):
            # At half the rate, a queue of our own is gone in twice its length.
            self._drain = now, now + min(1.0, 2.5 * excess_s) + self._feedback_s, load.rate / 2
            self._standing_since = None
        return math.inf
