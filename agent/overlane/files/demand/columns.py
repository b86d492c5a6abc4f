"""Tells what each column of a demand table holds: labels, figures, or nothing that matters."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from overlane.files.dates import parse_stamp
from overlane.files.headings import (
    TIME_PARTS,
    may_number_rows,
    numbers_rows,
    plain,
    statistic_of,
    time_part,
    words_of,
)
from overlane.files.numbers import counts_by_one, is_blank, is_number
from overlane.files.tables import Row, Sheet
from overlane.files.units import MBPS_PER_UNIT, split_unit

MIN_COUNTED_ROWS = 4  # fewer figures may count 1, 2, 3 by chance

_TITLES = {
    "scenario": "scenario szenario escenario",
    "consumer": "consumer client region name",
    "mbps": "demand value",
    "remark": "note notes comment comments remark remarks description status probability "
    "bemerkung kommentar commentaire notas",
    "unit": "unit units",
}
_ROLES = {title: role for role, titles in _TITLES.items() for title in titles.split()}
# A consumer could have one of these names, so they count only above text.
_ABOVE_NAMES = (
    "customer site city location market country area zone pop place variable kunde standort stadt"
)
_BESIDE_A_TITLE = (
    "id no nr number index name label of the in start end ending beginning utc gmt local unix iso "
    "fiscal financial calendar s ms h min"
)
# These could be consumers or weekdays too, so they count only right after a coarser time.
_FINER = {
    "year": dict.fromkeys(("mon", "mo", "mm", "m"), "month")
    | dict.fromkeys(("q", "half"), "quarter"),
    "hour": {"min": "minute"},
}
_SLOT_LABEL = re.compile(
    r"(q|h|t|w|p|m|d|fy|slot|step|hour|day|week|month|period)?[ _]?\d[\d ./:-]*(h|[ap]m|q\d|w\d+)?"
    r"|(jan(uary?)?|feb(ruary?)?|mar(ch|z)?|apr(il)?|ma[iy]|ju[nl][eyi]?|aug(ust)?|sept?(ember)?"
    r"|o[ck]t(ober)?|nov(ember)?|de[cz](ember)?|q\d)([ .-]+\d+)?"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
    r"|morning|noon|afternoon|evening|night|off[ -]?peak"
)


@dataclass
class Columns:
    """The positions of a table's columns, by what they hold."""

    scenario: int | None = None
    consumer: int | None = None
    unit: int | None = None
    slot: list[int] = field(default_factory=list)  # together they name it; the coarsest first
    row_numbers: list[int] = field(default_factory=list)
    figures: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def looks_like_a_slot(label: str) -> bool:
    return bool(_SLOT_LABEL.fullmatch(plain(label)) or parse_stamp(label))


def find_columns(sheet: Sheet, header: Row, body: Sequence[Row]) -> Columns:
    """`body` is as wide as the header."""
    titles = header.cells
    body = [row for row in body if not any(map(statistic_of, _texts(row)))] or body
    cells = [[row.cells[i] for row in body if row.cells[i]] for i in range(len(titles))]
    roles = [_role(title, column) for title, column in zip(titles, cells, strict=True)]
    for index in range(1, len(titles)):
        finer = _FINER.get(roles[index - 1] or "", {})
        roles[index] = finer.get(plain(titles[index]), roles[index])
    found = Columns()
    for index, role in enumerate(roles):
        if role in ("scenario", "consumer", "unit"):
            if (other := getattr(found, role)) is not None:
                cause = f"both {titles[other]!r} and {titles[index]!r} name the {role}"
                raise sheet.error(header.line, cause)
            setattr(found, role, index)
    timed = [index for index, role in enumerate(roles) if role in TIME_PARTS]
    found.slot = sorted(timed, key=lambda index: TIME_PARTS.index(roles[index] or ""))
    found.figures = [index for index, role in enumerate(roles) if role in (None, "mbps")]
    labelled = [*timed, *([] if found.consumer is None else [found.consumer])]
    for index in list(found.figures):
        if _holds_row_numbers(sheet, header, found, index, cells[index], labelled):
            found.figures.remove(index)
            found.row_numbers.append(index)
    if not labelled:
        _label_by_content(sheet, header, found, cells)
    elif found.consumer is not None and found.slot:
        _keep_the_demand(sheet, header, found, roles, cells)
    elif found.slot and found.figures[1:] and _names_slots(cells[found.figures[0]]):
        found.slot.append(found.figures.pop(0))  # such as the weekday
    return found


def _texts(row: Row) -> list[str]:
    return [cell for cell in row.cells if not is_number(cell) or cell.endswith("%")]


def _is_text(cells: list[str]) -> bool:
    return bool(cells) and not any(is_number(cell) or is_blank(cell) for cell in cells)


def _names_slots(cells: list[str]) -> bool:
    return _is_text(cells) and all(map(looks_like_a_slot, cells))


def _role(title: str, cells: list[str]) -> str | None:
    """One of `_TITLES` or `TIME_PARTS`; None for a consumer or a slot."""
    name, unit = split_unit(title, MBPS_PER_UNIT)
    words = words_of(name)
    if not title and not cells:
        return "remark"
    if not re.search(r"\d", name):  # `Week 1` is one slot, not the column of slots
        if unit and not words:
            return "mbps"
        rest = [word for word in words if word not in _BESIDE_A_TITLE.split()] or words
        if len(rest) == 1 and rest[0] in _ROLES:
            return _ROLES[rest[0]]
        if len(rest) == 1 and rest[0] in _ABOVE_NAMES.split() and _is_text(cells):
            return "consumer"
        if words == ["row", "labels"] and all(map(looks_like_a_slot, cells)):  # a pivot table's
            return "slot"
        if words in (["start"], ["begin"], ["end"]):
            return "time"
        if rest and all(parts := [time_part(word) for word in rest]):
            return parts[0]
    dated = cells and all(parse_stamp(cell) and not is_number(cell) for cell in cells[:50])
    return "date" if dated else None


def _holds_row_numbers(
    sheet: Sheet, header: Row, found: Columns, index: int, cells: list[str], labelled: list[int]
) -> bool:
    title, leads = header.cells[index], index < min(labelled, default=0)
    counts = len(cells) > 1 and counts_by_one(cells)
    if not title:
        return leads
    if numbers_rows(title) or words_of(title)[1:][-1:] == ["id"]:
        return bool(labelled) or index > 0
    others = [header.cells[i] for i in found.figures if i != index]
    if may_number_rows(title) and others:
        if not labelled and index == 0 and _is_text(cells):
            return False
        among_codes = all((len(x), x.isupper()) == (len(title), title.isupper()) for x in others)
        if counts or _is_text(cells) or (leads and not among_codes):
            return True
        if among_codes and not leads and not any(map(looks_like_a_slot, others)):
            return False
        distinct = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
        if index == 0 and distinct and not (among_codes and leads):
            return True
    elif not (leads and counts and index == 0):
        return False
    cause = f"the column {title!r} could number the rows or hold demand"
    raise sheet.error(
        header.line, f"{cause}; title it `#` for the first, or else rename or move it"
    )


def _label_by_content(sheet: Sheet, header: Row, found: Columns, cells: list[list[str]]) -> None:
    """With no title to go by, the first column may still name the slots or the consumers."""
    if not found.figures:
        return
    first, *rest = found.figures
    title, labels = header.cells[first], cells[first]
    untitled = numbers_rows(title) or split_unit(title, MBPS_PER_UNIT)[0].lower() in ("", "demand")
    slots_across = bool(rest) and all(
        looks_like_a_slot(x) or statistic_of(x) for x in (header.cells[i] for i in rest)
    )
    counts = len(labels) > 1 and counts_by_one(labels)
    if _is_text(labels) and rest:
        if _names_slots(labels) == slots_across:
            raise sheet.error(header.line, "title the first column `slot` or `consumer`")
        if slots_across:
            found.consumer = first
        else:
            found.slot = [first]
    elif all(re.fullmatch(r"[\d.,]+", x) for x in header.cells[1:] or header.cells):
        raise sheet.error(header.line, "expected a header that starts `slot` or `consumer`")
    elif untitled and rest:
        steps = labels[1:] and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
        if slots_across or not (steps or title):
            raise sheet.error(header.line, "title the first column `slot` or `consumer`")
        if not (counts or numbers_rows(title)):
            return
        found.slot = [first]
    elif counts and rest:
        as_slots = len(labels) >= MIN_COUNTED_ROWS and min(map(int, labels)) <= 1
        found.warnings.append(
            f"the column {title!r} counts by one, and is read as "
            f"{'the slots' if as_slots else 'a consumer'}; a column `slot` would settle it"
        )
        found.slot = [first] * as_slots
    found.figures = [i for i in found.figures if i not in (found.consumer, *found.slot)]


def _keep_the_demand(
    sheet: Sheet, header: Row, found: Columns, roles: list[str | None], cells: list[list[str]]
) -> None:
    """A row names its consumer and slot, so it has one figure, or one for each finer slot."""
    titles = header.cells
    numeric = [index for index in found.figures if not _is_text(cells[index])]
    finer = [titles[index] for index in numeric if not statistic_of(titles[index])]
    if len(finer) > 1 and all(map(looks_like_a_slot, finer)):
        return
    named = [index for index in found.figures if roles[index] == "mbps"]
    with_unit = [index for index in numeric if split_unit(titles[index], MBPS_PER_UNIT)[1]]
    known = [i for i in numeric if plain(titles[i]) in ("traffic", "load", "bandwidth")]
    found.figures = named or with_unit or known
    if len(found.figures) != 1:
        raise sheet.error(
            header.line, "expected a column `mbps`, and only one, beside consumer and slot"
        )
