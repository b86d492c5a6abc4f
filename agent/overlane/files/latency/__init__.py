"""Round-trip times between places, from a nested map, a table in long form or a matrix."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator, ValidationInfo, WithJsonSchema

from overlane.errors import InputError
from overlane.files.documents import parse_document
from overlane.files.latency.samples import Latency, Samples
from overlane.files.latency.sheets import read_sheet
from overlane.files.tables import parse_table
from overlane.files.text import read_text
from overlane.files.validation import LineFinder
from overlane.model.base import FilePath, Model

__all__ = ["Latency", "LatencyField", "read_latency"]

_MOST_INLINE_MS = 1e30  # as for any quantity of a problem, whose units are the writer's choice


class _LatencyFile(Model):
    """A problem's `latency` key when it names a file."""

    file: FilePath
    unit: Literal["ms", "s", "us"] | None = None


class _EntryError(ValueError):
    """A bad entry of a nested map, with the keys by which its line can be found."""

    def __init__(self, keys: list[str], cause: object) -> None:
        super().__init__(f"{' to '.join(repr(key)[:60] for key in keys[-2:])}: {cause}")
        self.keys = keys


def read_latency(path: Path, unit: str | None = None) -> Latency:
    """`unit` is that of values that name none: ms unless told."""
    text, samples = read_text(path), Samples(path, unit)
    if path.suffix.lower() in (".json", ".yaml", ".yml") or text.lstrip().startswith("{"):
        document = parse_document(text, path)
        if not isinstance(document, dict):
            raise InputError(f"{path}: expected a nested map, as in `paris: {{london: 8}}`")
        try:
            _read_map(document, samples, [])
        except _EntryError as error:
            line = LineFinder(path, document).line_of(error.keys, "")
            raise InputError(f"{path}: {f'line {line}: ' if line else ''}{error}") from None
    else:
        read_sheet(parse_table(text, path), samples)
    latency = samples.combined()
    if not latency.rtt_ms:
        raise InputError(f"{path}: it names no places")
    return latency


def _read_map(rows: dict[Any, Any], samples: Samples, above: list[str]) -> None:
    if (wrapper := _wrapper(rows)) is not None:
        _read_map(rows[wrapper], samples, [*above, wrapper])
        return
    keys = above
    try:
        for source, row in rows.items():
            keys = [*above, source]
            a = samples.add_place(str(source))
            if not isinstance(row, dict | None):
                raise ValueError("expected round trips by place, as in `paris: {london: 8}`")
            for target, value in (row or {}).items():
                keys = [*above, source, target]
                b = samples.add_place(str(target))
                for repeat in value if isinstance(value, list) else (value,):
                    samples.add_rtt(a, b, repeat)
    except ValueError as error:
        raise _EntryError(keys, error) from None


def _wrapper(rows: dict[Any, Any]) -> Any:
    """The key that holds all the places, as in `{"data": {...}, "updated": "..."}`."""
    found = [key for key, row in rows.items() if _holds_only_maps(row)]
    if len(found) != 1:
        return None
    inside = rows[found[0]]
    places = {*found, *inside, *(place for row in inside.values() for place in row or ())}
    others = (row for key, row in rows.items() if key != found[0] and isinstance(row, dict))
    return None if any(places & row.keys() for row in others) else found[0]


def _holds_only_maps(row: object) -> bool:
    if not isinstance(row, dict) or not all(isinstance(x, dict | None) for x in row.values()):
        return False
    return any(row.values())


def _latency_of(value: object, info: ValidationInfo) -> Latency:
    if isinstance(value, str | Path):
        value = {"file": value}
    if isinstance(value, Latency):
        return value.without_cut_links()
    if not isinstance(value, dict):
        raise ValueError("expected a path, a nested map, or {file: PATH, unit: s}")
    if any(isinstance(value.get(key), str | Path) for key in ("file", "path")) or (
        value and all(isinstance(each, str) for each in value.values())
    ):
        named = _LatencyFile.model_validate(value, context=info.context)
        return read_latency(named.file, named.unit).without_cut_links()
    samples = Samples("latency", None, _MOST_INLINE_MS)
    _read_map(value, samples, [])
    return samples.combined()


_SCHEMA = {
    "description": "Round trips in ms: a file's path, a nested map, or {file: PATH, unit: s}.",
    "anyOf": [
        {"type": "string"},
        {
            "type": "object",
            "properties": {"file": {"type": "string"}, "unit": {"enum": ["ms", "s", "us"]}},
            "required": ["file"],
            "additionalProperties": False,
        },
        {"type": "object", "additionalProperties": {"type": ["object", "null"]}},
    ],
}

LatencyField = Annotated[
    Latency,
    PlainValidator(_latency_of),
    PlainSerializer(lambda latency: latency.rtt_ms),
    WithJsonSchema(_SCHEMA),
]
"""A problem's `latency` key."""
