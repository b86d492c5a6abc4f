"""Finding the line that a validation error is about. The file is read again, only then."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from overlane.errors import InputError
from overlane.model.text import decode, read_bytes

MAX_SEARCHED_BYTES = 8 * 2**20  # beyond this the line is not worth the wait


class LineFinder:
    def __init__(self, source: str | Path, data: object) -> None:
        self._data: Any = data
        self._written: Any = None
        self._lines: dict[tuple[int, str | int], int] = {}
        if isinstance(source, Path):
            from overlane.model.documents import parse_yaml  # most users of models need no YAML

            with suppress(InputError, OSError):
                if source.is_file() and source.stat().st_size <= MAX_SEARCHED_BYTES:
                    text = decode(read_bytes(source), source)
                    self._written = parse_yaml(text, source, self._lines)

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
