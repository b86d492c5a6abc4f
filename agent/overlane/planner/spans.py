"""Stretches of time with the demand seen in them, and which of them describe the present."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, Self

MAX_STREAMS = 1024  # in one span; further paths are counted as no path
COARSENESS = 0.25  # a span may be this share of its age long
SURPRISE = 7.0  # the log-likelihood ratio at which a rate is taken to have changed
LEAST_RISE = 5  # arrivals
LEAST_FALL, LEAST_FALL_S = 30, 10.0

Stream = tuple[str, tuple[str, ...]]  # a service and a path, which is empty if there was none


@dataclass
class Count:
    admitted: int = 0
    refused: Counter[str] = field(default_factory=Counter)  # by cause
    held_s: float = 0.0  # by all its lanes together
    megabits: float = 0.0  # reserved, in both directions together

    @property
    def arrivals(self) -> int:
        return self.admitted + self.refused.total()

    def add(self, other: "Count") -> None:
        self.admitted += other.admitted
        self.refused.update(other.refused)
        self.held_s += other.held_s
        self.megabits += other.megabits


@dataclass
class Span:
    seconds: float = 0.0  # for which the agent was watching
    counts: dict[Stream, Count] = field(default_factory=dict)

    def of(self, stream: Stream) -> Count:
        if stream not in self.counts and len(self.counts) >= MAX_STREAMS:
            stream = stream[0], ()
        return self.counts.get(stream) or self.counts.setdefault(stream, Count())

    def add(self, other: "Span") -> None:
        self.seconds += other.seconds
        for stream, count in other.counts.items():
            self.of(stream).add(count)

    def plain(self) -> list[Any]:
        counts = self.counts.items()
        rows = [(*key, c.admitted, dict(c.refused), c.held_s, c.megabits) for key, c in counts]
        return [self.seconds, rows]

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> Self:
        counts = {
            (service, tuple(path)): Count(admitted, Counter(refused), held_s, megabits)
            for service, path, admitted, refused, held_s, megabits, *_ in plain[1]
        }
        return cls(plain[0], counts)


def coarsened(spans: Sequence[Span], memory_s: float) -> list[Span]:
    """Newest first. Older spans are joined, so that an hour takes some fifty of them."""
    kept: list[Span] = []
    age_s = 0.0
    for span in spans:
        if age_s >= memory_s:
            break
        if kept and kept[-1].seconds + span.seconds <= COARSENESS * (age_s - kept[-1].seconds):
            kept[-1].add(span)
        else:
            kept.append(span)
        age_s += span.seconds
    return kept


def steady(spans: Sequence[Span], patience_s: float) -> list[Span]:
    """For each service, all that was seen since its rate of arrivals last changed.

    Steady demand is so measured over a long time, which keeps plans still, and a change is
    followed at once. A pause is not taken for a fall until it has lasted `patience_s`.
    """
    by_service: dict[str, list[Span]] = defaultdict(lambda: [Span(x.seconds) for x in spans])
    for place, span in enumerate(spans):
        for stream, count in span.counts.items():
            by_service[stream[0]][place].counts[stream] = count
    found = []
    for own in by_service.values():
        while cut := _change(own, patience_s):
            del own[cut:]
        found.append(total := Span())
        for span in own:
            total.add(span)
    return found


def _change(spans: Sequence[Span], patience_s: float) -> int:
    """How many of the newest spans follow the likeliest change of a Poisson rate, or 0."""
    arrivals = list(accumulate(sum(c.arrivals for c in x.counts.values()) for x in spans))
    seconds = list(accumulate(span.seconds for span in spans))
    best, cut = SURPRISE, 0
    for place, (n, s) in enumerate(zip(arrivals[:-1], seconds, strict=False), 1):
        before_n, before_s = arrivals[-1] - n, seconds[-1] - s
        if n * before_s > before_n * s:
            believed = n >= LEAST_RISE
        else:
            believed = s >= patience_s or (n >= LEAST_FALL and s >= LEAST_FALL_S)
        ratio = _fit(n, s) + _fit(before_n, before_s) - _fit(arrivals[-1], seconds[-1])
        if believed and ratio > best:
            best, cut = ratio, place
    return cut


def _fit(arrivals: int, seconds: float) -> float:
    return arrivals * math.log(arrivals / seconds) if arrivals and seconds > 0 else 0.0
