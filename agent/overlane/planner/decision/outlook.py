"""From each ingress's history to the streams that the next period is expected to bring."""

import math
from collections import Counter, defaultdict
from functools import lru_cache, partial

import numpy as np

from overlane.planner.decision.stream import Stream, blocking_limit
from overlane.planner.hours import SLOTS
from overlane.planner.snapshot import HOURS_CACHED, PathDemand, Snapshot, StreamKey, unpack_hour
from overlane.policy import forecast
from overlane.policy.arrays import Floats
from overlane.policy.error_budget import blocking_target
from overlane.policy.forecast import NORMAL, PROBABILITIES, Count, Series

MIN_SLOTS = SLOTS  # of history; with less, the present rate is simply measured
MIN_LANES = 30  # that have ended, before the history's mean holding time is trusted
MIN_HOLDING_TIMES = 30  # in a time whose mean is taken, or a rising load would shorten it
MAX_AHEAD = 12 * SLOTS  # the shape of a day says nothing of a period that is longer
MAX_EXTRAPOLATION = 16  # erlangs for each arrival in a rise, however short the time that it took
BOOT_H = 2 / 60  # a node is woken so long before the period that needs it
# Shares of `min_gain`. Moving demand is followed closely, or leases would lag behind every fall.
STEADY_TOLERANCE, MOVING_TOLERANCE, HEADROOM = 0.5, 0.1, 0.5
_FOR_WANT_OF_CAPACITY = ("lease", "capacity", "standby", "unprofitable")

_ADMITTED, _SHORT, _HELD_S = range(SLOTS, SLOTS + 3)  # the columns after an hour's slots
_NOTHING = np.zeros(SLOTS + 3)


def expected_streams(snapshot: Snapshot) -> list[Stream]:
    """One for each ingress and service that has had any demand."""
    present = defaultdict[StreamKey, list[PathDemand]](list)
    for demand in snapshot.demands:
        present[demand.ingress, demand.service].append(demand)
    open_lanes = Counter((lane.path[0], lane.service) for lane in snapshot.lanes)
    histories = {ingress: _History(snapshot, ingress) for ingress in snapshot.histories}
    keys = {(ingress, name) for ingress, each in histories.items() for name in each.services}
    streams = []
    for ingress, name in sorted(keys.union(present, open_lanes, snapshot.waiting)):
        if ingress in snapshot.nodes and name in snapshot.services:
            history, lanes = histories.get(ingress), open_lanes[ingress, name]
            history = history or _History(snapshot, ingress)
            stream = history.stream(name, present[ingress, name], lanes)
            # Lanes may have outlasted their arrivals. So many are no chance peak of a lower load.
            least = lanes - 3 * math.sqrt(lanes) if stream.erlangs.any() else lanes
            least = max(least, snapshot.waiting.get((ingress, name), 0))
            stream.erlangs = np.maximum(stream.erlangs, least)
            streams.append(stream)
    return streams


@lru_cache(maxsize=HOURS_CACHED)
def _rows(packed: bytes) -> tuple[Floats, dict[str, Floats]]:
    """An hour's seconds by slot, and each service's arrivals by slot, followed by its totals."""
    hour, rows = unpack_hour(packed), {}
    for (name, _), count in hour.counts.items():
        short = sum(count.refused[cause] for cause in _FOR_WANT_OF_CAPACITY)
        slots = hour.arrivals.get(name, [0.0] * SLOTS)
        rows[name] = np.array([*slots, count.admitted, short, count.held_s])
    return np.array(hour.slot_s), rows


class _History:
    """Holds one ingress's hours as arrays, and forecasts each of its services from them."""

    def __init__(self, snapshot: Snapshot, ingress: str) -> None:
        self._snapshot, self._config, self._ingress = snapshot, snapshot.config, ingress
        now_h, packed = snapshot.histories.get(ingress, (0.0, {}))
        self._slot_s = self._config.hour_s / SLOTS
        number, into_hour = divmod(now_h * SLOTS + 1e-6, SLOTS)
        self._slots_left, into_slot = SLOTS - 1 - int(into_hour), into_hour % 1
        spanned = round(into_slot + self._config.every_s / self._slot_s)
        self._ahead = min(max(1, spanned), MAX_AHEAD)
        numbers = range(min(packed, default=int(number)), int(number) + 1)
        unseen: tuple[Floats, dict[str, Floats]] = np.zeros(SLOTS), {}
        hours = [_rows(packed[n]) if n in packed else unseen for n in numbers] or [unseen]
        self._seconds = np.concatenate([seconds for seconds, _ in hours])
        self._hours = [rows for _, rows in hours]
        self.services = set().union(*self._hours)

    def stream(self, name: str, present: list[PathDemand], open_lanes: int) -> Stream:
        service, config = self._snapshot.services[name], self._config
        hours = np.array([rows.get(name, _NOTHING) for rows in self._hours])
        seconds = present[0].seconds if present else config.hour_s
        arrivals = sum(demand.arrivals for demand in present)
        series, holding_s = self._series(hours), _holding_s(hours, open_lanes, config.hour_s)
        limit = blocking_limit(service, config)
        stream = partial(Stream, self._ingress, service, probabilities=PROBABILITIES)

        if series is None or holding_s is None:
            erlangs = sum(demand.erlangs for demand in present)  # low while they are building up
            if holding_s and 2 * holding_s < self._seconds.sum() and arrivals >= MIN_LANES:
                erlangs = arrivals * min(holding_s / seconds, MAX_EXTRAPOLATION)
            holding_s = erlangs * seconds / max(arrivals, 1) or config.every_s
            error = forecast.measured_error(arrivals)
            return stream(
                erlangs * (1 + error * NORMAL),
                holding_h=holding_s / config.hour_s,
                limit=limit,
                tolerance=config.min_gain + error,
                headroom=config.min_gain + error,
            )

        waits = (self._ingress, name) in self._snapshot.waiting
        latest = Count(arrivals, seconds, waits, MAX_EXTRAPOLATION * arrivals / holding_s)
        found = forecast.forecast(series, self._ahead, latest if present else None)
        loads = found.rate * (1 + found.errors) * holding_s
        if limit is not None:
            offered = hours[:, _ADMITTED] + hours[:, _SHORT]
            observed_h = float(series.seconds.sum()) / config.hour_s
            limit = blocking_target(limit, offered, hours[:, _SHORT], observed_h, found)
        noise = forecast.measured_error(float(series.arrivals[-12 * SLOTS :].sum()))
        return stream(
            loads if found.steady else _mean_load(series, loads, holding_s, config.every_s),
            holding_h=holding_s / config.hour_s,
            limit=limit,
            rise=found.rise ** min(1, BOOT_H * config.hour_s / config.every_s),
            tolerance=config.min_gain * (STEADY_TOLERANCE if found.steady else MOVING_TOLERANCE),
            headroom=min(HEADROOM * config.min_gain, noise if found.steady else 1),
            moving=not found.steady,
        )

    def _series(self, hours: Floats) -> Series | None:
        """From the service's first arrival to the present slot, unless that is too short."""
        end = len(self._seconds) - self._slots_left
        arrivals = hours[:, :SLOTS].ravel()[:end]
        first = int((arrivals > 0).argmax())
        seconds = np.where(np.arange(end) >= first, self._seconds[:end], 0)
        if not arrivals[first] or seconds.sum() < (MIN_SLOTS - 0.5) * self._slot_s:
            return None
        first -= first % SLOTS
        return Series(arrivals[first:], seconds[first:], self._slot_s, 24 * SLOTS)


def _holding_s(hours: Floats, open_lanes: int, hour_s: float) -> float | None:
    """The mean of the last day with lanes, unless the last hours' is clearly another."""
    used = hours[hours[:, _HELD_S] > 0]

    def ended(count: int) -> tuple[float, float]:
        """Of so many hours. Unless they are the first, as many were open before them as now."""
        admitted, _, held_s = used[-count:, SLOTS:].sum(axis=0).tolist()
        lanes = admitted - (open_lanes if count >= len(used) else 0)
        return lanes, held_s / max(lanes, 1)

    lanes, usual_s = day if (day := ended(24))[0] >= MIN_LANES else ended(len(used))
    if lanes < MIN_LANES:
        return None
    lanes, lately_s = ended(max(2, math.ceil(MIN_HOLDING_TIMES * usual_s / hour_s)))
    has_changed = lanes >= MIN_LANES and abs(lately_s / usual_s - 1) > 0.1 + 4 / math.sqrt(lanes)
    return lately_s if has_changed else usual_s


def _mean_load(series: Series, loads: Floats, holding_s: float, period_s: float) -> Floats:
    """Over the period. The load follows the rate with a lag, as earlier lanes are still there."""
    seconds = series.seconds[-2 * 24 * SLOTS :]
    ages = (seconds.sum() - np.concatenate(([0], np.cumsum(seconds)))) / holding_s
    surviving = np.diff(np.exp(-ages)) * holding_s / np.maximum(seconds, 1e-9)
    now = float(series.arrivals[-len(seconds) :] @ surviving)
    lag = -math.expm1(-period_s / holding_s) * holding_s / period_s
    if loads @ PROBABILITIES > now + 3 * math.sqrt(now + 1):  # a steep rise refuses most at its end
        lag = math.exp(-period_s / holding_s)
    return loads + lag * (now - loads)
