"""The numbers in a table's cells, with either decimal mark, and with or without a unit."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from overlane.files.text import MAX_NUMBER_LENGTH
from overlane.files.units import Units, factor_of

_BLANKS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "*", "n/a", "n.a.", "na", "#n/a", "nan", "null", "none"}
)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_QUANTITY = re.compile(r"([+-]?[\d.,][\d.,' ’]*(?:e[+-]?\d+)?) *(.*)", re.IGNORECASE | re.DOTALL)
_MEASURE = re.compile(
    r"(?!(\d+\.){3})[+−-]?[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?\s*"
    r"(([mµμun]|milli|micro|nano)?s(ec(ond)?s?)?|[kmgt]?b(it)?[p/]s|%)?",
    re.IGNORECASE,
)
_FORMULA = re.compile(r'=[^"=]')  # how a workbook's cell reads if its value was never saved
_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-"})


def parse_number(
    cell: str, units: Units | None = None, decimal_mark: str | None = None
) -> float | None:
    if len(cell) > MAX_NUMBER_LENGTH:
        raise ValueError(f"expected a number, got {cell!r:.60}")
    if _PLAIN.fullmatch(cell) and (decimal_mark in (".", None) or not THOUSANDS.fullmatch(cell)):
        value = float(cell)
    elif is_blank(cell):
        return None
    elif _FORMULA.match(cell):
        raise ValueError(
            f"the formula {cell!r:.60} has no saved value; open the file in a spreadsheet "
            "program and save it"
        )
    else:
        quantity = _QUANTITY.fullmatch(cell.translate(_SPACES).strip())
        factor = factor_of(quantity[2], {"": 1.0, **(units or {})}) if quantity else None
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
    return len(cell) <= MAX_NUMBER_LENGTH and bool(_MEASURE.fullmatch(cell) or _FORMULA.match(cell))


def counts_by_one(cells: Sequence[str]) -> bool:
    """Whether they are whole numbers with no gap or repeat, in any order."""
    numbers = sorted(int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10)
    return len(numbers) == len(cells) and all(b == a + 1 for a, b in pairwise(numbers))


def _plain_digits(digits: str, decimal_mark: str | None) -> str:
    mark = decimal_mark_of(digits) or decimal_mark
    marks = re.findall("[.,]", digits)
    if len(marks) == 1 and (mark == "mixed" or (mark is None and marks == [","])):
        small, large = digits.replace(",", "."), digits.replace(marks[0], "")
        if THOUSANDS.fullmatch(digits):
            raise ValueError(f"{digits!r} could be {small}0 or {large}; write one of those")
    whole, _, fraction = digits.partition("," if mark == "," else ".")
    if THOUSANDS.fullmatch(whole):
        whole = re.sub(r"[., '’]", "", whole)
    return f"{whole}.{fraction}" if fraction else whole


def decimal_mark_of(cell: str) -> str | None:
    """The mark in a number such as 1,5 or 1,234.5; but 1,234 and 1.234 prove nothing."""
    found = re.match(
        r"[+-]?(?:\d{1,3}(?:[., '’]\d{3})+|\d*)([.,])\d+(?![\d.,])", cell[:MAX_NUMBER_LENGTH]
    )
    return found[1] if found and not THOUSANDS.fullmatch(found[0]) else None
