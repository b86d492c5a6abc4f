"""Latency from a table: tells long form, with a row for each measurement, from a matrix."""

import re
from collections import Counter
from collections.abc import Sequence

from overlane.errors import InputError
from overlane.files.headings import plain, statistic_of
from overlane.files.latency.cells import is_value, table_unit, units_row
from overlane.files.latency.matrix import label_column, read_matrix, without_pivot_headers
from overlane.files.latency.samples import NO_SOURCE, Samples, quoted
from overlane.files.numbers import is_blank, is_number
from overlane.files.tables import MAX_TITLE_ROWS, Row, Sheet, with_corner
from overlane.files.units import MS_PER_UNIT, factor_of

MAX_COLUMNS_SEARCHED = 200  # each heading is matched against every pattern, and a matrix is wide

_PLACE = r"(region|node|site|city|host|name|id|location|dc|zone|server|ip)"
_RTT = r"(rtts?|laten(cy|cies|z|ce|cia|za)|pings?|delays?|roundtrips?|response(?=time))(time)?"
_UNIT = rf"(in)?({'|'.join(MS_PER_UNIT)})?"
_MIDDLE = r"(avg|average|mean|median|p50)"
_HEADINGS = {  # without case, accents, spaces and punctuation; the first that fits wins
    "from": (
        rf"(from|src|source|origin|sender){_PLACE}?",
        rf"{_PLACE}(from|src|source|a|1)|(from|src|source){_PLACE}{_PLACE}",
        "a|client|von|quelle|origen|origine|origem|desde",
    ),
    "to": (
        rf"(to|dst|dest|destination|target|receiver){_PLACE}?",
        rf"{_PLACE}(to|dst|dest|destination|target|b|2)|(to|dst|dest|destination){_PLACE}{_PLACE}",
        "b|server|peer|nach|ziel|destino|destinazione|vers|cible|hasta",
    ),
    "rtt": (
        rf"(?!pings$){_RTT}{_UNIT}",  # `pings` is more often their count
        rf"({_MIDDLE}{_RTT}|{_RTT}{_MIDDLE}){_UNIT}|{_RTT}{_UNIT}{_MIDDLE}",
        rf"{_MIDDLE}{_UNIT}",
        rf"(min{_RTT}|{_RTT}min){_UNIT}",
        rf"(p\d\d{_RTT}|{_RTT}p\d\d|p9\d(?!$)){_UNIT}|{_RTT}{_UNIT}p\d\d",
        rf"(time|value|duration|elapsed)(?!$){_UNIT}|(?!us$|s$|in$|$){_UNIT}",
        "pings|duration|elapsed|value",
        "time",
    ),
    "loss": (r"(packet|pkt)?loss(rate|ratio)?(?P<percent>%|pct|percent)?",),
    "unit": (r"units?",),
    "metric": (r"(metric|measure|variable)(name)?",),
}


def read_sheet(sheet: Sheet, samples: Samples, source: str | None) -> None:
    """`source` is where a table with no column `from` was measured."""
    samples.warnings += sheet.warnings
    sheet = without_pivot_headers(with_corner(sheet))
    for index, row in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        columns = _columns(sheet, row)
        if source and "from" not in columns and columns.get("rtt"):
            columns.setdefault("to", _first_text(sheet.rows[-1]))
        if {"to", "rtt"} <= columns.keys() and ("from" in columns) != bool(source):
            return _read_long(sheet, row, sheet.rows[index + 1 :], columns, samples, source)
    if source:
        raise InputError(
            f"{sheet.source}: `from` is for the output of ping or fping, or for a table with the "
            "columns to and rtt_ms alone"
        )
    head, *body = sheet.rows
    if (body or head.cells[1:]) and not _has_values(sheet):
        raise InputError(f"{sheet.source}: the file holds no round trips")
    heads_a_column = any(
        re.fullmatch(_RTT + _UNIT, _normalised(cell)) for cell in head.cells[1:MAX_COLUMNS_SEARCHED]
    )
    if _names_two_places(sheet) or (heads_a_column and label_column(sheet) is None):
        if len(head.cells) == 3 and is_value(head.cells[2]):
            return _read_long(sheet, None, sheet.rows, {"from": 0, "to": 1, "rtt": 2}, samples)
        cause = f"expected the columns from, to and rtt_ms, got {', '.join(head.cells)!r:.100}"
        raise sheet.error(head.line, f"{cause}; {NO_SOURCE}" if len(head.cells) == 2 else cause)
    return read_matrix(sheet, samples)


def _first_text(row: Row) -> int:
    return next((i for i, cell in enumerate(row.cells) if not is_value(cell)), 0)


def _has_values(sheet: Sheet) -> bool:
    """Prose has none. A matrix may have only blanks, but then it has a cell for each."""
    head, *body = sheet.rows
    if any(re.match(r"\W?\d", cell) for row in sheet.rows for cell in row.cells[1:]):
        return True
    full = bool(body and head.cells[1:]) and all(
        sheet.widths[row.line] >= len(head.cells) for row in body
    )
    return any(is_number(row.cells[0]) for row in body) or (
        full and all(is_value(cell) for row in body for cell in row.cells[1:])
    )


def _normalised(heading: str) -> str:
    return re.sub(r"[^\w%]|_", "", plain(heading))


def _match(role: str, heading: str) -> tuple[int, re.Match[str]] | None:
    fits = (re.fullmatch(pattern, _normalised(heading)) for pattern in _HEADINGS[role])
    return next(((rank, fit) for rank, fit in enumerate(fits) if fit), None)


def _columns(sheet: Sheet, head: Row) -> dict[str, int]:
    columns = {}
    searched = head.cells[:MAX_COLUMNS_SEARCHED]
    words = [(i, cell) for i, cell in enumerate(searched) if not cell[:1].isdigit()]
    for role in _HEADINGS:
        fits = [(fit[0], i) for i, cell in words if (fit := _match(role, cell))]
        if fits:
            columns[role] = min(fits, key=lambda fit: (fit[0], len(head.cells[fit[1]])))[1]
    if {"from", "to", "rtt"} <= columns.keys():
        headings = Counter(map(_normalised, head.cells))
        for index in columns.values():
            if headings[_normalised(head.cells[index])] > 1:
                raise sheet.error(head.line, f"the column {head.cells[index]!r} is repeated")
    return columns


def _read_long(
    sheet: Sheet,
    head: Row | None,
    body: Sequence[Row],
    columns: dict[str, int],
    samples: Samples,
    source: str | None = None,
) -> None:
    headings = head.cells if head else ["from", "to", "rtt"]
    loss_fit = _match("loss", headings[columns["loss"]]) if "loss" in columns else None
    unit_ms = _heading_unit(sheet, samples, headings[columns["rtt"]])
    ends = [columns[role] for role in ("from", "to") if role in columns]
    needed = max(*ends, columns["rtt"]) + 1
    for row in _of_round_trips(sheet, headings, body, columns):
        line, cells = row
        if (units := units_row(row)) is not None:
            unit_ms = units.get(columns["rtt"], unit_ms)
            continue
        cell = {role: cells[i] if i < len(cells) else "" for role, i in columns.items()}
        cell.setdefault("from", source or "")
        joined = head and cells == head.cells  # files put end to end
        if joined or (not (cell["from"] and cell["to"]) and any(map(statistic_of, cells))):
            continue
        if len(cells) > len(headings) or sheet.widths[line] < needed:
            raise sheet.error(line, f"expected {len(headings)} cells, got {len(cells)}")
        loss = sheet.number(cell.get("loss", ""), line, {"%": 0.01})
        if loss and loss_fit and loss_fit[1]["percent"] and "%" not in cell["loss"]:
            loss /= 100
        try:
            a, b = samples.add_place(cell["from"]), samples.add_place(cell["to"])
            of_metric = cell.get("metric") and _heading_unit(sheet, samples, cell["metric"])
            unit = _cell_unit(cell.get("unit", "")) or of_metric or unit_ms
            samples.add_rtt(a, b, cell["rtt"], sheet.decimal_mark, unit)
            samples.add_loss(a, b, loss)
        except ValueError as error:
            raise sheet.error(line, str(error)) from None


def _of_round_trips(
    sheet: Sheet, headings: list[str], body: Sequence[Row], columns: dict[str, int]
) -> Sequence[Row]:
    """Where a column says what each value measures, the rows of the metric that fits best."""
    if "metric" not in columns or re.search(_RTT, _normalised(headings[columns["rtt"]])):
        columns.pop("metric", None)
        return body
    metrics = ["".join(row.cells[columns["metric"] :][:1]) for row in body]
    fits = [(fit[0], name) for name in set(metrics) if (fit := _match("rtt", name))]
    if not fits:
        raise InputError(f"{sheet.source}: no metric is a round trip; it has {quoted(metrics)}")
    return [row for row, name in zip(body, metrics, strict=True) if name == min(fits)[1]]


def _heading_unit(sheet: Sheet, samples: Samples, heading: str) -> float | None:
    """This heading is surely no place's, so its unit may be in capitals or joined on to it."""
    joined = re.fullmatch(rf".*(?:{_RTT}|{_MIDDLE}|value)(?P<unit>\w\w+)", plain(heading))
    named = factor_of(joined["unit"], MS_PER_UNIT) if joined else None
    return named or table_unit(sheet, samples, f"RTT {heading}")


def _cell_unit(cell: str) -> float | None:
    if not (unit_ms := factor_of(cell, MS_PER_UNIT)) and not is_blank(cell):
        raise ValueError(f"expected a unit of time, such as ms, got {cell!r:.60}")
    return unit_ms


def _names_two_places(sheet: Sheet) -> bool:
    """Whether each row does, unless it is rather a matrix with a remark or a mistake."""
    head, *body = sheet.rows
    rows = [row.cells for row in body or [head]]
    if not all(len(cells) > 1 and not any(map(is_value, cells[:2])) for cells in rows):
        return False
    if _columns(sheet, head).keys() & {"to", "rtt"} or len({x[0] for x in rows}) < len(rows):
        return True
    return len(head.cells) < 4 and bool(head.cells[0])
