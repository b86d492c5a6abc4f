"""YAML and JSON as plain values, within limits, and with no key silently overwritten.

Values are built from libyaml's events. PyYAML's own loader is slower, recurses without a limit,
and reads scalars by YAML 1.1.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from overlane.errors import InputError
from overlane.model.scalars import decimal, scalar
from overlane.model.text import line_at

MAX_DEPTH = 64
MAX_ALIASED_VALUES = 2_000_000

Lines = dict[tuple[int, str | int], int]
"""The line of each entry, by the `id` of its map or list, and its key or index."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"lists and maps may be nested at most {MAX_DEPTH} deep"
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = frozenset(_TAG + name for name in ("int", "float", "bool", "null", "map", "seq"))


def parse_document(text: str, source: str | Path) -> Any:
    if not text.lstrip().startswith(("{", "[")):
        return parse_yaml(text, source)
    try:
        return _parse_json(text)
    except json.JSONDecodeError as error:
        fault = f"line {error.lineno}: {error.msg[0].lower()}{error.msg[1:].removesuffix(' at')}"
    except (ValueError, RecursionError) as error:
        parse_yaml(text, source)  # finds the same fault, and knows its line
        raise InputError(f"{source}: {error}") from None
    try:
        return parse_yaml(text, source)
    except InputError:
        if str(source).lower().endswith(".json"):
            raise InputError(f"{source}: {fault}") from None
        raise


def parse_yaml(text: str, source: str | Path, lines: Lines | None = None) -> Any:
    text = _with_plain_indents(text)
    try:
        return _Builder(source, lines).build(yaml.parse(text, _LOADER))
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{source}: {_syntax_fault(error, text)}") from None
    except (yaml.YAMLError, UnicodeError):
        found = re.search(r"[^\t\n\r -~\x85\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]", text)
        where = f"line {line_at(text, found.start())}: {found[0]!r} is " if found else ""
        raise InputError(f"{source}: {where}a character that YAML does not allow") from None


def _parse_json(text: str) -> Any:
    document = json.loads(text, object_pairs_hook=_without_repeats, parse_float=decimal)
    level = [document]
    for _ in range(MAX_DEPTH):
        inside = (each.values() if type(each) is dict else each for each in level)
        level = [x for values in inside for x in values if type(x) in (dict, list)]
    if level:
        raise ValueError(_TOO_DEEP)
    if re.search(r"\\u[dD][89a-fA-F]", text):
        json.dumps(document, ensure_ascii=False).encode()  # refuses half of a surrogate pair
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        key = next(key for key, first in zip(keys, [*entries, None], strict=False) if key != first)
        raise ValueError(f"the key {key!r:.60} is repeated")
    return entries


def _with_plain_indents(text: str) -> str:
    """Text pasted from a page has no-break spaces. Tabs are clear if nothing else indents."""
    if "\xa0" in text:
        gaps = r"(?m)^[ \xa0]*(?:-[ \xa0]+)?|:\xa0"
        text = re.sub(gaps, lambda gap: gap[0].replace("\xa0", " "), text)
    if "\t" in text:
        text = re.sub(r"(?m)^[ \t]+(?=#|$)", lambda blank: blank[0].replace("\t", " "), text)
        if not re.search(r"(?m)^ +[^ #\n]", text):
            text = re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), text)
    return text


def _syntax_fault(error: yaml.MarkedYAMLError, text: str) -> str:
    at = min(error.problem_mark.line if error.problem_mark else 0, text.rstrip().count("\n"))
    written = "".join(text.split("\n")[at : at + 1])
    cause = error.problem
    if re.match(r" *-?\t", written):
        cause = "a tab among spaces has no clear width; indent with spaces"
    elif "nesting depth" in str(cause):  # libyaml looks ahead, and may notice first
        cause = _TOO_DEEP
    elif "unknown escape" in str(cause) or "hexdecimal" in str(cause):
        cause = "a backslash in double quotes starts an escape; use single quotes"
    elif error.context_mark and error.context_mark.line != at:
        cause = f"{cause}, {error.context} from line {error.context_mark.line + 1}"
    return f"line {at + 1}: {cause}"


@dataclass(slots=True)
class _Open:
    """A list or map whose end is yet to come."""

    value: Any
    anchor: str | None = None
    size_before: int = 0
    height: int = 1
    key: str | None = None  # waiting for its value
    key_lines: dict[str, int] = field(default_factory=dict)


class _Builder:
    def __init__(self, source: str | Path, lines: Lines | None) -> None:
        self._source = source
        self._lines = lines
        self._open = [_Open([])]  # the outermost holds the file's documents
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, height
        self._size = self._aliased = 0

    def build(self, events: Iterator[Any]) -> Any:
        for event in events:
            kind = type(event)
            if kind is yaml.ScalarEvent:
                self._scalar(event)
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                self._start({} if kind is yaml.MappingStartEvent else [], event)
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                self._end()
            elif kind is yaml.AliasEvent:
                self._alias(event)
        return next(iter(self._open[0].value), None)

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
        value = scalar(text) if plain and not is_key else text
        size = 1 + len(text) // 100
        self._size += size
        if event.anchor:
            self._anchors[event.anchor] = value, size, 0
        if not text and top.key and top.key.isdigit() and self._follows_comma(top):
            raise self._error(event, f"{top.key!r} has no value; for decimals write 1.5, not 1,5")
        self._add(value, event)

    def _follows_comma(self, top: _Open) -> bool:
        """In `{cpu: 1,5}` the 5 is a key of its own, on the line of a whole number."""
        if not top.value:
            return False
        key, value = next(reversed(top.value.items()))
        return isinstance(value, int) and top.key_lines[key] == top.key_lines[top.key or ""]

    def _start(self, value: Any, event: Any) -> None:
        if len(self._open) > MAX_DEPTH:
            raise self._error(event, _TOO_DEEP)
        self._check_tag(event)
        self._add(value, event)
        self._anchors.pop(event.anchor, None)
        self._open.append(_Open(value, event.anchor, self._size))
        self._size += 1

    def _end(self) -> None:
        done = self._open.pop()
        if "<<" in done.key_lines:
            self._merge(done)
        if done.anchor:
            self._anchors[done.anchor] = done.value, self._size - done.size_before, done.height
        self._open[-1].height = max(self._open[-1].height, done.height + 1)

    def _merge(self, done: _Open) -> None:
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
            raise self._error(event, _TOO_DEEP)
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

    def _add_key(self, value: Any, top: _Open, event: Any) -> None:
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
