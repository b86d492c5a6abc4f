"""Round-trip times between places, from the four forms in which people publish them."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, median
from typing import Annotated, NamedTuple

from pydantic import PlainSerializer, PlainValidator, ValidationInfo, WithJsonSchema

from overlane.errors import InputError
from overlane.model.files import parse_document, read_text

_COLUMNS = {
    "from": ("from", "src", "source", "src_region"),
    "to": ("to", "dst", "destination", "target", "dst_region"),
    "rtt": ("rtt_ms", "rtt", "avg_rtt", "latency_ms", "latency"),
}


@dataclass(frozen=True)
class Latency:
    rtt_ms: Mapping[str, Mapping[str, float]]  # symmetric; every place is a key
    loss: Mapping[tuple[str, str], float] = field(default_factory=dict)  # one-way
    warnings: tuple[str, ...] = ()


class Sample(NamedTuple):
    source: str
    target: str
    rtt_ms: float | None
    loss: float | None = None


def read_latency(path: Path) -> Latency:
    text = read_text(path)
    try:
        if path.suffix in (".json", ".yaml", ".yml"):
            return combine(nested_samples(parse_document(text, path)))
        return combine(_table_samples(text))
    except InputError:
        raise
    except (ValueError, IndexError, AttributeError, TypeError) as error:
        raise InputError(f"{path}: not a latency file: {error}") from None


def nested_samples(rows: Mapping[str, Mapping[str, float | None]]) -> Iterator[Sample]:
    for source, row in rows.items():
        for target, value in row.items():
            if isinstance(value, dict):
                yield from nested_samples({target: value})
            else:
                yield Sample(str(source), str(target), _number(value))


def combine(samples: Iterable[Sample]) -> Latency:
    """Repeats give their median, and the two directions their mean."""
    rtt_ms: dict[str, dict[str, float]] = defaultdict(dict)
    repeats = defaultdict(list)
    loss = {}
    for source, target, value, lost in samples:
        rtt_ms[source], rtt_ms[target]
        if source != target and value is not None and value > 0:
            repeats[source, target].append(value)
        if lost:
            loss[source, target] = lost
    for a, b in repeats:
        directions = [median(repeats[pair]) for pair in ((a, b), (b, a)) if pair in repeats]
        rtt_ms[a][b] = rtt_ms[b][a] = fmean(directions)
    if not rtt_ms:
        raise ValueError("it holds no places")
    return Latency(dict(rtt_ms), loss)


def _number(cell: object) -> float | None:
    return None if cell in (None, "") else float(str(cell))


def _table_samples(text: str) -> Iterator[Sample]:
    lines = [line for line in text.splitlines() if line.strip()]
    head, *body = rows = list(csv.reader(lines, delimiter="\t" if "\t" in lines[0] else ","))
    found = [next((head.index(n) for n in names if n in head), -1) for names in _COLUMNS.values()]
    if min(found) >= 0:
        for row in body:
            loss = _number(row[head.index("loss")]) if "loss" in head else None
            yield Sample(row[found[0]], row[found[1]], _number(row[found[2]]), loss)
    elif head[0].replace(".", "").isdigit():
        for i, row in enumerate(rows):
            yield from (Sample(f"n{i}", f"n{j}", _number(c)) for j, c in enumerate(row) if c)
    else:
        for label, *cells in body:
            for target, cell in zip(head[1:], cells, strict=False):
                if target:
                    yield Sample(label, target, _number(cell))


def _latency_of(value: object, info: ValidationInfo) -> Latency:
    folder = (info.context or {}).get("folder") or Path()
    if isinstance(value, Latency):
        return value
    if isinstance(value, str | Path):
        return read_latency(folder / value)
    if not isinstance(value, dict):
        raise ValueError("expected a path, a nested map, or {file: PATH, unit: s}")
    if isinstance(value.get("file"), str):
        read = read_latency(folder / value["file"])
        scale = 1000 if value.get("unit") == "s" else 1
        rows = {a: {b: v * scale for b, v in row.items()} for a, row in read.rtt_ms.items()}
        return Latency(rows, read.loss)
    places = [Sample(str(place), str(place), None) for place in value]
    return combine([*places, *nested_samples(value)]) if value else Latency({})


LatencyField = Annotated[
    Latency,
    PlainValidator(_latency_of),
    PlainSerializer(lambda latency: latency.rtt_ms),
    WithJsonSchema({"type": ["string", "object"]}),
]
