"""From a file's bytes to text, whichever editor or spreadsheet saved it."""

import codecs
import re
from pathlib import Path

from overlane.errors import InputError

MAX_FILE_MIB = 128  # a file is read into memory whole
MAX_NUMBER_LENGTH = 100  # longer text is no number, which bounds the time to match and convert it

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or has a password; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
# What other code pages look like when read as Windows-1252: unassigned bytes, whole words of
# accents, or signs and capitals in the middle of a word.
_SIGN = "[†‡ˆ‰‹›˜ƒ‚¢-¬¯±³¶¸¹¼-¾÷Ÿ]"
_GARBLED = re.compile(
    rf"\ufffd|[À-ÿ]{{4}}|\b[À-ÿ]{{3}}\b|[¡-ÿ]{{5}}|[^\W\d]{_SIGN}|{_SIGN}[^\W\d]"
    r"|[a-z][À-ÞŽŠŒ]|[ÂÃ][^\0-\x7fÀ-ÿ]|[À-ÿ][¡¿]|[¡-¿]{3}"
)


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def read_bytes(path: Path) -> bytes:
    limit = MAX_FILE_MIB * 2**20
    try:
        with path.open("rb") as file:  # a pipe has no size, so the read is bounded too
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r:.100} is not a file's name") from None
    raise InputError(f"{path}: a file may be at most {MAX_FILE_MIB} MiB")


def decode(data: bytes, source: str | Path) -> str:
    """Text with no byte-order mark, whose lines end in a line feed."""
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{source}: expected text, but this is {what}")
    encoding = _unicode_encoding(data)
    try:
        text = _with_line_feeds(data.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"{source}: line {line}: not valid {encoding.upper()}") from None
        text = _decode_cp1252(data, source)
    if "\0" in text:
        line = line_at(text, text.index("\0"))
        raise InputError(f"{source}: line {line}: expected text, got binary data")
    return text.replace("\ufeff", "").removesuffix("\x1a")  # joined files have marks inside


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]  # in UTF-16, half of each ASCII character is zero
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) * 2 > len(high) > low.count(0) * 8:
            return encoding
    return None


def _decode_cp1252(data: bytes, source: str | Path) -> str:
    text = _with_line_feeds(data.decode("cp1252", "replace"))
    if "\0" not in text and (garbled := _GARBLED.search(text)):
        raise InputError(
            f"{source}: line {line_at(text, garbled.start())}: the encoding is neither Unicode "
            "nor Windows-1252, and other code pages cannot be told apart; save the file as UTF-8"
        )
    return text


def _with_line_feeds(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
