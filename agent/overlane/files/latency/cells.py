"""What both forms of latency table share: which cells hold values, and in what unit."""

import re

from overlane.errors import InputError
from overlane.files.headings import statistic_of
from overlane.files.latency.samples import NO_ANSWER, Samples
from overlane.files.numbers import is_blank, is_number
from overlane.files.tables import Row, Sheet
from overlane.files.units import (
    MBPS_PER_UNIT,
    MS_PER_UNIT,
    TIMED,
    factor_of,
    split_unit,
    units_named,
)

_NO_TIME = {**MBPS_PER_UNIT, "km": 1.0, "miles": 1.0, "hops": 1.0}
_OTHER_QUANTITY = re.compile(
    r"\b(loss|jitter|bandwidth|throughput|distance)\b|\(%\)", re.IGNORECASE
)
# A last word that is no unit: of an amount, as in `over 60 s`, or of a place, as in `east-us`.
_NO_UNIT = re.compile(
    rf"(?i)\s\d+\s+\w+$|^(?!.*(?:{TIMED}|\bto|\bin)[a-z]*[\s_-]+\w+$).*[a-z][ -](us|ns|s)$"
)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_blank(cell) or cell.lower() in NO_ANSWER


def units_row(row: Row) -> dict[int, float] | None:
    """By column, the units in a second header that names nothing else."""
    if row.cells[0].lower() not in ("", "-", "unit", "units"):
        return None
    cells = {i: x.strip("()[]") for i, x in enumerate(row.cells) if i and not is_blank(x)}
    units = {i: factor for i, cell in cells.items() if (factor := factor_of(cell, MS_PER_UNIT))}
    return units if len(units) == len(cells) and (units or not row.cells[0]) else None


def table_unit(sheet: Sheet, samples: Samples, heading: str) -> float | None:
    """The unit that the corner or the round trips' heading names, or else a title or a note."""
    if re.search(r"one[ _-]?way", heading, re.IGNORECASE):
        samples.warnings.append(f"{sheet.source}: {heading!r} is read as round trips, not doubled")
    if samples.unit:
        return None
    another = _OTHER_QUANTITY.search(heading) and not re.search(TIMED, heading, re.IGNORECASE)
    if another or split_unit(heading, _NO_TIME)[1]:
        raise InputError(f"{sheet.source}: {heading!r} is no round trip; expected a time, as in ms")
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?i:(?<=rtt)(?=[mµμun]s$))", " ", heading)
    spaced = re.sub(r"[\s_(]+([^\W_]+)\)?$", lambda x: x[0] * (not statistic_of(x[1])), spaced)
    if unit_ms := split_unit(spaced, MS_PER_UNIT, bracketed=bool(_NO_UNIT.search(spaced)))[1]:
        return unit_ms
    named = units_named([heading], MS_PER_UNIT)
    if len(named) == 1:
        return next(iter(named))
    named = units_named(sheet.notes, MS_PER_UNIT)
    if len(named) > 1:
        raise InputError(
            f"{sheet.source}: the text around the table names both {' and '.join(named.values())}; "
            "put the unit in the first heading, or give `{file: PATH, unit: ms}`"
        )
    for unit_ms, unit in named.items():
        if unit_ms != 1:
            cause = f"its values are read in {unit}, as the text around the table says"
            samples.warnings.append(f"{sheet.source}: {cause}")
    return next(iter(named), None)
