"""From libyaml's events to plain values, within limits, and with no key silently overwritten.

PyYAML's own loader is slower, follows aliases without a limit, and reads scalars by YAML 1.1.
Here `NO`, `on`, `12:30` and dates stay text, and a field that wants a boolean reads `no` as one.
Only the model knows whether `007` is a number or a name, so such a number keeps its source text.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import yaml

from overlane.errors import InputError
from overlane.files.text import MAX_NUMBER_LENGTH

MAX_DEPTH = 64  # far below the recursion limit of the code that walks a document
TOO_DEEP = f"lists and maps may be nested at most {MAX_DEPTH} deep"
MAX_ALIASED_VALUES = 2_000_000  # aliases of aliases let a small file expand exponentially

Lines = dict[tuple[int, str | int], int]
"""The line of each entry, by the `id` of its map or list, and its key or index."""

_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = frozenset(_TAG + name for name in ("int", "float", "bool", "null", "map", "seq"))
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_BOOLEANS = {"true": True, "false": False}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
NUMBER = re.compile(
    rf"(?P<whole>[-+]?{_DIGITS})|(?P<hex>0x[0-9a-fA-F]+)"
    rf"|[-+]?(?:{_DIGITS}\.?|(?:{_DIGITS})?\.{_DIGITS})(?:[eE][-+]?[0-9]+)?"
)


@dataclass(slots=True)
class _OpenCollection:
    """A list or map whose end is yet to come."""

    value: Any
    anchor: str | None = None
    size_before: int = 0
    height: int = 1
    key: str | None = None  # waiting for its value
    key_lines: dict[str, int] = field(default_factory=dict)


class ValueBuilder:
    """Builds the value of one YAML file from its events, and notes the lines in `lines`."""

    def __init__(self, source: str | Path, lines: Lines | None) -> None:
        self._source = source
        self._lines = lines
        self._open = [_OpenCollection([])]  # the outermost holds the file's documents
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, height
        self._size = self._aliased = 0

    def build(self, events: Iterator[Any]) -> Any:
        """The plain keys and values of maps, which are most of a large file, take a short cut."""
        scalar: Any = yaml.ScalarEvent
        top, notes_lines = self._open[-1], self._lines is not None
        for event in events:
            if type(event) is not scalar:
                self._structure(event)
                top = self._open[-1]
                continue
            text, key = event.value, top.key
            if event.style or event.tag or event.anchor or (value := _simple(text)) is None:
                self._scalar(event)
            elif key is not None:
                top.value[key], top.key = value, None
                self._size += 1
            elif type(top.value) is dict and text not in top.key_lines and not notes_lines:
                top.key = text
                top.key_lines[text] = event.start_mark.line + 1
                self._size += 1
            else:
                self._scalar(event)
        return next(iter(self._open[0].value), None)

    def _structure(self, event: Any) -> None:
        kind = type(event)
        if kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            self._start({} if kind is yaml.MappingStartEvent else [], event)
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            self._end()
        elif kind is yaml.AliasEvent:
            self._alias(event)

    def _scalar(self, event: Any) -> None:
        text, top = event.value, self._open[-1]
        is_key = top.key is None and type(top.value) is dict
        if event.tag:
            self._check_tag(event)
        plain = event.tag in _PLAIN_TAGS if event.tag else not event.style
        if plain and not text.isascii():
            text = text.strip()  # of no-break spaces
            if len(text) > 1 and text[0] in "“‘„" and text[-1] in "”’“":  # a word processor's
                text, plain = text[1:-1], False
        value = parse_scalar(text) if plain and not is_key else text
        size = 1 + len(text) // 100
        self._size += size
        if event.anchor:
            self._anchors[event.anchor] = value, size, 0
        if not text and top.key and top.key.isdigit() and self._follows_comma(top):
            raise self._error(event, f"{top.key!r} has no value; for decimals write 1.5, not 1,5")
        self._add(value, event)

    def _follows_comma(self, top: _OpenCollection) -> bool:
        """In `{cpu: 1,5}` the 5 is a key of its own, on the line of a whole number."""
        if not top.value:
            return False
        key, value = next(reversed(top.value.items()))
        return isinstance(value, int) and top.key_lines[key] == top.key_lines[top.key or ""]

    def _start(self, value: Any, event: Any) -> None:
        if len(self._open) > MAX_DEPTH:
            raise self._error(event, TOO_DEEP)
        self._check_tag(event)
        self._add(value, event)
        self._anchors.pop(event.anchor, None)
        self._open.append(_OpenCollection(value, event.anchor, self._size))
        self._size += 1

    def _end(self) -> None:
        done = self._open.pop()
        if "<<" in done.key_lines:
            self._merge(done)
        if done.anchor:
            self._anchors[done.anchor] = done.value, self._size - done.size_before, done.height
        self._open[-1].height = max(self._open[-1].height, done.height + 1)

    def _merge(self, done: _OpenCollection) -> None:
        given = done.value.pop("<<")
        for defaults in given if isinstance(given, list) else [given]:
            if not isinstance(defaults, dict):
                line = done.key_lines["<<"]
                raise InputError(f"{self._source}: line {line}: `<<` takes a map or a list of maps")
            for key, value in defaults.items():
                done.value.setdefault(key, value)

    def _alias(self, event: Any) -> None:
        if event.anchor not in self._anchors:
            raise self._error(event, f"the alias *{event.anchor} names nothing complete above it")
        value, size, height = self._anchors[event.anchor]
        self._size += size
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise self._error(event, f"aliases may stand for at most {MAX_ALIASED_VALUES:,} values")
        if len(self._open) + height > MAX_DEPTH + 1:
            raise self._error(event, TOO_DEEP)
        self._open[-1].height = max(self._open[-1].height, height + 1)
        self._add(value, event)

    def _add(self, value: Any, event: Any) -> None:
        top = self._open[-1]
        if top.key is not None:
            top.value[top.key], top.key = value, None
        elif type(top.value) is dict:
            self._add_key(value, top, event)
        elif len(self._open) > 1:
            if self._lines is not None:
                self._lines[id(top.value), len(top.value)] = event.start_mark.line + 1
            top.value.append(value)
        elif value is not None:
            if top.value:
                raise self._error(event, "a second document starts here; expected one")
            top.value.append(value)

    def _add_key(self, value: Any, top: _OpenCollection, event: Any) -> None:
        if isinstance(value, dict | list):
            raise self._error(event, "expected a key, got a list or a map")
        top.key = key = str(value)
        if key in top.key_lines:
            cause = f"the key {key!r:.60} is repeated; it is first on line {top.key_lines[key]}"
            raise self._error(event, cause)
        top.key_lines[key] = event.start_mark.line + 1
        if self._lines is not None:
            self._lines[id(top.value), key] = top.key_lines[key]

    def _check_tag(self, event: Any) -> None:
        if event.tag not in _PLAIN_TAGS and event.tag not in (None, _TAG + "str"):
            raise self._error(event, "unknown tag; put text that starts with `!` in quotes")

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._source}: line {event.start_mark.line + 1}: {cause}")


class _NumberWithText:
    """Gives a number's source text to `str`, which is how pydantic makes a string of it."""

    text: str

    def with_text(self, text: str) -> Self:
        self.text = text
        return self

    def __str__(self) -> str:
        return self.text


class _IntWithText(_NumberWithText, int):
    """An integer that Python would write differently, such as `007`."""


class _FloatWithText(_NumberWithText, float):
    """A float that Python would write differently, such as `1.10`."""


def parse_scalar(text: str) -> object:
    if text in _NULLS:
        return None
    found = NUMBER.fullmatch(text) if len(text) <= MAX_NUMBER_LENGTH else None
    if not found:
        return _BOOLEANS.get(text, text)
    if not found.lastgroup:
        return parse_float(text)
    value = int(text, 16 if found.lastgroup == "hex" else 10)
    return value if str(value) == text else _IntWithText(value).with_text(text)


@lru_cache(maxsize=4096)  # names and round figures recur
def _simple(text: str) -> object:
    """A plain scalar's value. None if it is null, long, or may hold a word processor's marks."""
    return parse_scalar(text) if text.isascii() and len(text) < 100 else None


def parse_float(text: str) -> float:
    value = float(text)
    return value if repr(value) == text else _FloatWithText(value).with_text(text)
