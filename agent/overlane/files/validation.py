"""Checks a document against its model, with each error's key and line."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from overlane.errors import InputError
from overlane.files.text import read_text
from overlane.model.base import M

MAX_ERRORS_SHOWN = 10
MAX_SEARCHED_BYTES = 8 * 2**20  # beyond this the line is not worth the wait


def parse(model: type[M], data: object, source: str | Path, within: str = "") -> M:
    """Checks what a user wrote. Relative paths in it are relative to `source`, if a file.

    `within` is its place in a larger document, which errors then name.
    """
    folder = source.parent if isinstance(source, Path) else None
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        finder = LineFinder(source, data)
        faults = []
        for fault in _first_causes(error.errors(include_url=False)):
            line = finder.line_of(fault["loc"], fault["msg"])
            what = _describe(fault, data, within)
            faults.append(f"{source}: {what}{f' (line {line})' if line else ''}")
        raise InputError("\n".join(dict.fromkeys(faults))) from None


def _first_causes(errors: list[ErrorDetails]) -> list[ErrorDetails]:
    """pydantic also calls a list too short when it is only its items that are wrong."""
    shown = errors[:MAX_ERRORS_SHOWN]
    around = {error["loc"][:n] for error in shown for n in range(len(error["loc"]))}
    return [e for e in shown if e["type"] != "too_short" or e["loc"] not in around]


def item_label(item: object, index: int) -> str:
    """How an error names an item of a list: by its name, if it has one."""
    name = item.get("name") if isinstance(item, dict) else None
    return f"[{name if isinstance(name, str) and name.isprintable() else index}]"


def _describe(error: ErrorDetails, data: object, where: str) -> str:
    for step in error["loc"]:
        if isinstance(step, int) and isinstance(data, list) and step < len(data):
            data = data[step]
            where += item_label(data, step)
        else:
            data = data.get(step) if isinstance(data, dict) else None
            where += f".{step}" if str(step).isprintable() else f".{step!r}"
    if error["type"] == "missing":
        what = "this key is required"
    elif error["type"] == "value_error":
        what = error["msg"].removeprefix("Value error, ")
    elif error["type"] in ("model_type", "dict_type"):
        what = "expected keys and values"
    else:
        what = error["msg"].replace("Input should be", "expected").replace("a valid ", "a ")
        what = what[0].lower() + what[1:].replace("a tuple", "a list").replace("a int", "an int")
        what = what.replace(" after validation", "").replace("tuple should", "list should")
        what = what.partition(", unable to ")[0]
        secret = any(word in where for word in ("key", "token", "env"))
        if not secret and isinstance(error["input"], str | int | float):
            what += f", got {error['input']!r:.60}"
    return f"{where.removeprefix('.')}: {what}" if where else what


class LineFinder:
    """Finds the line that an error is about, by reading the file again."""

    def __init__(self, source: str | Path, data: object) -> None:
        self._data: Any = data
        self._written: Any = None
        self._lines: dict[tuple[int, str | int], int] = {}
        if isinstance(source, Path):
            from overlane.files.documents import parse_yaml  # most users of models need no YAML

            with suppress(InputError, OSError):
                if source.is_file() and source.stat().st_size <= MAX_SEARCHED_BYTES:
                    self._written = parse_yaml(read_text(source), source, self._lines)

    def line_of(self, steps: Sequence[str | int], message: str) -> int | None:
        line, written, data = None, self._written, self._data
        for step in steps:
            if (id(written), step) not in self._lines or not _has(data, step):
                return None if _has(data, step) else line
            line, written, data = self._lines[id(written), step], written[step], data[step]
        if not isinstance(written, dict | list):
            return line if str(written) == str(data) else None  # else a flag or variable set it
        # A check of a whole section quotes the key or name at fault.
        for name in reversed(re.findall(r"'([^']+)'", message.partition("; ")[0])):
            if (id(written), name) in self._lines:
                return self._lines[id(written), name]
            found = set(self._mentions(name, written))
            if len(found) == 1 or (found and "did you mean" in message):
                return min(found)
        return line

    def _mentions(self, name: str, within: Any) -> Iterator[int]:
        for key, value in within.items() if isinstance(within, dict) else enumerate(within):
            if name in (key, value) and (id(within), key) in self._lines:
                yield self._lines[id(within), key]
            if isinstance(value, dict | list):
                yield from self._mentions(name, value)


def _has(data: object, step: str | int) -> bool:
    if isinstance(data, list):
        return isinstance(step, int) and step < len(data)
    return isinstance(data, dict) and step in data
