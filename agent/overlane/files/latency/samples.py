"""Latency measurements as a file lists them, and the one value that each pair of places gets."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from unicodedata import normalize

from overlane.files.tables import parse_number

MAX_CELL_MS = 1e9  # in a file, anything larger is a timestamp or an id, in the wrong column
MAX_NAME_LENGTH = 200
MS_PER_UNIT = {"ms": 1.0, "msec": 1.0, "s": 1e3, "sec": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3}
NO_ANSWER = frozenset({"inf", "+inf", "-inf", ".inf", "-.inf", "infinity", "∞", ".nan", "timeout"})


@dataclass(frozen=True)
class Latency:
    """The round trips and losses between places that a latency file gives."""

    rtt_ms: Mapping[str, Mapping[str, float]]  # symmetric; every place is a key
    loss: Mapping[tuple[str, str], float] = field(default_factory=dict)  # one-way
    warnings: tuple[str, ...] = ()

    def without_cut_links(self) -> "Latency":
        """No round trip completes over a link that is cut in either direction."""
        cut = {ends for pair, loss in self.loss.items() if loss == 1 for ends in (pair, pair[::-1])}
        if not cut:
            return self
        rows = self.rtt_ms.items()
        whole = {a: {b: ms for b, ms in row.items() if (a, b) not in cut} for a, row in rows}
        return replace(self, rtt_ms=whole)


class Samples:
    """Collects a file's measurements. A bad one raises ValueError, and the reader adds the line."""

    def __init__(self, source: str | Path, unit: str | None, most_ms: float = MAX_CELL_MS) -> None:
        self.source = source
        self._most_ms = most_ms
        self.unit = unit  # of values that name none; None if nobody said
        self.warnings: list[str] = []
        self._rtts_ms: dict[str, dict[str, float]] = {}
        self._repeats: dict[tuple[str, str], list[float]] = {}
        self._losses: dict[tuple[str, str], list[float]] = defaultdict(list)

    def add_place(self, name: str) -> str:
        """The name, tidied, as it is known from here on."""
        if name not in self._rtts_ms:
            name = normalize("NFC", name.strip() if name.isprintable() else " ".join(name.split()))
            if not name.isprintable() or not 0 < len(name) <= MAX_NAME_LENGTH:
                raise ValueError(f"expected the name of a place, got {name!r:.60}")
            self._rtts_ms.setdefault(name, {})
        return name

    def add_rtt(self, a: str, b: str, value: object, decimal_mark: str | None = None) -> None:
        rtt_ms = None if a == b else self._in_ms(value, decimal_mark)
        if rtt_ms is None or not 0 < rtt_ms < math.inf:
            return
        if rtt_ms > self._most_ms:
            raise ValueError(f"{value!s:.60} is too large for a round trip")
        row = self._rtts_ms[a]
        if b in row:
            self._repeats.setdefault((a, b), [row[b]]).append(rtt_ms)
        row[b] = rtt_ms

    def add_loss(self, a: str, b: str, loss: float | None) -> None:
        if loss is None or a == b:
            return
        if not 0 <= loss <= 1:
            raise ValueError(f"expected a loss from 0 to 1, or a percentage with %, got {loss:g}")
        self._losses[a, b].append(loss)

    def combined(self) -> Latency:
        """Repeats give their median, and the two directions their mean."""
        one_way = self._rtts_ms
        for (a, b), repeats in self._repeats.items():
            one_way[a][b] = median(repeats)
        both: dict[str, dict[str, float]] = {place: {} for place in one_way}
        for a, row in one_way.items():
            for b, rtt_ms in row.items():
                both[a][b] = both[b][a] = (rtt_ms + one_way[b].get(a, rtt_ms)) / 2
        losses = {pair: loss for pair, each in self._losses.items() if (loss := median(each))}
        return Latency(both, losses, (*self.warnings, *self._unit_warning(), *self._name_warning()))

    def _in_ms(self, value: object, decimal_mark: str | None) -> float | None:
        scale = MS_PER_UNIT[self.unit or "ms"]
        if isinstance(value, str):
            if decimal_mark in (".", None) and value.replace(".", "", 1).isdecimal():
                return float(value) * scale  # nearly every cell of a large matrix
            if value.lower() in NO_ANSWER:
                return None
            if not value[-1:].isalpha():
                number = parse_number(value, None, decimal_mark)
                return None if number is None else number * scale
            return parse_number(value, MS_PER_UNIT, decimal_mark)
        if isinstance(value, bool) or not isinstance(value, int | float | None):
            raise ValueError(f"expected a number, got {value!r:.60}")
        if isinstance(value, int):
            value = max(0, min(value, 2**63))  # a float cannot hold every integer
        return None if value is None else value * scale

    def _name_warning(self) -> list[str]:
        seen: dict[str, str] = {}
        for name in self._rtts_ms:
            alike = "".join(normalize("NFKC", name).casefold().split()).rstrip(".")
            if (first := seen.setdefault(alike, name)) != name:
                return [f"{self.source}: {first!r} and {name!r} are taken to be different places"]
        return []

    def _unit_warning(self) -> list[str]:
        values = [value for row in self._rtts_ms.values() for value in row.values()]
        if self.unit or sum(value < 1 for value in values) * 2 <= len(values) or max(values) > 100:
            return []
        return [
            f"{self.source}: the median round trip is {median(values):.3g} ms, which looks like "
            "seconds; in a problem, say which with `latency: {file: PATH, unit: s}` or `unit: ms`"
        ]
