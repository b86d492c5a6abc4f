"""Offers arrivals to a virtual overlay, as its ingresses would, and counts what becomes of them."""

import heapq
from collections import Counter
from collections.abc import Iterator
from functools import cache

from overlane.lanes.ingress import Refusal
from overlane.planner.shortage import respond
from overlane.planner.snapshot import StreamKey
from overlane.planner.surprise import SurpriseDetector
from overlane.replay.overlay import VirtualLane, VirtualOverlay
from overlane.replay.planner import VirtualPlanner, first_snapshot
from overlane.replay.scenario import Scenario
from overlane.transport.peers import Path

# An agent ends an interval twice a second, which dates a rise in demand. That would be most of a
# replay's work, so here refusals end one, this often in a period at most.
INTERVALS_PER_PERIOD = 10


class Traffic:
    """Owns the open lanes, and the counts of the present period."""

    def __init__(
        self, scenario: Scenario, overlay: VirtualOverlay, planner: VirtualPlanner
    ) -> None:
        self.arrivals: Counter[str] = Counter()  # by service
        self.refused: Counter[str] = Counter()
        self._config = config = scenario.config
        self._overlay = overlay
        self._planner = planner
        self._detectors = {name: SurpriseDetector(config.every_s) for name in planner.logs}
        self._cut_at_s = dict.fromkeys(planner.logs, 0.0)
        # A heap of when it ends, the lane, when it began, and its price by use.
        self._open: list[tuple[float, VirtualLane, float, float]] = []
        self._price_of_use = 0.0  # of the open lanes together, an hour
        self._used = 0.0  # its integral over time, less the present price × the time since 0
        prices = first_snapshot(scenario)

        @cache
        def price(service: str, path: Path) -> float:
            return prices.lane_cost_per_hour(scenario.services[service], path)

        self._price = price

    def lanes(self) -> Iterator[tuple[VirtualLane, float]]:
        return ((lane, began_s) for _, lane, began_s, _ in self._open)

    def cost_of_use(self, now_s: float) -> float:
        """Since the start."""
        return (self._used + self._price_of_use * now_s) / self._config.hour_s

    def advance(self, now_s: float) -> None:
        """Closes the lanes that have ended by then."""
        overlay, lanes = self._overlay, self._open
        while lanes and lanes[0][0] <= now_s:
            at_s, lane, _, price = heapq.heappop(lanes)
            overlay.advance(at_s)
            overlay.close(lane)
            self._planner.logs[lane.path[0]].count_open((lane.service.name, lane.path), -1, at_s)
            self._price_of_use -= price
            self._used += price * at_s
        overlay.advance(now_s)

    async def offer(self, now_s: float, holding_s: float, stream: StreamKey) -> None:
        ingress, name = stream
        self.advance(now_s)
        self.arrivals[name] += 1
        outcome = await self._overlay.open(ingress, name)
        if isinstance(outcome, Refusal) and await self._gets_capacity(ingress, outcome, now_s):
            outcome = await self._overlay.open(ingress, name)
        log = self._planner.logs[ingress]
        if isinstance(outcome, Refusal):
            self.refused[name] += 1
            log.refused((name, outcome.path), outcome.cause)
            return
        self._detectors[ingress].admitted(name, now_s)
        log.admitted((name, outcome.path), now_s)
        price = self._price(name, outcome.path)
        self._price_of_use += price
        self._used -= price * now_s
        heapq.heappush(self._open, (now_s + holding_s, outcome, now_s, price))

    async def _gets_capacity(self, ingress: str, refusal: Refusal, now_s: float) -> bool:
        """By a wake or by a plan ahead of time, as `StandbyWaker` does it."""
        overlay, planner, service = self._overlay, self._planner, refusal.service
        if now_s >= self._cut_at_s[ingress] + self._config.every_s / INTERVALS_PER_PERIOD:
            self._cut_at_s[ingress] = now_s
            await planner.logs[ingress].end_interval(now_s, now_s)
        detector = self._detectors[ingress]
        limit = service.max_blocking_or(self._config.max_blocking)
        preferred = overlay.preferences[ingress].paths.get(service.name, ())
        why = service, service.max_rtt_ms, refusal.cause, refusal.causes
        allowed = detector.allows_refusal(service.name, limit)
        response = respond(overlay.view(ingress), overlay.leases, *why, preferred, True, allowed)
        for name in response.wake:
            planner.wake(name, now_s)
        if response.asks_for_plan(detector, service.name, limit, now_s):
            await planner.plan(now_s, self.lanes(), (ingress, service.name))
            return True
        return bool(response.wake)
