"""Tables as spreadsheets save them and people type them."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from overlane.errors import InputError
from overlane.files.text import MAX_NUMBER_LENGTH, read_text

MAX_CELLS = 10_000_000  # a matrix of about 3,000 places; every cell is held in memory
MAX_TITLE_ROWS = 10  # how far down the header is looked for
LINES_SAMPLED = 50  # to guess the delimiter
CHARACTERS_SAMPLED = 1000  # of each of those lines

_BLANKS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "*", "n/a", "n.a.", "na", "#n/a", "nan", "null", "none"}
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_QUANTITY = re.compile(r"([+-]?[\d.,][\d.,' ’]*(?:e[+-]?\d+)?) *(.*)", re.IGNORECASE | re.DOTALL)
_MEASURE = re.compile(
    r"(?!(\d+\.){3})[+−-]?[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?\s*([mµμu]?s(ec)?|%)?", re.IGNORECASE
)
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-"})


class Row(NamedTuple):
    """A row's cells, and its line in the file for error messages."""

    line: int
    cells: list[str]  # trimmed, and without empty ones at the end


@dataclass(frozen=True)
class Sheet:
    """A table as cells of text, which reads numbers by the file's own decimal mark."""

    source: str | Path
    rows: list[Row]  # without empty rows, comments, or a title above the header
    delimiter: str
    widths: Mapping[int, int]  # by line, counting empty cells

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
        """A point, a comma or "mixed", going by the unambiguous cells; None if there are none."""
        commas = {cell for row in self.rows for cell in row.cells if "," in cell}
        points = (cell for row in self.rows for cell in row.cells if "." in cell)
        by_comma = "," in map(_decimal_mark, commas)
        if "." in map(_decimal_mark, points):
            return "mixed" if by_comma else "."
        # Spreadsheets separate by semicolons where the comma is taken by decimals.
        by_delimiter = self.delimiter == ";" and any(map(_THOUSANDS.match, commas))
        return "," if by_comma or by_delimiter else None


def read_table(path: Path) -> Sheet:
    return parse_table(read_text(path), path)


def parse_table(text: str, source: str | Path) -> Sheet:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    if text.count(delimiter) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{source}: a table may have at most {MAX_CELLS:,} cells")
    rows, widths = [], {}
    for line, cells in _records(normalize("NFC", text), delimiter, source):
        width = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells and not _is_comment(cells):
            rows.append(Row(line, cells))
            widths[line] = width
    if not rows:
        raise InputError(f"{source}: the file is empty")
    rows = _without_notes(rows)
    if margin := _margin(rows):
        rows = [Row(line, cells[margin:]) for line, cells in rows]
        widths = {line: width - margin for line, width in widths.items()}
    return Sheet(source, rows, delimiter, widths)


def parse_number(
    cell: str, units: dict[str, float] | None = None, decimal_mark: str | None = None
) -> float | None:
    if len(cell) > MAX_NUMBER_LENGTH:
        raise ValueError(f"expected a number, got {cell!r:.60}")
    if _PLAIN.fullmatch(cell) and (decimal_mark in (".", None) or not _THOUSANDS.fullmatch(cell)):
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


def is_number(cell: str) -> bool:
    return len(cell) <= MAX_NUMBER_LENGTH and _MEASURE.fullmatch(cell) is not None


def _plain_digits(digits: str, decimal_mark: str | None) -> str:
    mark = _decimal_mark(digits) or decimal_mark
    marks = re.findall("[.,]", digits)
    if len(marks) == 1 and (mark == "mixed" or (mark is None and marks == [","])):
        small, large = digits.replace(",", "."), digits.replace(marks[0], "")
        if _THOUSANDS.fullmatch(digits):
            raise ValueError(f"{digits!r} could be {small}0 or {large}; write one of those")
    whole, _, fraction = digits.partition("," if mark == "," else ".")
    if _THOUSANDS.fullmatch(whole):
        whole = re.sub(r"[., '’]", "", whole)
    return f"{whole}.{fraction}" if fraction else whole


def _decimal_mark(cell: str) -> str | None:
    """The mark in a number such as 1,5 or 1,234.5; but 1,234 and 1.234 prove nothing."""
    found = re.match(
        r"[+-]?(?:\d{1,3}(?:[., '’]\d{3})+|\d*)([.,])\d+(?![\d.,])", cell[:MAX_NUMBER_LENGTH]
    )
    return found[1] if found and not _THOUSANDS.fullmatch(found[0]) else None


def _delimiter(text: str) -> str:
    """Guesses the one that splits most lines. A comma may be a decimal mark, so it is last."""
    starts = (line[:CHARACTERS_SAMPLED] for line in io.StringIO(text) if not line.isspace())
    lines = (re.sub(r'"[^"]*"', "x", start).strip(" \n") for start in starts)
    sample = list(islice((x for x in lines if x.strip() and x[:2] != "# "), LINES_SAMPLED))
    # A tab beside another delimiter, or at the end of such a line, is only padding.
    padded = [x for x in sample if re.search(r"[,;]\t|\t[,;]|^[^\t,;]*[,;][^\t]*\t+$", x)]
    counts = {d: sum(d in line for line in sample) for d in "\t;|,"}
    counts["\t"] -= len(padded)
    most = max(counts.values())
    # Under the header `time,count`, the row `0,1 200` has a space only between its thousands.
    commas = sample[0].count(",") if sample and re.search(r"[^\W\d],\S", sample[0]) else 0
    headed = commas and all(line.count(",") == commas for line in sample)
    if not most or (not headed and sum(map(_is_spaced, sample)) * 2 > len(sample)):
        return " "
    return next(d for d, count in counts.items() if count >= 0.6 * most)


def _is_spaced(line: str) -> bool:
    if re.search(r"[\t;|]|,(?!\d)|(?<!\d),", line) or len(words := line.split()) < 2:
        return False
    return "," not in line or all(re.fullmatch(r"[\d.]+(,\d+)?", word) for word in words[-2:])


def _records(text: str, delimiter: str, source: str | Path) -> Iterator[Row]:
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
        text = re.sub(r"(?m)^#.*", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(delimiter in c for c in cells if "\n" in c):
                raise csv.Error("a cell runs on into the next line")
            if cells:
                yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}: line {line}: {error}; is a quote left open?") from None


def _margin(rows: list[Row]) -> int:
    """How many empty columns to drop on the left. A bare upper triangle keeps its diagonal."""
    margin = min(sum(1 for _ in takewhile(lambda cell: not cell, row.cells)) for row in rows)
    corner = rows[0].cells[margin]
    return 0 if is_number(corner) and re.search("[1-9]", corner) else margin


def _is_comment(cells: list[str]) -> bool:
    """A leading `#` is not enough, because `#` may head a column and `#1` name a row."""
    return cells[0].startswith("# ") or (cells[0].startswith(("#", "```")) and len(cells) == 1)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drops the lines of prose that reports have above a table and, set apart, below it."""
    start = 0
    while start < min(MAX_TITLE_ROWS, len(rows) - 1) and _is_title(rows, start):
        start += 1
    end = len(rows)
    while end > start + 1 and _is_prose(rows[end - 1]) and len(rows[start].cells) > 1:
        end -= 1
    set_apart = end < len(rows) and rows[end].line > rows[end - 1].line + 1
    return rows[start : end if set_apart else None]


def _is_prose(row: Row) -> bool:
    return len(row.cells) == 1 and not is_number(row.cells[0]) and not is_blank(row.cells[0])


def _is_title(rows: list[Row], index: int) -> bool:
    line, cells = rows[index]
    below = rows[index + 1 : index + 1 + MAX_TITLE_ROWS]
    if _is_prose(rows[index]):
        return any(len(row.cells) > 1 for row in below)
    if is_blank(cells[0]) or is_number(cells[0]) or any(r.cells[0] in cells for r in below):
        return False
    header = next((row for row in below if len(row.cells) > len(cells)), None)
    if header is None or header.line - line > MAX_TITLE_ROWS:
        return False
    return not any(map(is_number, header.cells)) and not all(map(is_blank, header.cells[-1:]))
