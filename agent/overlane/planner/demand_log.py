"""The demand that came to one ingress: nine days by the hour, and the last hour more finely."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import msgpack

from overlane.config import PlanConfig
from overlane.model.catalog import Service
from overlane.planner.demand import DemandKey, Interval, downsample, since_last_change
from overlane.planner.hours import Hour
from overlane.runtime.slices import in_slices

HOURS_KEPT = 9 * 24  # a week, and two days on which to judge forecasts that look back so far


class DemandLog:
    """Counts arrivals, refusals and holding times. It has no clock or I/O, so replays run it too.

    `now` is a steady clock, and `wall_s` the time since 1970.
    """

    def __init__(self, config: PlanConfig, services: Mapping[str, Service], now: float) -> None:
        self.hours: dict[int, Hour] = {}  # by hours since 1970
        self.recent: list[Interval] = []  # newest first
        self.recent_s = min(config.hour_s, max(60, 12 * config.every_s))  # how far back they go
        self.changed: set[int] = set()  # the hours that are yet to be saved
        self.names: set[str] = set()  # of the services that it holds anything about
        self._config = config
        self._services = services
        self._current, self._began_at = Interval(), now
        self._open: Counter[DemandKey] = Counter()
        self._now_h = 0.0
        self._packed: dict[int, bytes] = {}  # a past hour is packed once, not for each plan

    def admitted(self, key: DemandKey, now: float, opening_s: float = 0.0) -> None:
        """The lane held its resources while it opened too."""
        self._current.counts_for(key).admitted += 1
        self.count_open(key, 1, now - opening_s)

    def refused(self, key: DemandKey, cause: str) -> None:
        self._current.counts_for(key).refused[cause] += 1

    def count_open(self, key: DemandKey, change: int, now: float) -> None:
        """Lanes that are open at an interval's end count as open throughout; this corrects it."""
        self._open[key] += change
        self._current.counts_for(key).held_s -= change * (now - self._began_at)

    async def end_interval(self, now: float, wall_s: float) -> None:
        """Adds the current interval to its hour and to the recent ones."""
        interval, hour_s = self._current, self._config.hour_s
        interval.seconds = now - self._began_at
        self._current, self._began_at, self._open = Interval(), now, +self._open
        async for key, lanes in in_slices(list(self._open.items())):
            interval.counts_for(key).held_s += lanes * interval.seconds
        self._now_h = wall_s / hour_s
        number = math.ceil(self._now_h - 1e-9) - 1
        if is_new := number not in self.hours:
            self._begin_hour(number)
        hour, arrivals = self.hours[number], Counter[str]()
        async for (name, _), count in in_slices(interval.counts.items()):
            self.names.add(name)
            if service := self._services.get(name):
                count.megabits = count.held_s * service.relay_need.in_mbps
            hour.counts_for((name, ())).add(count)
            arrivals[name] += count.arrivals
        hour.seconds += interval.seconds
        end = self._now_h - number
        hour.spread(interval.seconds, +arrivals, end - interval.seconds / hour_s, end)
        if interval.counts or is_new:
            self.changed.add(number)
        self._packed.pop(number, None)
        self.recent = await downsample([interval, *self.recent], self.recent_s)

    def _begin_hour(self, number: int) -> None:
        self.changed.add(number - 1)  # with its full length
        for old in [n for n in self.hours if not number - HOURS_KEPT < n <= number + 1]:
            del self.hours[old]
            self._packed.pop(old, None)
        self.hours[number] = Hour()

    async def forget(self, names: set[str]) -> None:
        self.names -= names
        async for interval in in_slices(self.recent):
            interval.counts = {k: x for k, x in interval.counts.items() if k[0] not in names}
        async for number, hour in in_slices(list(self.hours.items())):
            if any(name in names for name, _ in hour.counts):
                hour.counts = {k: x for k, x in hour.counts.items() if k[0] not in names}
                hour.arrivals = {k: x for k, x in hour.arrivals.items() if k not in names}
                self.changed.add(number)
                self._packed.pop(number, None)

    async def report(self) -> dict[str, Any]:
        """Of the intervals that have ended; see `Snapshot.add_report`."""
        async for number in in_slices(self.hours.keys() - self._packed.keys()):
            self._packed[number] = msgpack.packb(self.hours[number].to_plain())
        steady = await since_last_change(self.recent, 2 * self._config.every_s)
        return {
            "steady": [interval.to_plain() async for interval in in_slices(steady)],
            "hour_s": self._config.hour_s,
            "now_h": self._now_h,
            "hours": list(self._packed.items()),
        }
