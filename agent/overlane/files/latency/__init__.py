"""Round-trip times between places: from a nested map, a table, saved pings or a topology."""

from typing import Annotated

from pydantic import PlainSerializer, PlainValidator, TypeAdapter, ValidationInfo, WithJsonSchema

from overlane.files.latency.files import LatencyFile, names_files, read_files, read_latency
from overlane.files.latency.maps import read_map
from overlane.files.latency.samples import Latency, Samples

__all__ = ["Latency", "LatencyField", "read_latency"]

_MOST_INLINE_MS = 1e30  # as for any quantity of a problem, whose units are the writer's choice


def _latency_of(value: object, info: ValidationInfo) -> Latency:
    if isinstance(value, Latency):
        return value.without_cut_links()
    if names_files(value):
        if isinstance(value, list):
            files = TypeAdapter(list[LatencyFile]).validate_python(value, context=info.context)
        else:
            files = [LatencyFile.model_validate(value, context=info.context)]
        return read_files(files).without_cut_links()
    if not isinstance(value, dict):
        raise ValueError("expected a path, a nested map, {file: PATH, unit: s}, or a list of files")
    samples = Samples("latency", None, _MOST_INLINE_MS)
    read_map(value, samples, [])
    return samples.combined()


_NAME = {"type": ["string", "number"]}
_FILE = [
    {"type": "string"},
    {
        "type": "object",
        "properties": {
            "file": {"type": "string"},
            "unit": {"enum": ["ms", "s", "us", "ns"]},
            **dict.fromkeys(("sheet", "from", "source", "to"), _NAME),
        },
        "required": ["file"],
        "additionalProperties": False,
    },
]
_SCHEMA = {
    "description": "Round trips in ms: a nested map, a file's path, "
    "{file: PATH, unit, sheet, from, to}, or a list of files.",
    "anyOf": [
        *_FILE,
        {"type": "array", "items": {"anyOf": _FILE}, "minItems": 1},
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
