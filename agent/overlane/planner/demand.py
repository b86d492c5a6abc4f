"""Demand counted over intervals of time, and the detection of a change in its rate."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Self

from overlane.runtime.slices import in_slices

MAX_KEYS = 1024  # bounds an interval's memory; further paths are counted as no path
MAX_LENGTH = 0.25  # of an interval, as a share of its age; longer ones date a change less exactly
MIN_LOG_RATIO = 7.0  # a change of rate must be e^7, or about 1,000, times as likely as none
# The least evidence of a change. A fall needs more, as acting on a false one refuses lanes.
MIN_RISE_ARRIVALS, MIN_FALL_ARRIVALS, MIN_FALL_S = 5, 30, 10.0

DemandKey = tuple[str, tuple[str, ...]]  # a service and a path, which is empty if there was none


@dataclass(slots=True)
class Totals:
    """Counts the arrivals and holding time of one service's lanes on one path, in one interval."""

    admitted: int = 0
    refused: Counter[str] = field(default_factory=Counter)  # by cause
    held_s: float = 0.0  # by all its lanes together
    megabits: float = 0.0  # reserved, in both directions together

    @property
    def arrivals(self) -> int:
        return self.admitted + self.refused.total()

    def add(self, other: "Totals") -> None:
        self.admitted += other.admitted
        if other.refused:
            self.refused.update(other.refused)
        self.held_s += other.held_s
        self.megabits += other.megabits


@dataclass
class Interval:
    """Holds the demand that one ingress saw in one stretch of time."""

    seconds: float = 0.0  # for which the agent was running
    counts: dict[DemandKey, Totals] = field(default_factory=dict)

    def counts_for(self, key: DemandKey) -> Totals:
        if key not in self.counts and len(self.counts) >= MAX_KEYS:
            key = key[0], ()
        return self.counts.get(key) or self.counts.setdefault(key, Totals())

    def add(self, other: "Interval") -> None:
        self.seconds += other.seconds
        for key, count in other.counts.items():
            self.counts_for(key).add(count)

    def to_plain(self) -> list[Any]:
        counts = self.counts.items()
        rows = [(*key, c.admitted, dict(c.refused), c.held_s, c.megabits) for key, c in counts]
        return [self.seconds, rows]

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> Self:
        counts = {
            (service, tuple(path)): Totals(admitted, Counter(refused), held_s, megabits)
            for service, path, admitted, refused, held_s, megabits, *_ in plain[1]
        }
        return cls(plain[0], counts)


async def downsample(intervals: Sequence[Interval], memory_s: float) -> list[Interval]:
    """Newest first. Older intervals are merged, so that an hour takes some fifty of them."""
    kept: list[Interval] = []
    age_s = 0.0
    async for interval in in_slices(intervals):
        if age_s >= memory_s:
            break
        if kept and kept[-1].seconds + interval.seconds <= MAX_LENGTH * (age_s - kept[-1].seconds):
            kept[-1].add(interval)
        else:
            kept.append(interval)
        age_s += interval.seconds
    return kept


async def since_last_change(intervals: Sequence[Interval], min_pause_s: float) -> list[Interval]:
    """For each service, all that was seen since its rate of arrivals last changed.

    Steady demand is so measured over a long time, which keeps plans stable, and a change is
    followed at once. A pause is not taken for a fall until it has lasted `min_pause_s`.
    """
    keys = defaultdict[str, dict[DemandKey, None]](dict)  # by service
    async for interval in in_slices(intervals):
        for key in interval.counts:
            keys[key[0]][key] = None
    found = []
    async for own_keys in in_slices(keys.values()):
        own = [
            Interval(x.seconds, {key: x.counts[key] for key in own_keys if key in x.counts})
            for x in intervals
        ]
        while cut := _change_point(own, min_pause_s):
            del own[cut:]
        found.append(total := Interval())
        for interval in own:
            total.add(interval)
    return found


def _change_point(intervals: Sequence[Interval], min_pause_s: float) -> int:
    """How many of the newest intervals follow the likeliest change of a Poisson rate, or 0."""
    arrivals = list(accumulate(sum(c.arrivals for c in x.counts.values()) for x in intervals))
    seconds = list(accumulate(interval.seconds for interval in intervals))
    unchanged = _log_likelihood(arrivals[-1], seconds[-1])
    best, cut = MIN_LOG_RATIO, 0
    for index, (n, s) in enumerate(zip(arrivals[:-1], seconds, strict=False), 1):
        before_n, before_s = arrivals[-1] - n, seconds[-1] - s
        if n * before_s > before_n * s:
            credible = n >= MIN_RISE_ARRIVALS
        else:
            credible = s >= min_pause_s or (n >= MIN_FALL_ARRIVALS and s >= MIN_FALL_S)
        ratio = _log_likelihood(n, s) + _log_likelihood(before_n, before_s) - unchanged
        if credible and ratio > best:
            best, cut = ratio, index
    return cut


def _log_likelihood(arrivals: int, seconds: float) -> float:
    return arrivals * math.log(arrivals / seconds) if arrivals and seconds > 0 else 0.0
