"""Dates and times of day as text. The order of day and month is decided for a whole column."""

import re
from collections.abc import Collection
from datetime import date
from functools import lru_cache
from typing import NamedTuple

DAY_S = 86_400
MAX_LENGTH = 80  # longer text is no time, which bounds the work to match it

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = frozenset({"t", "at", "of", "st", "nd", "rd", "th", "年", "月", "日"})
# Hours ahead of UTC. Names with several meanings, such as CST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    rf"""(?<!\d)(?P<h>\d{{1,3}})
    (?: :(?P<m>[0-5]\d) (?: :(?P<s>[0-5]\d(?:[.,]\d+)?) )? (?![\d:]) | (?=\s*[ap]\.?m\b) )
    \s* (?: (?P<half>[ap])\.?\s?m\b\.? )?
    \s* (?P<zone>(?:{"|".join(_ZONES)})\b)?
    \s* (?: (?P<sign>[+−-])(?P<zone_h>[01]?\d):?(?P<zone_m>[0-5]\d)?(?!\d)
            (?:\s[a-z]{{3,4}}$|\s\(.*\))? )?  # Go and JavaScript add the zone's name""",
    re.IGNORECASE | re.VERBOSE,
)
_BASIC = re.compile(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)?")  # ISO 8601 without separators
_ORDERS = {"day": (2, 1, 0), "month": (2, 0, 1), "year": (0, 1, 2)}  # by what comes first

Numbers = tuple[int, int, int]


class Day(NamedTuple):
    """A date's three numbers as they are written, and which of `_ORDERS` they may be in."""

    numbers: Numbers
    orders: tuple[str, ...]


class Stamp(NamedTuple):
    """A date, a time of day, or both."""

    day: Day | None
    clock_s: float | None
    offset_s: int | None = None  # ahead of UTC


class AmbiguousOrderError(ValueError):
    """Day first and month first both fit every date."""


def parse_stamp(text: str) -> Stamp | None:
    """None if the text is neither a date nor a time of day."""
    if len(text) > MAX_LENGTH:
        return None
    if basic := _BASIC.match(text):
        text = "{}-{}-{} {}:{}:{}".format(*basic.groups("00")) + text[basic.end() :]
    if not (clock := _CLOCK.search(text)):
        return Stamp(day, None) if (day := _parse_day(text)) else None
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    day, hour = _parse_day(rest), int(clock["h"])
    if (rest and not day) or hour > (12 if clock["half"] else 24 if day else hour):
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    seconds = float(clock["s"].replace(",", ".")) if clock["s"] else 0.0
    offset_s = 3600 * _ZONES[clock["zone"].lower()] if clock["zone"] else None
    if clock["sign"]:
        offset_s = 3600 * int(clock["zone_h"]) + 60 * int(clock["zone_m"] or 0)
        offset_s *= 1 if clock["sign"] == "+" else -1
    return Stamp(day, 3600 * hour + 60 * int(clock["m"] or 0) + seconds, offset_s)


@lru_cache(maxsize=4096)  # many rows share a date
def _parse_day(text: str) -> Day | None:
    digits, months = re.findall(r"[0-9]+", text), []
    for word in re.findall(r"[^\W\d]+", text.lower()):
        if month := _position(word, _MONTHS):
            months.append(month)
        elif word not in _FILLERS and not _position(word, _WEEKDAYS):
            return None
    if len(digits) + len(months) != 3 or len(months) > 1 or ":" in text.rstrip(":"):
        return None
    if months:
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        return Day((int(year), months[0], int(day)), ("year",)) if len(year) in (2, 4) else None
    widths, numbers = [len(each) for each in digits], (*map(int, digits),)
    if widths[1] > 2 or sorted(widths[::2]) not in ([1, 2], [2, 2], [1, 4], [2, 4]):
        return None
    orders: tuple[str, ...] = ("day",) if "." in text else ("day", "month")
    if widths[0] == 4:
        orders = ("year",)
    elif widths[2] == 1:
        return None
    elif widths == [2, 2, 2]:
        orders += ("year",)
    return Day((numbers[0], numbers[1], numbers[2]), orders)


def _position(word: str, names: str) -> int:
    """From 1, of the name that the word is or abbreviates; or 0."""
    found = (n for n, name in enumerate(names.split(), 1) if name.startswith(word))
    return next(found, 0) if len(word) >= 3 else 0


def midnight_s(day: Day, order: str) -> float | None:
    """Since 1970, or None if there is no such date. A date with one reading ignores `order`."""
    places = _ORDERS[order if order in day.orders else day.orders[0]]
    year, month, number = (day.numbers[place] for place in places)
    if year < 100:
        year += 1900 if year >= 69 else 2000  # as POSIX has it
    try:
        return (date(year, month, number).toordinal() - _EPOCH) * float(DAY_S)
    except ValueError:
        return None


def likeliest_order(days: Collection[Day], several_a_day: bool) -> str:
    """The order that fits most dates, and then spans the least time.

    With several rows a day, the wrong order leaps a month at each midnight. With one row a day,
    the first days of a month cannot be told from the first of each month.
    """
    readings = {order: [midnight_s(day, order) for day in days] for order in _ORDERS}

    def misfit(order: str) -> tuple[int, float]:
        valid = [each for each in readings[order] if each is not None]
        return len(days) - len(valid), max(valid, default=0) - min(valid, default=0)

    best = min(_ORDERS, key=misfit)
    both_fit = misfit("day")[0] == misfit("month")[0] == 0
    undecided = not several_a_day or misfit("day") == misfit("month")
    if best != "year" and both_fit and undecided and readings["day"] != readings["month"]:
        raise AmbiguousOrderError
    return best
