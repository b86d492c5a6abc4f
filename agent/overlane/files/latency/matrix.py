"""Latency from a matrix, with or without labels."""

import re
from dataclasses import replace

from overlane.files.headings import may_number_rows, numbers_rows, statistic_of
from overlane.files.latency.cells import is_value, table_unit, units_row
from overlane.files.latency.samples import NO_SOURCE, Samples
from overlane.files.numbers import counts_by_one, is_blank, is_number
from overlane.files.tables import MAX_CELLS, MAX_TITLE_ROWS, Row, Sheet
from overlane.files.units import MS_PER_UNIT, split_unit


def read_matrix(sheet: Sheet, samples: Samples) -> None:
    sheet = _labels_first(sheet)
    labels, rows, margin = _labels(sheet, samples)
    head = sheet.rows[0]
    corner = head.cells[0] if len(labels) < len(head.cells) and head not in rows else ""
    unit_ms = table_unit(sheet, samples, corner)
    line, column = head.line, ""
    try:
        if not labels or not rows:
            raise ValueError("expected a matrix, or the columns from, to and rtt_ms")
        if len(labels) * len(rows) > MAX_CELLS:
            raise ValueError(f"a table may have at most {MAX_CELLS:,} cells")
        rows = [row for row in rows if row.cells != head.cells or row.line == head.line]
        labels, units_ms, rows = _without_units(labels, rows)
        labels = _match_case(labels, rows)
        summaries = _summaries(labels, rows)
        if summaries.issuperset(labels):
            raise ValueError(NO_SOURCE)
        rows = [row for row in rows if row.cells[0] not in summaries]
        ignored = summaries | _remarks(labels, rows)
        labels = [x if not x or x in ignored else samples.add_place(x) for x in labels]
        _warn_of_repeats(samples, [(line, label) for label in labels if label])
        _warn_of_repeats(samples, [(row.line, row.cells[0]) for row in rows])
        triangular = all(len(row.cells) <= i + 2 for i, row in enumerate(rows))
        for line, (name, *cells) in rows:
            name, row_ms = (name, None) if name in labels else _place_and_unit(name)
            column, a = "", samples.add_place(name)
            left_out = labels[sheet.widths[line] - margin :]
            if len(cells) > len(labels) or (left_out not in ([], [a]) and not triangular):
                got = max(len(cells), min(sheet.widths[line] - margin, len(labels)))
                raise ValueError(f"expected {len(labels)} values, one for each place, got {got}")
            for column, cell, column_ms in zip(labels, cells, units_ms, strict=False):
                if cell and not column:
                    raise ValueError(f"{cell!r:.60} is in a column with no label")
                if column not in ignored:
                    unit = column_ms or row_ms or unit_ms
                    samples.add_rtt(a, column, cell, sheet.decimal_mark, unit)
    except ValueError as error:
        raise sheet.error(line, f"column {column}: {error}" if column else str(error)) from None


def without_pivot_headers(sheet: Sheet) -> Sheet:
    """pandas puts the values' name above the places, and the rows' heading on a line below."""
    if len(sheet.rows) < 4:
        return sheet
    (_, above), head, below, *body = sheet.rows
    if above[0] or len(set(above[1:])) != 1 or len(below.cells) > 1 or is_value(head.cells[-1]):
        return sheet
    return replace(sheet, rows=[Row(head.line, [above[1], *head.cells[1:]]), *body])


def label_column(sheet: Sheet) -> int | None:
    """The first column that repeats names from the header."""
    head, *body = sheet.rows
    names = {cell for cell in head.cells if not is_value(cell) and not statistic_of(cell)}
    rows = (row for row in body[:MAX_TITLE_ROWS] if row.cells != head.cells)
    return min((i for row in rows for i, x in enumerate(row.cells) if x in names), default=None)


def _labels_first(sheet: Sheet) -> Sheet:
    """With the rows' labels in the first column, and without columns of row numbers."""
    head, *body = sheet.rows
    body = [row for row in body if not any(map(statistic_of, row.cells[:2]))]

    def column(index: int) -> list[str]:
        return ["".join(row.cells[index : index + 1]) for row in body]

    index = label_column(sheet)
    if index is None:  # then the first column of text
        texts = (i for i in range(len(head.cells)) if not any(map(is_value, column(i))))
        index = next(texts, 0) if body and not any(map(is_number, head.cells)) else 0
        if index and not all(map(may_number_rows, head.cells[:index])):
            index = index if _heads_places(head.cells[index]) else 0
    names = set(column(index))
    numbering = {
        i
        for i, heading in enumerate(head.cells)
        if i != index and heading not in names and may_number_rows(heading)
        if i < index or (heading and numbers_rows(heading)) or _counts(column(i), heading)
    }
    if not index and not numbering:
        return sheet
    rows, widths = [], {}
    for line, cells in sheet.rows:
        name = "".join(cells[index : index + 1]) or next(filter(statistic_of, cells[:index]), "")
        rest = (cell for i, cell in enumerate(cells) if i != index and i not in numbering)
        rows.append(Row(line, [name, *rest]))
        widths[line] = sheet.widths[line] - len(numbering)
    return replace(sheet, rows=rows, widths=widths)


def _heads_places(heading: str) -> bool:
    pattern = r"from|src|source|origin|site|city|name|node|host|place|region|location|client"
    return bool(re.search(rf"\b({pattern})\b", heading, re.IGNORECASE))


def _counts(cells: list[str], heading: str) -> bool:
    return bool(heading) and len(cells) > 2 and counts_by_one(cells)


def _place_and_unit(label: str) -> tuple[str, float | None]:
    place, unit_ms = split_unit(label, MS_PER_UNIT, bracketed=True)
    return (place, unit_ms) if place else (label, None)


def _without_units(
    labels: list[str], rows: list[Row]
) -> tuple[list[str], list[float | None], list[Row]]:
    """The columns' places, the units that their labels or a row name, and the other rows."""
    names = {row.cells[0] for row in rows}
    split = [(x, None) if x in names else _place_and_unit(x) for x in labels]
    suffixed = [split_unit(label, MS_PER_UNIT) for label in labels]
    if all(place and unit_ms for place, unit_ms in suffixed) and names.isdisjoint(labels):
        regions = all(re.search(r"[ _-](us|s|ns)$", label) for label in labels)  # as `east-us`
        if not regions or any(place in names for place, _ in suffixed):
            split = suffixed
    units_ms, others = [unit_ms for _, unit_ms in split], []
    for row in rows:
        if (named := units_row(row)) is None:
            others.append(row)
        else:
            units_ms = [named.get(i) or unit_ms for i, unit_ms in enumerate(units_ms, 1)]
    return [place for place, _ in split], units_ms, others


def _labels(sheet: Sheet, samples: Samples) -> tuple[list[str], list[Row], int]:
    """The columns' labels; the rows, each led by its own; and how many columns held those."""
    head, *body = rows = sheet.rows
    firsts = [row.cells[0] for row in body]
    if _is_bare(sheet, samples):
        return _add_labels([f"n{i}" for i in range(len(rows))], rows)
    named = not any(map(is_value, [head.cells[0], *firsts]))
    if named and head.cells[1:] and all(map(is_value, head.cells[1:])):
        if len(head.cells) - 1 > len(rows) or not any(map(is_number, head.cells[1:])):
            raise sheet.error(head.line, "expected a header, or a row and a column for each place")
        return [row.cells[0] for row in rows], rows, 1
    unlabelled = len(body) == len(head.cells) and all(map(is_value, firsts))
    if unlabelled and not any(map(is_value, head.cells)):
        return _add_labels(head.cells, body)
    no_corner = head.cells[0] and head.cells[0] in firsts
    return head.cells if no_corner else head.cells[1:], body, 1


def _add_labels(names: list[str], rows: list[Row]) -> tuple[list[str], list[Row], int]:
    return names, [Row(r.line, [name, *r.cells]) for name, r in zip(names, rows, strict=True)], 0


def _is_bare(sheet: Sheet, samples: Samples) -> bool:
    """Whether the matrix has no labels. If they could be numbers, corner and diagonal decide."""
    head, *body = sheet.rows
    corner, *labels = head.cells
    firsts = [row.cells[0] for row in body]
    if is_number(corner):
        return not set(labels) & {first for first in firsts if not is_value(first)}
    if not all(map(is_value, [*head.cells, *firsts])):
        return False
    could_label = all(re.fullmatch(r"\d+", label) for label in labels + firsts)
    if not could_label or len(set(labels)) < len(labels) or len(set(firsts)) < len(firsts):
        return True
    diagonal = [cell for i, row in enumerate(body, 1) for cell in row.cells[i : i + 1]]
    counted = [str(i) for i in range(len(labels) + 1)]
    if not all(map(is_blank, diagonal)) or len(labels) != len(firsts) or "0" in labels:
        return False
    if labels == firsts:
        as_labels = len(labels) > 1 and labels == counted[1:]
        samples.warnings.append(
            f"{sheet.source}: line {head.line}: these numbers could be labels or round trips, and "
            f"were read as {'labels' if as_labels else 'round trips'}; to be clear, put a word "
            "in the first cell for labels, or 0 for round trips"
        )
        return not as_labels
    return True


def _match_case(labels: list[str], rows: list[Row]) -> list[str]:
    """The columns' labels, each in the letter case of the row of that name."""
    names = {row.cells[0] for row in rows}
    by_folded = {name.casefold(): name for name in sorted(names - set(labels))}
    return [x if x in names else by_folded.get(x.casefold(), x) for x in labels]


def _summaries(labels: list[str], rows: list[Row]) -> set[str]:
    """The labels of totals, averages and the like. A place called `max` is 0 ms from itself."""
    found = {x for x in (*labels, *(row.cells[0] for row in rows)) if statistic_of(x)}
    places = {*labels, *(row.cells[0] for row in rows)} - found
    if any(re.fullmatch(r"p\d+", place, re.IGNORECASE) for place in places):
        found = {x for x in found if not re.fullmatch(r"p\d+", x, re.IGNORECASE)}
    for _, (name, *cells) in rows:
        if name in found and name in labels and cells[labels.index(name) :][:1] in (["0"], ["0.0"]):
            found.remove(name)
    return found


def _remarks(labels: list[str], rows: list[Row]) -> set[str]:
    """The labels of the columns of text, which name no place."""
    names, found = {row.cells[0] for row in rows}, set()
    for index, label in enumerate(labels, 1):
        if label and label not in names:
            cells = [x for row in rows for x in row.cells[index : index + 1] if not is_blank(x)]
            if cells and not any(is_value(x) or re.search(r"[\d#]", x) for x in cells):
                found.add(label)
    return found


def _warn_of_repeats(samples: Samples, labels: list[tuple[int, str]]) -> None:
    seen = set()
    for line, label in labels:
        if label in seen:
            cause = f"the label {label!r} is repeated; its values give their median"
            samples.warnings.append(f"{samples.source}: line {line}: {cause}")
            return
        seen.add(label)
