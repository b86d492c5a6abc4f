"""Demand from a table: a column for each consumer, a row for each, or a row for each figure."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from overlane.errors import InputError, suggest
from overlane.files.demand.columns import Columns, find_columns, looks_like_a_slot
from overlane.files.demand.summaries import (
    DoubtfulSummaryError,
    Series,
    summary_labels,
    unlabelled_summary,
)
from overlane.files.headings import statistic_in, statistic_of
from overlane.files.numbers import counts_by_one, is_blank
from overlane.files.table_files import grids_in, read_table
from overlane.files.tables import Row, Sheet, filled_down, with_corner
from overlane.files.text import read_bytes
from overlane.files.units import MBPS_PER_UNIT, factor_of, split_unit, units_named
from overlane.model.base import FilePath, Model, Text


class DemandFile(Model):
    """A scenario's `demand_mbps` when it names a file."""

    file: FilePath
    sheet: Text | None = None


class Demand(dict[str, Any]):
    """Each consumer's figures, with what had to be assumed to read them."""

    def __init__(self, figures: Mapping[str, Any], warnings: Sequence[str] = ()) -> None:
        super().__init__(figures)
        self.warnings = warnings


class _DemandCell(NamedTuple):
    """One consumer's demand in one slot, as text, with its line for error messages."""

    line: int
    consumer: str
    slot: str
    text: str
    unit_mbps: float  # if the text names none


_Table = dict[str, dict[str, _DemandCell]]  # by consumer and slot


def demand_file(value: object, context: Any) -> DemandFile | None:
    """None if the figures are inline."""
    if isinstance(value, str | Path):
        value = {"file": value}
    if isinstance(value, dict) and isinstance(value.get("file"), str | Path):
        return DemandFile.model_validate(value, context=context)
    return None


def read_demand(path: Path, scenario: str, sheet: str | None = None) -> Demand:
    grids = grids_in(read_bytes(path), path)
    return read_table(grids, path, partial(_read_sheet, scenario), sheet, (scenario, "demand"))


def _read_sheet(scenario: str, sheet: Sheet) -> Demand:
    warnings: list[str] = []
    table: _Table = defaultdict(dict)
    first_lines: dict[str, int] = {}  # of each slot
    for cell in _demand_cells(sheet, scenario, warnings):
        line, consumer, slot = cell[:3]
        if not consumer or not slot:
            raise sheet.error(line, f"a figure has no {'slot' if consumer else 'consumer'}")
        if slot in table[consumer]:
            raise sheet.error(line, f"{consumer!r} has a second figure for slot {slot}")
        table[consumer][slot] = cell
        first_lines.setdefault(slot, line)
    if not table:
        raise InputError(f"{sheet.source}: expected a header, and demand below it")
    consumers, slots = _without_summaries(sheet, table, first_lines, warnings)
    if all(re.fullmatch(r"\d{1,18}( \d{1,18})*", slot) for slot in slots):
        slots.sort(key=lambda slot: [int(part) for part in slot.split()])
    for consumer in consumers:
        if missing := [slot for slot in slots if slot not in table[consumer]]:
            raise InputError(f"{sheet.source}: {consumer!r} has no figure for slot {missing[0]}")
    figures = {name: [_mbps(sheet, table[name][slot]) for slot in slots] for name in consumers}
    return Demand(figures, [*sheet.warnings, *(f"{sheet.source}: {each}" for each in warnings)])


def _mbps(sheet: Sheet, cell: _DemandCell) -> float:
    line, consumer, slot, text, unit_mbps = cell
    mbps = sheet.number(text, line, MBPS_PER_UNIT)
    if mbps is None:
        raise sheet.error(line, f"{consumer!r} has no figure for slot {slot}; write 0 for none")
    if mbps < 0:
        raise sheet.error(line, f"{consumer!r} has a negative demand, {text}")
    return mbps if text[-1].isalpha() else mbps * unit_mbps


def _without_summaries(
    sheet: Sheet, table: _Table, first_lines: dict[str, int], warnings: list[str]
) -> tuple[list[str], list[str]]:
    """The consumers and the slots."""
    figures = {}
    for cell in (cell for row in table.values() for cell in row.values()):
        with suppress(InputError):  # it matters only if the cell is demand
            figures[cell.consumer, cell.slot] = _mbps(sheet, cell)

    def by_consumer(consumers: Sequence[str], slots: Sequence[str]) -> dict[str, Series]:
        return {name: [figures.get((name, slot)) for slot in slots] for name in consumers}

    def by_slot(consumers: Sequence[str], slots: Sequence[str]) -> dict[str, Series]:
        return {slot: [figures.get((name, slot)) for name in consumers] for slot in slots}

    consumers, slots = list(table), list(first_lines)
    try:  # where two summaries cross, the figure could be of either
        extra = summary_labels(by_consumer(consumers, [x for x in slots if not statistic_of(x)]))
        consumers = [name for name in consumers if name not in extra]
        extra = summary_labels(by_slot(consumers, slots))
        slots = [slot for slot in slots if slot not in extra]
    except DoubtfulSummaryError as error:
        line = first_lines.get(error.label) or next(iter(table[error.label].values())).line
        raise sheet.error(line, str(error)) from None
    if found := unlabelled_summary(by_consumer(consumers, slots)):
        warnings.append(f"{found[0]!r} is read as a consumer, but is the {found[1]} of the others")
    odd = [slot for slot in slots if not looks_like_a_slot(slot)]
    numbered = all(re.search(r"\d", slot) for slot in slots[1:])
    at_an_end = odd == slots[-1:] or (odd == slots[:1] and numbered)
    if at_an_end and slots[2:] and not re.search(r"\d", odd[0]):
        if not statistic_of(odd[0]):
            cause = f"{odd[0]!r} is unlike the other slots, and may summarise them"
            raise sheet.error(first_lines[odd[0]], f"{cause}; remove it, or label it as they are")
    elif (found := unlabelled_summary(by_slot(consumers, slots))) and found[1] == "sum":
        warnings.append(f"slot {found[0]} is read as demand, but is the sum of the others")
    return consumers, slots


def _demand_cells(sheet: Sheet, scenario: str, warnings: list[str]) -> Iterator[_DemandCell]:
    header, body, units_below = _header_and_body(sheet)
    at = find_columns(sheet, header, body)
    warnings += at.warnings
    if at.scenario is not None:
        body = _of_scenario(sheet, body, at.scenario, scenario)
    spaced = (re.sub(r"(?<=[a-z])(?=[KMGT]bps$)", " ", title) for title in header.cells)
    split = [split_unit(title, MBPS_PER_UNIT) for title in spaced]
    titles = [re.sub(r"^Sum of (?=\S)", "", name) for name, _ in split]  # a pivot table's
    corner = next((unit for i, (_, unit) in enumerate(split) if unit and i not in at.figures), None)
    units = {i: split[i][1] or units_below.get(i) or corner for i in at.figures}
    usual = 1.0 if all(units.values()) else _unit_in_notes(sheet, warnings)
    for (line, cells), slot in zip(body, _slots(body, at), strict=True):
        own = None if at.unit is None else _unit_in_cell(sheet, line, cells[at.unit])
        for index in at.figures:
            if at.consumer is None:
                labels = titles[index], slot
            elif at.slot and len(at.figures) == 1:
                labels = cells[at.consumer] or _summary_label(cells, at), slot
            else:
                finer = at.slot and not statistic_of(titles[index])
                across = f"{slot} {titles[index]}" if finer else titles[index]
                labels = cells[at.consumer] or _summary_label(cells, at), across
            yield _DemandCell(line, *labels, cells[index], own or units[index] or usual)


def _header_and_body(sheet: Sheet) -> tuple[Row, list[Row], dict[int, float]]:
    """The rows, all equally wide, and by column the units that a second header names."""
    header, *rest = with_corner(sheet).rows
    if header != sheet.rows[0] and counts_by_one([row.cells[0] for row in rest]):
        header.cells[0] = "#"
    body: list[Row] = []
    width, units = len(header.cells), {}
    for line, cells in rest:
        if len(cells) > width:
            raise sheet.error(line, f"{len(cells)} cells under {width} titles")
        named = {i: factor_of(x.strip("()[]"), MBPS_PER_UNIT) for i, x in enumerate(cells)}
        if not body and any(named.values()) and not any(re.search(r"\d", x) for x in cells):
            units = {index: factor for index, factor in named.items() if factor}
        elif cells != header.cells:  # files put end to end repeat it
            body.append(Row(line, cells + [""] * (width - len(cells))))
    return header, body, units


def _summary_label(cells: list[str], at: Columns) -> str:
    labels = (cells[index] for index in (*at.slot, *at.row_numbers))
    return next((x for x in labels if statistic_of(x) or statistic_in(x) == "sum"), "")


def _slots(body: list[Row], at: Columns) -> Iterator[str]:
    """Each row's. Only the finest of its columns must be filled on every row."""
    parts = [[row.cells[index] for row in body] for index in at.slot]
    parts = [*map(filled_down, parts[:-1]), *parts[-1:]]
    for position, row in enumerate(body):
        labels = [part[position] for part in parts] or [str(position + 1)]
        yield _summary_label(row.cells, at) or (labels[-1] and " ".join(labels))


def _unit_in_cell(sheet: Sheet, line: int, cell: str) -> float | None:
    if not (factor := factor_of(cell, MBPS_PER_UNIT)) and not is_blank(cell):
        raise sheet.error(line, f"expected a unit of bandwidth, such as Mb/s, got {cell!r:.60}")
    return factor


def _unit_in_notes(sheet: Sheet, warnings: list[str]) -> float:
    named = units_named(sheet.notes, MBPS_PER_UNIT)
    if len(named) > 1:
        raise InputError(
            f"{sheet.source}: the text around the table names both {' and '.join(named.values())}; "
            "put the unit in the first heading"
        )
    factor = next(iter(named), 1.0)
    if factor != 1:
        warnings.append(f"its figures are read in {named[factor]}, as the text around them says")
    return factor


def _of_scenario(sheet: Sheet, body: list[Row], column: int, scenario: str) -> list[Row]:
    for row in body:
        if not row.cells[column]:
            raise sheet.error(row.line, "a figure has no scenario")
    rows = [row for row in body if row.cells[column] == scenario]
    if not rows:
        hint = suggest(scenario, {row.cells[column] for row in body})
        raise InputError(f"{sheet.source}: no row is of scenario {scenario!r}{hint}")
    return rows
