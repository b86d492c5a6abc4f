"""Tables as spreadsheets save them and people type them."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from overlane.errors import InputError
from overlane.model.files import read_text

MAX_CELLS = 10_000_000
LINES_SAMPLED = 50

_BLANKS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "*", "n/a", "n.a.", "na", "#n/a", "nan", "null", "none"}
)
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_QUANTITY = re.compile(r"([+-]?[\d.,][\d.,' ’]*(?:e[+-]?\d+)?) *(.*)", re.IGNORECASE | re.DOTALL)
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-"})


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without empty ones at the end


@dataclass(frozen=True)
class Sheet:
    source: str | Path
    rows: list[Row]  # without empty rows, comments, or a title above the header
    delimiter: str = ","

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.source}: line {line}: {cause}")

    def number(self, cell: str, line: int, units: dict[str, float] | None = None) -> float | None:
        """A cell's value, or None for a blank. `units` maps allowed suffixes to their factors."""
        try:
            return parse_number(cell, units, self.decimal_mark)
        except ValueError as error:
            raise self.error(line, str(error)) from None

    @cached_property
    def decimal_mark(self) -> str | None:
        """What the cells that can be read in only one way show it to be."""
        marks = {_decimal_mark(cell) for row in self.rows for cell in row.cells if "," in cell}
        if "," in marks:
            return ","
        if any(_decimal_mark(cell) == "." for row in self.rows for cell in row.cells):
            return "."
        return None


def read_table(path: Path) -> Sheet:
    return parse_table(read_text(path), path)


def parse_table(text: str, source: str | Path) -> Sheet:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    if text.count(delimiter) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{source}: a table may have at most {MAX_CELLS:,} cells")
    rows = list(_rows(text, delimiter, source))
    if not rows:
        raise InputError(f"{source}: the file is empty")
    return Sheet(source, _without_title(rows), delimiter)


def parse_number(
    cell: str, units: dict[str, float] | None = None, decimal_mark: str | None = None
) -> float | None:
    if _PLAIN.fullmatch(cell) and not (decimal_mark == "," and _GROUPS.fullmatch(cell)):
        value = float(cell)
    elif is_blank(cell):
        return None
    else:
        quantity = _QUANTITY.fullmatch(cell.translate(_SPACES).strip())
        factor = ({"": 1.0} | (units or {})).get(quantity[2].lower()) if quantity else None
        digits = _plain_digits(quantity[1].strip(), decimal_mark) if quantity and factor else ""
        if not factor or not _PLAIN.fullmatch(digits):
            raise ValueError(f"expected a number, got {cell!r:.60}")
        value = float(digits) * factor
    if not math.isfinite(value):
        raise ValueError(f"{cell!r:.60} is too large")
    return value


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in _BLANKS


def _plain_digits(digits: str, decimal_mark: str | None) -> str:
    mark = _decimal_mark(digits) or decimal_mark
    if mark is None and "," in digits and digits.count(",") == 1:
        raise ValueError(
            f"{digits!r} could be {digits.replace(',', '.')} or {digits.replace(',', '')}; "
            "write one of those"
        )
    whole, _, fraction = digits.partition(mark or ".")
    if _GROUPS.fullmatch(whole):
        whole = re.sub(r"[., '’]", "", whole)
    return f"{whole}.{fraction}" if fraction else whole


def _decimal_mark(cell: str) -> str | None:
    """The mark in a number such as 1,5 or 1,234.5; but 1,234 and 1.234 prove nothing."""
    found = re.match(r"[+-]?(?:\d{1,3}(?:[., '’]\d{3})+|\d*)([.,])\d+(?![\d.,])", cell)
    return found[1] if found and not _GROUPS.fullmatch(found[0]) else None


def _delimiter(text: str) -> str:
    """The first that splits most lines. A comma may be a decimal mark, so it comes late."""
    lines = (re.sub(r'"[^"]*"', "x", line) for line in io.StringIO(text))
    sample = list(islice((x for x in lines if x.strip() and x[0] != "#"), LINES_SAMPLED))
    shares = {d: sum(d in line.rstrip() for line in sample) for d in "\t;|,"}
    best = max(shares, key=lambda delimiter: shares[delimiter])
    if shares[best] * 2 < len(sample) and shares[best] < 2:
        return " "
    return next(d for d, share in shares.items() if share >= 0.75 * shares[best])


def _rows(text: str, delimiter: str, source: str | Path) -> Iterator[Row]:
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not re.match(r"#(?!n/a$)", cells[0], re.IGNORECASE):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}: line {line}: {error}; is a quote left open?") from None


def _without_title(rows: list[Row]) -> list[Row]:
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    start = 0
    while len(rows[start].cells) == 1 < usual and not _PLAIN.fullmatch(rows[start].cells[0]):
        start += 1
    return rows[start:]
