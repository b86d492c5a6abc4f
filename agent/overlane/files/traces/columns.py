"""Finds a trace's header, and which of its columns hold the time and the count."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, zip_longest

from overlane.errors import InputError, suggest
from overlane.files.dates import DAY_S, parse_stamp
from overlane.files.headings import may_number_rows, statistic_in, statistic_of, time_part, words_of
from overlane.files.numbers import counts_by_one, is_blank, is_number
from overlane.files.tables import MAX_TITLE_ROWS, Row, Sheet, filled_down

CELLS_SAMPLED = 30  # of a column, to tell what it holds
UNIT_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY_S}

_UNIT_WORDS = {
    "ns": "ns nanos nanoseconds",
    "us": "us µs μs usec micros microseconds",
    "ms": "ms msec millis millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_TIME_WORDS = "t ts time timestamp datetime date epoch unix unixtime start elapsed offset when"
_CALENDAR_WORDS = frozenset({"year", "quarter", "month", "week", "weekday"})
_COUNT_NAMES = frozenset({"arrivals", "count", "value"})
_COUNT_OR_INDEX = frozenset({"n", "num", "number"})
_UNIX = re.compile(r"1\d{9}(\d{3}){0,3}([.,]\d+)?")
_EXAMPLE = "expected a header, then a time and a count on each row, as in `2030-01-31 12:00,57`"


@dataclass(frozen=True)
class Column:
    """One column of a trace, without its header."""

    name: str
    cells: list[str]

    @cached_property
    def words(self) -> list[str]:
        """Those of its name, with the parts of a time in English."""
        return [time_part(word) or word for word in words_of(self.name)]

    @cached_property
    def holds(self) -> str:
        """What most of its cells are: "date", "clock", "number", "text" or "nothing"."""
        filled = [cell for cell in self.cells if not is_blank(cell)]
        sample = filled[:: len(filled) // CELLS_SAMPLED + 1]
        return Counter(map(_kind, sample)).most_common(1)[0][0] if sample else "nothing"

    @cached_property
    def unit(self) -> str | None:
        """The unit of time in its name. `requests per hour` and `req/s` name none."""
        words = [word for word in self.words if word not in ("of", "the", "in")]
        if self._has_time_word or all(word in _UNITS for word in words):
            return next((_UNITS[word] for word in words if word in _UNITS), None)
        return None

    @property
    def names_a_time(self) -> bool:
        return self._has_time_word or self.unit is not None

    @property
    def _has_time_word(self) -> bool:
        return any(word in _TIME_WORDS.split() for word in self.words)

    @property
    def is_index(self) -> bool:
        if not self.name or self.name.lower() in _COUNT_OR_INDEX:
            return counts_by_one(self.cells)
        return may_number_rows(self.name)

    @property
    def repeats(self) -> bool:
        return len(set(self.cells)) < len(self.cells)


def _kind(cell: str) -> str:
    if stamp := parse_stamp(cell):
        return "date" if stamp.day else "clock"
    return "number" if is_number(cell) or re.fullmatch(r"[\d.,]+ ?(min|h|d)", cell) else "text"


def split_columns(sheet: Sheet) -> tuple[list[int], list[Column]]:
    """The line of each row of data, and the columns."""
    rows = [_rejoined(row) for row in sheet.rows] if sheet.delimiter == " " else sheet.rows
    rows = [row for row in rows if not all(map(is_blank, row.cells))]
    kinds = [[_kind(c) for c in row.cells if not is_blank(c)] for row in rows[: 5 * MAX_TITLE_ROWS]]
    data = (
        n for n, row in enumerate(kinds) if "number" in row and len(row) - row.count("text") > 1
    )
    first = next(data, min(1, len(rows)))
    above = next((n for n in reversed(range(first)) if set(kinds[n]) == {"text"}), None)
    header = [] if above is None else rows[above].cells
    if above and set(kinds[above - 1]) == {"text"}:
        header = _with_units(rows[above - 1].cells, header) or header
    rows = rows if above is None else rows[above + 1 :]
    rows = [row for row in rows if row.cells != header]
    usual = next((row for row in rows if not any(map(statistic_of, row.cells))), Row(0, []))
    rows = [row for row in rows if not _is_summary(row, usual)]
    if not rows:
        raise InputError(f"{sheet.source}: it has no rows; {_EXAMPLE}")
    width = max(len(row.cells) for row in rows)
    if header and width > len(header):
        if not (_is_row_numbers(rows) and width == len(header) + 1):
            line = next(row.line for row in rows if len(row.cells) > len(header))
            hint = "; put a number that has a comma in quotes" if sheet.delimiter == "," else ""
            raise sheet.error(line, f"it has more cells than the header's {len(header)}{hint}")
        header = ["", *header]
    names = header + [""] * (width - len(header))
    return [row.line for row in rows], [
        Column(name, [row.cells[n] if n < len(row.cells) else "" for row in rows])
        for n, name in enumerate(names)
    ]


def _with_units(names: list[str], below: list[str]) -> list[str] | None:
    """The names with their units of time, if the row below them holds only units."""
    if len(below) > len(names) or not all(
        is_blank(cell) or cell[0] in "([" or cell.lower() in _UNITS for cell in below
    ):
        return None
    pairs = zip_longest(names, (cell.strip("()[]").lower() for cell in below), fillvalue="")
    return [f"{name} ({unit})" if unit in _UNITS else name for name, unit in pairs]


def _is_row_numbers(rows: list[Row]) -> bool:
    """R writes them with no header above."""
    return all(row.cells[0] == str(n) for n, row in enumerate(rows, 1))


def _is_summary(row: Row, usual: Row) -> bool:
    """Whether it has a label such as `Total` or `Peak`, where a usual row has a time or number."""
    for cell, other in zip_longest(row.cells, usual.cells, fillvalue=""):
        if cell[:1].isdigit() and not cell.endswith(("%", "th", "ile")):
            continue
        named = statistic_of(cell) or statistic_in(cell) in ("sum", "mean")
        if named and (_kind(other) != "text" or not any(map(is_number, row.cells[:-1]))):
            return not any(map(parse_stamp, row.cells))
    return False


def _rejoined(row: Row) -> Row:
    """Where spaces part the columns, they also part `12:30` from `PM`, and a date from its time."""
    cells: list[str] = []
    for cell in row.cells:
        follows = cells and (":" in cell or cell.isalpha())
        if follows and parse_stamp(cells[-1]) and parse_stamp(f"{cells[-1]} {cell}"):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return Row(row.line, cells)


def choose_columns(
    sheet: Sheet, columns: list[Column], wanted: str | None
) -> tuple[list[Column], Column]:
    """The columns that add up to the time, the coarsest first, and that of the counts."""
    count = None if wanted is None else _named(sheet, columns, wanted)
    others = [column for column in columns if column is not count]
    times = _time_columns(sheet, others, spare=count is None)
    if count is not None:
        return times, count
    rest = [column for column in others if not any(column is each for each in times)]
    found = [column for column in rest if column.holds == "number"]
    if len(rest) > 1:
        sure = [column for column in found if not (column.is_index or _is_calendar(column))]
        found = sure or [column for column in found if column.name.lower() in _COUNT_OR_INDEX]
    # A column of counts that are mostly mistyped is read, so that the error names a line.
    found = found or [c for c in rest if c.holds in ("text", "nothing") and c.name][-1:]
    if not found:
        raise InputError(f"{sheet.source}: no column holds counts; {_EXAMPLE}")
    usual = [column for column in found if column.name.lower() in _COUNT_NAMES]
    if len(found) > 1 and len(usual) != 1:
        names = ", ".join(repr(column.name) for column in found[:10])
        fix = f"choose one of {names} with `column`" if found[0].name else "add a header"
        raise InputError(f"{sheet.source}: several columns could hold the counts; {fix}")
    return times, (usual or found)[0]


def _named(sheet: Sheet, columns: list[Column], wanted: str) -> Column:
    names = [column.name for column in columns if column.name]
    found = [column for column in columns if column.name == wanted]
    found = found or [column for column in columns if column.name.lower() == wanted.lower()]
    if len(found) > 1:
        raise InputError(f"{sheet.source}: {len(found)} columns are named {wanted!r}")
    if not found:
        hint = suggest(wanted, names) or f"; it has {', '.join(names[:10]) or 'no header'}"
        raise InputError(f"{sheet.source}: no column is named {wanted!r}{hint}")
    return found[0]


def _is_calendar(column: Column) -> bool:
    """A `min` that is no part of the time is a minimum."""
    name = " ".join(column.words)
    return name in _CALENDAR_WORDS or (column.names_a_time and name != "min")


def _time_columns(sheet: Sheet, columns: list[Column], spare: bool) -> list[Column]:
    """With `spare`, one of the columns must be left for the counts."""
    numbers = [column for column in columns if column.holds == "number"]
    dates = [column for column in columns if column.holds == "date"] or _assembled_date(columns)
    clocks = [column for column in columns if column.holds == "clock"]
    named = [column for column in numbers if column.names_a_time]
    units = sorted((c for c in named if c.unit), key=lambda c: -UNIT_S[c.unit or "s"])
    if candidates := dates or [c for c in named if clocks and c.repeats] or clocks or named:
        candidates.sort(key=lambda c: (c.repeats, "end" in c.words, -UNIT_S[c.unit or "ns"]))
        first = candidates[0]
        stamps = map(parse_stamp, first.cells[:CELLS_SAMPLED])
        if first.holds == "clock" or any(stamp and stamp.clock_s for stamp in stamps):
            return [first]
        if clocks:
            return [first, clocks[0]]
        above_s = UNIT_S[first.unit or "d"] if first.holds == "number" else DAY_S
        finer = [c for c in units if UNIT_S[c.unit or "s"] < above_s and c is not first]
        if first.repeats and not finer and (vague := [c for c in named if c is not first]):
            raise InputError(
                f"{sheet.source}: the column {vague[0].name!r} names no unit; write times of day "
                "as 14:30, or head it `hour` or `minute`"
            )
        return [first, *finer] if first.repeats else [first]
    if mistyped := [c for c in columns if c.names_a_time]:
        return mistyped[:1]
    if unix := [c for c in numbers if _UNIX.fullmatch(c.cells[0])]:
        return unix[:1]
    if len(numbers) > 1 + spare:
        numbers = [column for column in numbers if not column.is_index]
    if len(numbers) <= spare:
        if len(columns) > spare and columns[0].holds == "text":
            return columns[:1]
        raise InputError(f"{sheet.source}: it lacks a time or a count; {_EXAMPLE}")
    numbers.sort(key=lambda c: (c.name.lower() in _COUNT_NAMES, c.repeats, not _is_even(c)))
    return numbers[:1]


def _is_even(column: Column) -> bool:
    numbers = sorted(int(cell) for cell in column.cells if cell.isdecimal() and len(cell) < 20)
    return len({b - a for a, b in pairwise(numbers)}) == 1


def _assembled_date(columns: list[Column]) -> list[Column]:
    """One column from those named year, month and perhaps day, if there are such."""
    named = {" ".join(column.words): column for column in columns}
    if not {"year", "month"} <= named.keys():
        return []
    day = named.get("day") or Column("day", ["1"] * len(named["year"].cells))
    parts = (filled_down(column.cells) for column in (named["year"], named["month"], day))
    return [replace(day, cells=["-".join(part) for part in zip(*parts, strict=True)])]
