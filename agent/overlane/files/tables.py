"""A table's cells, whatever file they came from, without the titles and notes around them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from overlane.errors import InputError
from overlane.files.numbers import THOUSANDS, decimal_mark_of, is_blank, is_number, parse_number
from overlane.files.units import Units

MAX_CELLS = 10_000_000  # a matrix of about 3,000 places; every cell is held in memory
MAX_TITLE_ROWS = 10  # how far down the header is looked for


class Row(NamedTuple):
    """A row's cells, and its line in the file for error messages."""

    line: int
    cells: list[str]  # trimmed; in a sheet, without empty ones at the end


class Grid(NamedTuple):
    """Every row of one table or worksheet, as the reader of its format found them."""

    rows: list[Row]
    notes: Sequence[str] = ()  # text that is known to be no row
    name: str = ""
    delimiter: str = ""
    hidden: bool = False


@dataclass(frozen=True)
class Sheet:
    """A table as cells of text, which reads numbers by the file's own decimal mark."""

    source: str | Path
    rows: list[Row]  # without empty rows, comments, or a title above the header
    delimiter: str
    widths: Mapping[int, int]  # by line, counting empty cells
    notes: Sequence[str] = ()  # the text around the table, which may name its unit
    warnings: tuple[str, ...] = ()

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.source}: line {line}: {cause}")

    def number(self, cell: str, line: int, units: Units | None = None) -> float | None:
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
        by_comma = "," in map(decimal_mark_of, commas)
        if "." in map(decimal_mark_of, points):
            return "mixed" if by_comma else "."
        # Spreadsheets separate by semicolons where the comma is taken by decimals.
        by_delimiter = self.delimiter == ";" and any(map(THOUSANDS.match, commas))
        return "," if by_comma or by_delimiter else None


def filled_down(cells: Sequence[str]) -> list[str]:
    """For a column, such as the year, that is written only where it changes."""
    above = ""
    return [above := cell or above for cell in cells]


def with_corner(sheet: Sheet) -> Sheet:
    """R and pandas print no heading above the rows' names or numbers. This adds an empty one."""
    (line, titles), *body = sheet.rows
    longer = body and all(len(row.cells) == len(titles) + 1 for row in body)
    if sheet.delimiter != " " or not longer or any(map(is_number, titles)):
        return sheet
    widths = {**sheet.widths, line: len(titles) + 1}
    return replace(sheet, rows=[Row(line, ["", *titles]), *body], widths=widths)


def check_size(cells: int, source: str | Path) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{source}: a table may have at most {MAX_CELLS:,} cells")


def sheet_of(grid: Grid, source: str | Path) -> Sheet:
    filled, widths = [], {}
    for line, cells in grid.rows:
        end = len(cells)
        while end and not cells[end - 1]:
            end -= 1
        if end:
            filled.append(Row(line, cells[:end]))
            widths[line] = len(cells)
    rows = [row for row in filled if not _is_comment(row.cells)]
    if not rows:
        raise InputError(f"{source}: the file is empty")
    rows = _without_notes(rows)
    if margin := _margin(rows):  # which may have hidden a title
        rows = _without_notes([Row(line, cells[margin:]) for line, cells in rows])
        widths = {line: width - margin for line, width in widths.items()}
    kept = {row.line for row in rows}
    notes = [" ".join(cells) for line, cells in filled if line not in kept]
    return Sheet(source, rows, grid.delimiter, widths, [grid.name, *grid.notes, *notes])


def _margin(rows: list[Row]) -> int:
    """How many empty columns to drop on the left. A bare upper triangle keeps its diagonal."""
    margin = min(sum(1 for _ in takewhile(lambda cell: not cell, row.cells)) for row in rows)
    corner = rows[0].cells[margin]
    return 0 if is_number(corner) and re.search("[1-9]", corner) else margin


def _is_comment(cells: list[str]) -> bool:
    """A leading `#` is not enough, because `#` may head a column and `#1` name a row."""
    if len(cells) > 1:
        return cells[0].startswith("# ")
    return bool(re.match(r"#|```|[-=_]{4,}$", cells[0]))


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
