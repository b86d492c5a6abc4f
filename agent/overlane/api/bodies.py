"""Reading the JSON of requests and writing that of answers, in parts that each take little time."""

import asyncio
import gc
import json
import re
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Any

from aiohttp import web
from pydantic_core import from_json, to_json

from overlane.errors import InputError
from overlane.runtime.slices import in_slices

BODY_TIMEOUT_S = 30  # a client that sends its body slowly must not hold a connection for ever
# A part is parsed and validated without a pause, so both its values and its length are limited.
MAX_PART_VALUES = 20_000  # counted by commas and opening brackets outside strings
MAX_PART_CHARACTERS = 400_000  # the largest catalog entry, with every character escaped
ANSWER_PART_BYTES = 256 * 1024  # an answer is copied several times as it is sent

_SPACE = re.compile(r"[ \t\n\r]*")
_DECODER = json.JSONDecoder()


async def read_body(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            return await request.read() or b"{}"
    except TimeoutError:
        raise InputError(f"the request: its body did not arrive in {BODY_TIMEOUT_S} s") from None


def _count_values(part: bytes) -> int:
    """Exact up to the limit, since a value and its key have four quotes at most."""
    unescaped = part.replace(rb"\\", b"").replace(rb"\"", b"")
    outside_strings = b"".join(unescaped.split(b'"', 4 * MAX_PART_VALUES)[::2])
    return sum(map(outside_strings.count, b",[{"))


def load_json(part: bytes) -> Any:
    if len(part) > MAX_PART_VALUES and _count_values(part) > MAX_PART_VALUES:
        raise InputError(f"the request: expected at most {MAX_PART_VALUES} values in one object")
    try:
        return from_json(part)
    except ValueError as error:
        raise InputError(f"the request: expected JSON: {error}") from None


async def json_list(items: Iterable[object]) -> web.Response:
    """An answer that may be long. A lazy iterable is worked through in time slices too."""
    parts = [to_json(item, inf_nan_mode="null") async for item in in_slices(items)]
    return long_answer(b"[%b]" % b",".join(parts), "application/json")


def long_answer(body: bytes | bytearray, content_type: str) -> web.Response:
    """Sends it in parts, since 10 MB at once would take most of 100 ms."""

    async def parts() -> AsyncIterator[bytes]:
        async for start in in_slices(range(0, len(body), ANSWER_PART_BYTES)):
            yield bytes(body[start : start + ANSWER_PART_BYTES])

    headers = {"Content-Type": content_type, "Content-Length": str(len(body))}
    return web.Response(body=parts() if len(body) > ANSWER_PART_BYTES else body, headers=headers)


class ObjectReader:
    """Reads a large JSON object one part at a time. A part is a value, or an item of a list."""

    def __init__(self, body: bytes) -> None:
        try:
            self._text = body.decode()
        except UnicodeDecodeError as error:
            raise InputError(f"the request: expected JSON: {error}") from None
        self._at = 0
        self._window, self._window_at = "", 0  # all that the decoder is shown of the text

    def members(self) -> Iterator[tuple[str, Any]]:
        """A list comes as an iterator, which must be used up before the next member is read."""
        if not self._take("{"):
            self._part()
            raise InputError("the request: expected keys and values")
        for _ in self._until("}"):
            if not isinstance(key := self._part(), str) or not self._take(":"):
                raise self._error("expected a key and a colon")
            yield key, (self._part() for _ in self._until("]")) if self._take("[") else self._part()
        self._skip_space()
        if self._at < len(self._text):
            raise self._error("trailing characters")

    def _until(self, closing: str) -> Iterator[None]:
        if not self._take(closing):
            yield
            while not self._take(closing):
                if not self._take(","):
                    raise self._error(f"expected `,` or `{closing}`")
                yield

    def _part(self) -> Any:
        self._skip_space()
        try:
            end = self._end_in_window()
        except (ValueError, RecursionError):
            self._window_at = self._at
            self._window = self._text[self._at : self._at + MAX_PART_CHARACTERS]
            try:
                end = self._end_in_window()
            except (ValueError, RecursionError) as error:
                why = getattr(error, "msg", "a value is too deep or too long").lower()
                if self._window_is_cut():
                    why += f", or an object has over {MAX_PART_CHARACTERS} characters,"
                self._at += getattr(error, "pos", 0)
                raise self._error(why) from None
        start, self._at = self._at, end
        return load_json(self._text[start:end].encode())  # as strictly as any other request

    def _end_in_window(self) -> int:
        gc.disable()  # a window can hold 130,000 lists, which are dropped at once
        try:
            end = _DECODER.raw_decode(self._window, self._at - self._window_at)[1]
        finally:
            gc.enable()
        if end == len(self._window) and self._window_is_cut():
            raise ValueError  # a number may go on beyond it
        return self._window_at + end

    def _window_is_cut(self) -> bool:
        return self._window_at + len(self._window) < len(self._text)

    def _take(self, mark: str) -> bool:
        self._skip_space()
        found = self._text.startswith(mark, self._at)
        self._at += found
        return found

    def _skip_space(self) -> None:
        if space := _SPACE.match(self._text, self._at):
            self._at = space.end()

    def _error(self, why: str) -> InputError:
        line = self._text.count("\n", 0, self._at) + 1
        column = self._at - self._text.rfind("\n", 0, self._at)
        return InputError(f"the request: expected JSON: {why} at line {line} column {column}")
