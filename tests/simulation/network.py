"""The simulated clock, its queue of events, and the links between machines."""

import heapq
import itertools
from collections import Counter
from random import Random

from overlane_protocol.gossip import TICK_S

EPOCH_MS = 1.8e12  # the wall clock when a run begins


class Network:
    """A machine is anything with a `name` and a `place` in the unit square."""

    def __init__(self, seed, *, loss=0.0, duplication=0.0, span_ms=100.0, jitter_ms=0.3):
        self.random = Random(seed)
        self.now = 0.0
        self.loss = loss
        self.duplication = duplication
        self.span_ms = span_ms  # the one-way delay across the unit square
        self.jitter_ms = jitter_ms
        self.cuts = set()  # of (sender, receiver) names
        self.slowed_ms = {}  # what is added to the delay, by the same pairs
        self.sent_bytes = Counter()  # in datagrams, by sender
        self._queue = []
        self._order = itertools.count()
        self._hosts = itertools.count(1)

    def new_host(self):
        number = next(self._hosts)
        return f"127.0.{number // 250}.{number % 250 + 1}"

    def cut(self, these, those):
        self.cuts |= {pair for a in these for b in those for pair in ((a, b), (b, a))}

    def at(self, time, action, *arguments):
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        self.now = end

    def until(self, condition, within_s):
        """Runs until the condition holds, and returns how long that took."""
        started = self.now
        while not condition():
            assert self.now - started < within_s, f"not within {within_s} simulated seconds"
            self.run(TICK_S)
        return self.now - started

    def wall_ms(self, machine):
        return EPOCH_MS + self.now * 1000 + machine.clock_error_ms

    def least_delay_ms(self, sender, receiver):
        distance = abs(complex(*sender.place) - complex(*receiver.place))
        return distance * self.span_ms + self.slowed_ms.get((sender.name, receiver.name), 0)

    def delay_s(self, sender, receiver):
        jitter_ms = self.random.uniform(0, self.jitter_ms)
        return (self.least_delay_ms(sender, receiver) + jitter_ms) / 1000

    def drops(self, sender, receiver):
        return (sender.name, receiver.name) in self.cuts or self.random.random() < self.loss

    def transmit(self, sender, receiver, action, *arguments):
        """Runs the action at the receiver as often as the network delivers: 0, 1 or 2 times."""
        if self.drops(sender, receiver):
            return
        for _ in range(1 + (self.random.random() < self.duplication)):
            self.at(self.now + self.delay_s(sender, receiver), action, *arguments)
