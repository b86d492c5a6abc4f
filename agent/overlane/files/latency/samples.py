"""Latency measurements as a file lists them, and the one value that each pair of places gets."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
from unicodedata import normalize

from overlane.errors import listed, suggest
from overlane.files.numbers import parse_number
from overlane.files.units import MS_PER_UNIT

MAX_CELL_MS = 1e9  # in a file, anything larger is a timestamp or an id, in the wrong column
MAX_NAME_LENGTH = 200
MAX_USUAL_MS = 3000  # for a file's median; even two satellite hops take less
NO_SOURCE = (
    "the file does not say where it was measured from; name that source with `latency: {file: "
    "PATH, from: NAME}`, or, where only a path fits, give a .yaml file that holds such a map"
)
NO_ANSWER = frozenset({"inf", "+inf", "-inf", ".inf", "-.inf", "infinity", "∞", ".nan", "timeout"})


@dataclass(frozen=True)
class Latency:
    """The round trips and losses between places that a latency file gives."""

    rtt_ms: Mapping[str, Mapping[str, float]]  # symmetric; every place is a key
    loss: Mapping[tuple[str, str], float] = field(default_factory=dict)  # one-way
    warnings: tuple[str, ...] = ()
    source: str | None = field(default=None, compare=False)  # its files; None for an inline map
    left_out: Mapping[str, str] = field(default_factory=dict)  # why a file's name is no place

    def require_any(self, names: Collection[str]) -> None:
        """A file that has none of a problem's names is the wrong file, or was misread."""
        if self.source and names and self.rtt_ms.keys().isdisjoint(names):
            first = next(iter(names))
            raise ValueError(
                f"{self.source} has none of the names {quoted(names)}; its places are "
                f"{quoted(self.rtt_ms)}{self.hint(first, self.rtt_ms)}"
            )

    def require_measured(self, names: Collection[str], what: str) -> None:
        """Refuses a file whose round trips are all of other places than these."""
        measured = [place for place, row in self.rtt_ms.items() if row]
        if self.source and measured and names and set(measured).isdisjoint(names):
            raise ValueError(
                f"{self.source} has no round trip for any {what} ({quoted(names)}); it has them "
                f"for {quoted(measured)}{self.hint(next(iter(names)), measured)}"
            )

    def require(self, name: str, who: str) -> None:
        if name not in self.rtt_ms:
            hint = self.hint(name, self.rtt_ms)
            raise ValueError(f"{who} {name!r}, which is not in latency{hint}")

    def hint(self, name: str, candidates: Collection[str]) -> str:
        """The tail of a message about a name that is no place."""
        return f"; {self.left_out[name]}" if name in self.left_out else suggest(name, candidates)

    def without_cut_links(self) -> "Latency":
        """No round trip completes over a link that is cut in either direction."""
        cut = {ends for pair, loss in self.loss.items() if loss == 1 for ends in (pair, pair[::-1])}
        if not cut:
            return self
        rows = self.rtt_ms.items()
        whole = {a: {b: ms for b, ms in row.items() if (a, b) not in cut} for a, row in rows}
        return replace(self, rtt_ms=whole)


def quoted(names: Collection[str]) -> str:
    """For a message. A misread file's names may repeat, and be as long as its lines."""
    return listed([f"{name!r:.60}" for name in dict.fromkeys(names)])


class Samples:
    """Collects a file's measurements. A bad one raises ValueError, and the reader adds the line."""

    def __init__(self, source: str | Path, unit: str | None, most_ms: float = MAX_CELL_MS) -> None:
        self.source = source
        self._most_ms = most_ms
        self.unit = unit  # as the user gave it, for values that name none
        self.estimated = False
        self.left_out: dict[str, str] = {}
        self._assumed_ms = False  # also under a heading in ms, which is often there by habit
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

    def add_rtt(
        self,
        a: str,
        b: str,
        value: object,
        decimal_mark: str | None = None,
        unit_ms: float | None = None,
    ) -> None:
        """`unit_ms` is the unit that the value's heading names."""
        scale = MS_PER_UNIT[self.unit] if self.unit else unit_ms or 1.0
        rtt_ms = None if a == b else self._in_ms(value, decimal_mark, scale)
        if rtt_ms is None or not 0 < rtt_ms < math.inf:
            return
        if rtt_ms > self._most_ms:
            raise ValueError(f"{value!s:.60} is too large for a round trip")
        if not self._assumed_ms and scale == 1:
            self._assumed_ms = not str(value)[-1].isalpha()
        self._add(a, b, rtt_ms)

    def _add(self, a: str, b: str, rtt_ms: float) -> None:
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

    def add_all(self, other: "Samples") -> None:
        """Takes another file's too. Its estimates only fill the pairs that have no value yet."""
        known = self._rtts_ms
        for place in other._rtts_ms:
            known.setdefault(place, {})
        new = [
            (a, b, rtt_ms)
            for a, b, rtt_ms in other._each()
            if not other.estimated or (b not in known[a] and a not in known[b])
        ]
        for sample in new:
            self._add(*sample)
        for pair, losses in other._losses.items():
            self._losses[pair] += losses
        self.left_out |= other.left_out
        self.warnings += [*other.warnings, *other._unit_warning()]

    def _each(self) -> Iterator[tuple[str, str, float]]:
        for a, row in self._rtts_ms.items():
            for b, last_ms in row.items():
                yield from ((a, b, rtt_ms) for rtt_ms in self._repeats.get((a, b), (last_ms,)))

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
        warnings = (*self.warnings, *self._unit_warning(), *self._name_warning())
        return Latency(both, losses, warnings, left_out=self.left_out)

    def _in_ms(self, value: object, decimal_mark: str | None, scale: float) -> float | None:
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
        if self.unit or not self._assumed_ms:
            return []
        if sum(value < 1 for value in values) * 2 > len(values) and max(values) <= 100:
            looks_like, unit = "seconds", "s"
        elif isinstance(self.source, Path) and median(values) > MAX_USUAL_MS:
            looks_like, unit = "microseconds", "us"
        else:
            return []
        return [
            f"{self.source}: the median round trip is {median(values):.3g} ms, which looks like "
            f"{looks_like}; in a problem, say which with `latency: {{file: PATH, unit: {unit}}}` "
            "or `unit: ms`"
        ]
