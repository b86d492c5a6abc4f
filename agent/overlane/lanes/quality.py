"""What each lane's client gets, from measurements of its own traffic."""

import time
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from overlane.lanes.lane import Lane, Quality
from overlane.lanes.traffic.lane_ends import IDLE_REVIEW_S, LaneEnd, LaneEnds
from overlane.policy import rerouting
from overlane.runtime.slices import in_slices
from overlane_protocol.pacing import BYTES_PER_S_IN_MBPS
from overlane_protocol.recovery import DatagramCounts
from overlane_protocol.windows import RoundTrips

RATE_SPAN_S = 2.0  # smooths bursts, and still shows a change promptly
TOTALS_EVERY_S = 0.5  # a few to each span; more would only cost memory for every busy lane
OWN_RTTS_S = 3.0  # a lane with no round trip of its own for so long is given its path's


class _Totals(NamedTuple):
    """A lane's running counts at one moment. Rates and losses are differences of two."""

    at: float
    passed_bytes: int
    counts: DatagramCounts  # of both directions


class QualityMeter:
    """Writes `Lane.quality`, which the API shows and the SLA is judged on."""

    def __init__(self, lanes: Mapping[str, Lane], ends: LaneEnds) -> None:
        self._lanes = lanes
        self._ends = ends
        self._history: dict[str, deque[_Totals]] = {}  # by reservation
        self._review_all_at = 0.0

    async def sweep(self) -> None:
        now = time.monotonic()
        if everything := now >= self._review_all_at:
            self._review_all_at = now + IDLE_REVIEW_S
            for id in self._history.keys() - self._ends.ends.keys():
                del self._history[id]
        of_paths: dict[object, Quality] = {}  # lanes with no samples of their own share few paths
        async for lane in in_slices(list(self._lanes.values())):
            end = self._ends.get(lane.reservation.id)
            if end is None:
                continue
            end.last_mile_ms = lane.last_mile_ms
            if end.seen_bytes and (end.in_use(now) or lane.quality.rate_mbps):
                lane.quality = self._measure(lane, end, time.monotonic())
            elif everything or lane.quality.p50_ms is None or lane.quality.compliance.violating:
                key = end.path, len(lane.path), lane.last_mile_ms
                if key not in of_paths:
                    of_paths[key] = _timed(lane, end.path.rtts if end.path else None, now)
                lane.quality = of_paths[key]

    def _measure(self, lane: Lane, end: LaneEnd, now: float) -> Quality:
        # A transfer sends no pings, as they would time its own backlog.
        rtts = end.rtts if end.rtts.since(now - OWN_RTTS_S) or end.path is None else end.path.rtts
        quality = _timed(lane, rtts, now)
        history = self._note_totals(end, now)
        rate_mbps = _rate_mbps(history, end, now)
        for reservation in lane.old_reservations:
            if old := self._ends.get(reservation.id):
                rate_mbps += _rate_mbps(self._note_totals(old, now), old, now)
        # Of a lane with both, the datagrams' loss is the one that its client can notice.
        loss, residual = _counts(end).losses_since(history[0].counts)
        if loss is None and "tcp" in lane.service.transports and (end.path or len(lane.path) == 1):
            loss, residual = end.path.segment_loss if end.path else 0.0, 0.0
        compliance = rerouting.SlaCompliance()
        if lane.max_path_ms is not None:
            compliance = rerouting.sla_compliance(rtts.aged(now), lane.max_path_ms)
        return quality._replace(
            loss=loss, residual_loss=residual, rate_mbps=rate_mbps, compliance=compliance
        )

    def _note_totals(self, end: LaneEnd, now: float) -> deque[_Totals]:
        history = self._history.setdefault(end.id, deque())
        while history and now - history[0].at > RoundTrips.SPAN_S:
            history.popleft()
        if not history or now - history[-1].at >= TOTALS_EVERY_S:
            history.append(_Totals(now, end.passed_bytes, _counts(end)))
        return history


def _timed(lane: Lane, rtts: RoundTrips | None, now: float) -> Quality:
    found = (0.0, 0.0) if len(lane.path) == 1 else rtts.percentiles(now) if rtts else None
    return (
        Quality(lane.last_mile_ms + found[0], lane.last_mile_ms + found[1]) if found else Quality()
    )


def _counts(end: LaneEnd) -> DatagramCounts:
    if "udp" not in end.service.transports:
        return DatagramCounts()
    return end.deduplicator.counts.plus(end.far_counts)


def _rate_mbps(history: deque[_Totals], end: LaneEnd, now: float) -> float:
    then = next(totals for totals in history if now - totals.at <= RATE_SPAN_S)
    if then.at == now:
        return 0.0
    return (end.passed_bytes - then.passed_bytes) / (now - then.at) / BYTES_PER_S_IN_MBPS
