"""Opens latency files, tells their formats apart, and combines them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, model_validator

from overlane.errors import InputError
from overlane.files.documents import parse_document
from overlane.files.latency.maps import EntryError, read_map
from overlane.files.latency.pings import is_ping_output, read_pings
from overlane.files.latency.samples import NO_SOURCE, Latency, Samples
from overlane.files.latency.sheets import read_sheet
from overlane.files.latency.topology import read_topology, topology_format
from overlane.files.table_files import read_table, text_grids
from overlane.files.tables import Grid, Sheet
from overlane.files.text import decode, read_bytes
from overlane.files.validation import LineFinder, parse
from overlane.files.workbooks import is_workbook, workbook_grids
from overlane.model.base import FilePath, Model, Name, Text


class LatencyFile(Model):
    """A latency file, with what it does not say itself."""

    file: FilePath
    unit: Literal["ms", "s", "us", "ns"] | None = None
    """Of the values that name none."""
    sheet: Text | None = None
    """Of a workbook that has several."""
    source: Name | None = Field(None, alias="from")
    """The place where ping or fping ran."""
    to: Name | None = None
    """The place that it probed, if not the name or address in the file."""

    @model_validator(mode="before")
    @classmethod
    def _from_a_path(cls, given: Any) -> Any:
        return {"file": given} if isinstance(given, str | Path) else given


class _LatencyFiles(Model):
    """A list of them, under the name that errors give it."""

    files: tuple[LatencyFile, ...] = Field(min_length=1)


def names_files(value: object) -> bool:
    """Whether a `latency` is a path, `{file: PATH}` or a list of those, and not a nested map."""
    if isinstance(value, list):
        return bool(value) and all(names_files(x) and not isinstance(x, list) for x in value)
    if not isinstance(value, dict):
        return isinstance(value, str | Path)
    if any(isinstance(value.get(key), str | Path) for key in ("file", "path")):
        return True
    return bool(value) and all(isinstance(each, str) for each in value.values())


def read_latency(path: Path) -> Latency:
    return read_files([LatencyFile.model_construct(file=path)])


def read_files(files: Sequence[LatencyFile]) -> Latency:
    parts = [samples for file in files for samples in _read(file, may_list=True)]
    source = ", ".join(str(file.file) for file in files)
    whole = parts[0]
    if len(parts) > 1:
        whole = Samples(source, "ms")
        for part in sorted(parts, key=lambda part: part.estimated):
            whole.add_all(part)
    latency = whole.combined()
    if not latency.rtt_ms:
        raise InputError(f"{source}: it names no places")
    return replace(latency, source=source)


def needs_numpy(path: Path) -> bool:
    """Whether reading it may import numpy, as the libraries for workbooks and topologies do."""
    if is_workbook(data := read_bytes(path)):
        return True
    text = decode(data, path)
    lists_files = _is_document(text, path) and _lists_files(parse_document(text, path))
    return lists_files or topology_format(text, path) is not None


def _is_document(text: str, path: Path) -> bool:
    return path.suffix.lower() in (".json", ".yaml", ".yml") or text.lstrip().startswith("{")


def _lists_files(document: object) -> bool:
    is_map = isinstance(document, dict) and isinstance(document.get("file"), str)
    return (is_map or isinstance(document, list)) and names_files(document)


def _read(file: LatencyFile, *, may_list: bool) -> list[Samples]:
    path, samples = file.file, Samples(file.file, file.unit)
    if is_workbook(data := read_bytes(path)):
        return [_read_table(workbook_grids(data, path), file)]
    text = decode(data, path)
    if topology_format(text, path):
        _refuse_keys(file, "a topology", "sheet", "source", "to")
        read_topology(text, path, samples)
    elif not _is_document(text, path) and is_ping_output(text):
        if not file.source:
            raise InputError(f"{path}: this is the output of ping or fping, and {NO_SOURCE}")
        _refuse_keys(file, "the output of ping", "sheet")
        read_pings(text, samples, file.source, file.to)
    elif _is_document(text, path):
        _refuse_keys(file, "YAML or JSON", "sheet", "source", "to")
        document = parse_document(text, path)
        if may_list and _lists_files(document):
            entries = document if isinstance(document, list) else [document]
            listed = parse(_LatencyFiles, {"files": entries}, path).files
            return [part for each in listed for part in _read(each, may_list=False)]
        _read_document(document, path, samples)
    else:
        return [_read_table(text_grids(text, path), file)]
    return [samples]


def _refuse_keys(file: LatencyFile, what: str, *keys: str) -> None:
    for key in keys:
        if getattr(file, key) is not None:
            written = LatencyFile.model_fields[key].alias or key
            raise InputError(f"{file.file}: `{written}` has no effect on {what}")


def _read_table(grids: list[Grid], file: LatencyFile) -> Samples:
    def read(sheet: Sheet) -> Samples:
        samples = Samples(file.file, file.unit)
        read_sheet(sheet, samples, file.source)
        return samples

    _refuse_keys(file, "a table", "to")
    return read_table(grids, file.file, read, file.sheet, ("latency", "latencies", "rtt"))


def _read_document(document: object, path: Path, samples: Samples) -> None:
    if not isinstance(document, dict):
        raise InputError(f"{path}: expected a nested map, as in `paris: {{london: 8}}`")
    try:
        read_map(document, samples, [])
    except EntryError as error:
        line = LineFinder(path, document).line_of(error.keys, "")
        raise InputError(f"{path}: {f'line {line}: ' if line else ''}{error}") from None
