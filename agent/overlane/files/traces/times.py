"""A trace's columns of time, as seconds."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from statistics import median_low

from overlane.files.dates import (
    DAY_S,
    AmbiguousOrderError,
    Stamp,
    likeliest_order,
    midnight_s,
    parse_stamp,
)
from overlane.files.numbers import is_blank
from overlane.files.tables import Sheet, filled_down
from overlane.files.traces.columns import UNIT_S, Column

MIN_DATED_S = 1e8  # 1973, or three years from 0: a later time is a date
MAX_TIME_S = 1e10  # the year 2286
SERIAL_DAYS = (30_000, 70_000)  # a spreadsheet's numbers for 1982 and 2091
SERIAL_1970 = 25_569

_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([0-2]\d)?([0-5]\d)?([0-5]\d)?")
_LONGER_UNIT = re.compile(r"\b(in (minute|hour|day)s|weeks?|months?)\b", re.IGNORECASE)
_FORMS = "expected a time such as 2030-01-31 12:00, or a number of seconds"


class TimeReader:
    """Reads the times of one trace, and notes what it had to assume."""

    def __init__(
        self, sheet: Sheet, lines: Sequence[int], unit: str | None, day_first: bool | None
    ) -> None:
        self.warnings: list[str] = []
        self._sheet = sheet
        self._lines = lines
        self._unit = unit
        self._day_first = day_first

    def seconds(self, columns: Sequence[Column]) -> list[float]:
        """Since 1970 if they are dates, else from 0. A time with no offset is taken for UTC."""
        first, *finer = columns
        cells = filled_down(first.cells) if finer else first.cells
        if first.holds != "number":
            times = self._stamps(cells, several_a_day=len(set(cells)) < len(cells) and bool(finer))
        elif not (self._unit or first.unit) and (dates := _compact_dates(cells)):
            times = self._stamps(dates, several_a_day=False)
        else:
            times = self._numbers(cells, first, self._unit or first.unit)
        for column in finer:
            if column.holds == "number":
                parts = self._numbers(column.cells, column, column.unit)
            else:
                parts = self._stamps(column.cells, several_a_day=False)
            times = [time + part for time, part in zip(times, parts, strict=True)]
        if (first.holds == "clock" or first.unit == "h") and max(times) <= DAY_S:
            times = _past_midnight(times)
        for line, cell, time in zip(self._lines, cells, times, strict=True):
            if abs(time) > MAX_TIME_S:
                raise self._sheet.error(line, f"{cell!r:.60} is too far off to be a time")
        return times

    def _stamps(self, cells: Sequence[str], several_a_day: bool) -> list[float]:
        stamps = [self._stamp(cell, line) for cell, line in zip(cells, self._lines, strict=True)]
        days = {stamp.day for stamp in stamps if stamp.day}
        if self._day_first is not None:
            order = "day" if self._day_first else "month"
        else:
            try:
                order = likeliest_order(days, several_a_day or len(set(cells)) > len(days))
            except AmbiguousOrderError:
                order = self._undecided_order(cells, len(days))
        midnights = {day: midnight_s(day, order) for day in days}
        times = []
        for line, cell, (day, clock_s, offset_s) in zip(self._lines, cells, stamps, strict=True):
            if days and not day:
                raise self._sheet.error(line, f"{cell!r} has no date, and other rows have")
            if (start_s := midnights[day] if day else 0.0) is None:
                how = f", with the {order} first" if day and len(day.orders) > 1 else ""
                raise self._sheet.error(line, f"there is no such date as {cell!r}{how}")
            times.append(start_s + (clock_s or 0.0) - (offset_s or 0))
        offsets = {stamp.offset_s for stamp in stamps}
        if None in offsets and any(offsets):
            self.warnings.append("only some times have an offset; the others are taken for UTC")
        return times

    def _stamp(self, cell: str, line: int) -> Stamp:
        if stamp := parse_stamp(cell):
            return stamp
        raise self._sheet.error(line, f"{_FORMS}, got {cell!r:.60}")

    def _undecided_order(self, cells: Sequence[str], days: int) -> str:
        fix = "say which with `day_first: true` or `day_first: false` in its demand"
        if days > 1:
            cause = f"dates such as {cells[-1]!r} could have the day or the month first; {fix}"
            raise self._sheet.error(self._lines[-1], cause) from None
        # Within one day, the times between rows are the same either way.
        self.warnings.append(f"{cells[0]!r} is read with the day first, not the month; {fix}")
        return "day"

    def _numbers(self, cells: Sequence[str], column: Column, unit: str | None) -> list[float]:
        suffixes = {re.sub(r"^[^a-z]*(e[+-]?\d+)? *", "", cell.lower()) for cell in cells}
        written = suffixes.pop() if len(suffixes) == 1 and suffixes <= UNIT_S.keys() else None
        values = []
        for cell, line in zip(cells, self._lines, strict=True):
            if is_blank(cell):
                raise self._sheet.error(line, "it has no time")
            values.append(self._sheet.number(cell, line, {written: 1} if written else None) or 0.0)
        unit = written or unit
        distinct = sorted(set(values))
        step = median_low([b - a for a, b in pairwise(distinct)] or [0.0])
        by_days = unit == "d" or (unit is None and (step <= 1 or "date" in column.words))
        if by_days and SERIAL_DAYS[0] < distinct[0] and distinct[-1] < SERIAL_DAYS[1]:
            if unit is None and step == 1 and "date" not in column.words:
                self.warnings.append("its times are read as a spreadsheet's days; see `time_unit`")
            return [float(round((value - SERIAL_1970) * DAY_S)) for value in values]
        if unit is None:
            middle = distinct[len(distinct) // 2]
            unit = next((u for u in ("ns", "us", "ms") if middle * UNIT_S[u] > MIN_DATED_S), "s")
            named = " ".join([column.name, *self._sheet.notes])
            doubtful = 0 < step <= 1 or _LONGER_UNIT.search(named)
            if doubtful and middle < MIN_DATED_S:
                self.warnings.append(
                    f"its times are read as seconds, so rows are {step:g} s apart; name another "
                    "unit in the header, as in `hour`, or with `time_unit`"
                )
        return [value * UNIT_S[unit] for value in values]


def _past_midnight(times: list[float]) -> list[float]:
    """Times of day with no date run on into the next day, if the rows are in order."""
    steps = [b - a for a, b in pairwise(times)]
    for sign in (1, -1):  # oldest first, or newest first
        if all(step * sign % DAY_S < DAY_S / 2 for step in steps):
            days = accumulate((sign * (step * sign < 0) for step in steps), initial=0)
            times = [time + day * DAY_S for time, day in zip(times, days, strict=True)]
            first_s = min(times) // DAY_S * DAY_S
            return [time - first_s for time in times]
    return times


def _compact_dates(cells: Sequence[str]) -> list[str] | None:
    """Such as 20300131 and 203001311200, which look like numbers."""
    dates = []
    for cell in cells:
        if not (found := _COMPACT.fullmatch(cell)):
            return None
        dates.append("{}-{}-{} {}:{}:{}".format(*found.groups("00")))
    return dates
