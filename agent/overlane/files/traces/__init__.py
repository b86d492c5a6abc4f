"""Traces of demand: on each row a time, and the arrivals from that time to the next."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median_low
from typing import Literal, NamedTuple

from overlane.errors import InputError
from overlane.files.numbers import is_blank, parse_number
from overlane.files.table_files import grids_in, read_table
from overlane.files.tables import Sheet
from overlane.files.text import read_bytes
from overlane.files.traces.columns import Column, choose_columns, split_columns
from overlane.files.traces.times import MIN_DATED_S, TimeReader
from overlane.files.units import duration_text
from overlane.model.base import Model, Text

LONG_GAP_STEPS = 3  # a row or two missing is common, and changes little

_ONE_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234 can each be read two ways
_RATE = re.compile(r"\brate\b|\b[rq]ps\b|(\bper |/)(s|sec|second|min|minute|h|hour)\b")


class TraceFormat(Model):
    """What a trace may leave in doubt. An error says when one of these is needed."""

    sheet: Text | None = None
    """Of a workbook that has several."""
    column: Text | None = None
    """The header of the counts, in a file that has several."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    """Of times that are plain numbers."""
    day_first: bool | None = None
    """Whether 01/02/2030 is in February."""
    decimal_mark: Literal[".", ","] | None = None
    """Of the counts."""


class Counts(NamedTuple):
    """A trace's rows in order of time."""

    times_s: list[float]  # one more than `arrivals`: the last row lasts the usual step
    arrivals: list[float]
    warnings: tuple[str, ...] = ()

    @property
    def dated(self) -> bool:
        """Whether the times count from 1970, and not from the trace's own start."""
        return self.times_s[0] >= MIN_DATED_S


def read_trace(path: Path, given: TraceFormat | None = None) -> Counts:
    given, grids = given or TraceFormat(), grids_in(read_bytes(path), path)
    return read_table(grids, path, partial(_read_sheet, given), given.sheet, ("trace", "arrivals"))


def _read_sheet(given: TraceFormat, sheet: Sheet) -> Counts:
    path = sheet.source
    lines, columns = split_columns(sheet)
    time_columns, count_column = choose_columns(sheet, columns, given.column)
    counts = _counts(sheet, lines, count_column, given.decimal_mark)
    if _ends_in_a_total(time_columns, counts):
        lines, counts = lines[:-1], counts[:-1]
        time_columns = [Column(column.name, column.cells[:-1]) for column in time_columns]
    reader = TimeReader(sheet, lines, given.time_unit, given.day_first)
    times = reader.seconds(time_columns)
    arrivals = defaultdict[float, float](float)
    line_of: dict[float, int] = {}
    for line, time, count in zip(lines, times, counts, strict=True):
        arrivals[time] += count or 0.0
        line_of.setdefault(time, line)
    if len(starts := sorted(arrivals)) < 2:
        raise InputError(f"{path}: expected at least two times, to tell how long a row lasts")
    if starts[0] < MIN_DATED_S / 2 and starts[-1] > 2 * MIN_DATED_S:
        odd = starts[0] if starts[len(starts) // 2] > MIN_DATED_S else starts[-1]
        raise sheet.error(line_of[odd], "its time is years from those of the other rows")
    step_s = median_low(b - a for a, b in pairwise(starts))
    blanks = [line for line, count in zip(lines, counts, strict=True) if count is None]
    repeats = [line for line, time in zip(lines, times, strict=True) if line_of[time] != line]
    in_order = [arrivals[start] for start in starts]
    warnings = [
        *reader.warnings,
        *_about(blanks, "no count, which is taken for 0"),
        *_about(repeats, "a time that came before, so the counts are added"),
        *_gap_warning(starts, step_s, line_of),
        *_name_warning(count_column, in_order),
    ]
    located = (*sheet.warnings, *(f"{path}: {warning}" for warning in warnings))
    return Counts([*starts, starts[-1] + step_s], in_order, located)


def _counts(
    sheet: Sheet, lines: Sequence[int], column: Column, mark: str | None
) -> list[float | None]:
    mark = mark or _decimal_mark(sheet, lines, column)
    counts = []
    for line, cell in zip(lines, column.cells, strict=True):
        try:
            count = parse_number(cell, None, mark)
        except ValueError as error:
            raise sheet.error(line, str(error)) from None
        if count is not None and count < 0:
            raise sheet.error(line, f"expected a count of 0 or more, got {cell!r}")
        counts.append(count)
    if all(count is None for count in counts):
        raise InputError(f"{sheet.source}: the column {column.name!r} has no counts")
    return counts


def _decimal_mark(sheet: Sheet, lines: Sequence[int], column: Column) -> str | None:
    """Counts are mostly whole, so 1,234 among them is more often a thousand than elsewhere."""
    cells = [cell for cell in column.cells if not is_blank(cell)]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    for cell in marked:
        if re.fullmatch(r"\d{1,3}([.,])\d{3}(\1\d{3})+", cell):  # a million has two separators
            return "." if "," in cell else ","
    if not marked or not all(map(_ONE_GROUP.fullmatch, marked)):
        return sheet.decimal_mark
    comma = "," in marked[0]
    # Decimals are either padded on every row, or have no zero at the end.
    padded_unevenly = len(marked) < len(cells) and any(cell.endswith("0") for cell in marked)
    if comma and (sheet.delimiter == "," or padded_unevenly):
        return "."
    if not comma and sheet.delimiter == ";" and padded_unevenly:
        return ","
    if not comma and sheet.delimiter != ";" and not padded_unevenly:
        return "."
    raise sheet.error(
        lines[column.cells.index(marked[0])],
        f"{marked[0]!r} could have decimals or thousands; say which with "
        '`decimal_mark: "."` or `decimal_mark: ","` in its demand',
    )


def _ends_in_a_total(times: Sequence[Column], counts: Sequence[float | None]) -> bool:
    """A last row that sums the others, under a label in any language or under none."""
    if len(counts) < 3 or any(re.search(r"\d", column.cells[-1]) for column in times):
        return False
    return math.isclose(counts[-1] or 0, sum(count or 0 for count in counts[:-1]), rel_tol=1e-3)


def _about(lines: Sequence[int], what: str) -> list[str]:
    if len(lines) > 1:
        return [f"line {lines[0]} and {len(lines) - 1:,} more have {what}"]
    return [f"line {line} has {what}" for line in lines]


def _gap_warning(starts: Sequence[float], step_s: float, line_of: dict[float, int]) -> list[str]:
    gaps = [(b - a, a) for a, b in pairwise(starts) if b - a > 1.001 * LONG_GAP_STEPS * step_s]
    if not gaps:
        return []
    length_s, start = max(gaps)
    others = f" (the longest of {len(gaps):,} gaps)" if len(gaps) > 1 else ""
    return [
        f"rows are {duration_text(step_s)} apart, but the count of line {line_of[start]} is "
        f"spread over {duration_text(length_s)}{others}; add a row with 0 if nothing arrived"
    ]


def _name_warning(column: Column, arrivals: Sequence[float]) -> list[str]:
    if _RATE.search(column.name.lower().replace("_", " ")):
        return [f"{column.name!r} is read as each row's arrivals; `scale` converts a rate"]
    rises = arrivals[0] < arrivals[-1] and all(a <= b for a, b in pairwise(arrivals))
    if rises and {"total", "cumulative", "counter"} & set(column.words):
        return [f"{column.name!r} never falls, but is read as each row's own arrivals"]
    return []
