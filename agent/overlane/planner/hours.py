"""One hour of an ingress's history: its totals, and its arrivals in each twelfth of it."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from overlane.planner.demand import Interval

SLOTS = 12  # of five minutes, the usual period of a plan; more would each hold too few arrivals
_PACKED = struct.Struct(f"<{SLOTS}f")


@dataclass
class Hour(Interval):
    """Its totals are by service alone, with no path."""

    slot_s: list[float] = field(default_factory=lambda: [0.0] * SLOTS)  # for which the agent ran
    arrivals: dict[str, list[float]] = field(default_factory=dict)  # by service and slot

    def spread(self, seconds: float, arrivals: dict[str, int], start: float, end: float) -> None:
        """Shares out what was seen between two points of the hour, which run from 0 to 1."""
        for slot, share in _overlaps(start * SLOTS, end * SLOTS):
            self.slot_s[slot] += share * seconds
            for name, count in arrivals.items():
                self.arrivals.setdefault(name, [0.0] * SLOTS)[slot] += share * count

    def to_plain(self) -> list[Any]:
        arrivals = {name: _PACKED.pack(*counts) for name, counts in self.arrivals.items()}
        return [*super().to_plain(), _PACKED.pack(*self.slot_s), arrivals]

    @classmethod
    def from_plain(cls, plain: Sequence[Any]) -> Self:
        hour = super().from_plain(plain)
        if len(plain) > 3:
            hour.slot_s = list(_PACKED.unpack(plain[2]))
            hour.arrivals = {name: list(_PACKED.unpack(x)) for name, x in plain[3].items()}
        else:  # release 1.0 kept only totals
            totals = {name: count.arrivals for (name, _), count in hour.counts.items()}
            hour.spread(hour.seconds, totals, 0, 1)
        return hour


def _overlaps(start: float, end: float) -> list[tuple[int, float]]:
    """Each slot's share of a stretch, which is measured in slots."""
    start, end = (round(min(max(x, 0), SLOTS), 6) for x in (start, end))
    if end <= start:
        return [(min(int(end), SLOTS - 1), 1.0)]
    lengths = ((slot, min(end, slot + 1) - max(start, slot)) for slot in range(int(start), SLOTS))
    return [(slot, length / (end - start)) for slot, length in lengths if length > 0]
