"""The worksheets of an .xlsx workbook, as the text that their cells stand for."""

import io
import re
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any
from unicodedata import normalize

from overlane.errors import InputError
from overlane.files.numbers import THOUSANDS, is_number
from overlane.files.tables import Grid, Row, check_size
from overlane.files.text import MAX_FILE_MIB
from overlane.files.units import MBPS_PER_UNIT, MS_PER_UNIT, factor_of

Cells = dict[tuple[int, int], str]
"""The cells that are not empty, by row and column from 1."""


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def workbook_grids(data: bytes, path: Path) -> list[Grid]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_contents(archive, path)
            never_calculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
            has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(part)) for part in parts)
        values = _load(data, saved_values=True)
        formulas = _load(data, saved_values=False) if has_formulas else values
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise InputError(f"{path}: the workbook is damaged: {error!s:.100}") from None
    grids = []
    for sheet in values.worksheets:
        cells = {at: text for at, cell in _stored(sheet).items() if (text := _text(cell))}
        cells |= _unsaved_formulas(sheet, formulas[sheet.title], never_calculated)
        if cells:
            grids.append(_grid(sheet, cells, path))
    if not grids:
        raise InputError(f"{path}: the workbook is empty")
    return grids


def _check_contents(archive: zipfile.ZipFile, path: Path) -> None:
    names = archive.namelist()
    if "xl/workbook.xml" not in names:
        others = {"content.xml": "an OpenDocument file", "xl/workbook.bin": "an .xlsb workbook"}
        what = next((others[name] for name in others if name in names), "a zip archive")
        raise InputError(f"{path}: this is {what}; save the table as .xlsx or CSV")
    if sum(part.file_size for part in archive.infolist()) > MAX_FILE_MIB * 2**20:
        raise InputError(f"{path}: a workbook may be at most {MAX_FILE_MIB} MiB when unpacked")


def _load(data: bytes, *, saved_values: bool) -> Any:
    from openpyxl import load_workbook  # slow to import, and it imports numpy

    with warnings.catch_warnings(action="ignore"):  # about styles and charts that it would not keep
        return load_workbook(io.BytesIO(data), data_only=saved_values, keep_links=False)


def _stored(sheet: Any) -> dict[tuple[int, int], Any]:
    """`iter_rows` would make every cell up to the last one with a style, often a million rows."""
    return dict(sheet._cells)


def _unsaved_formulas(values: Any, formulas: Any, never_calculated: bool) -> Cells:
    """Programs that write workbooks without calculating them save no value, or 0 for every one."""
    written = {at: cell.value for at, cell in _stored(formulas).items() if cell.data_type == "f"}
    saved = {at: values.cell(*at) for at in written}
    all_zero = never_calculated and not any(cell.value for cell in saved.values())
    return {
        at: str(getattr(written[at], "text", written[at]))[:60]  # an array formula is an object
        for at, cell in saved.items()
        if cell.data_type == "n" and (cell.value is None or all_zero)
    }


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return normalize("NFC", " ".join(str(value).split()))
    # A format can show a unit that the value lacks.
    shown = cell.number_format.partition(";")[0]
    literal = "".join(map("".join, re.findall(r'"([^"]*)"|\\(.)', shown))).strip()
    if "%" in shown and "%" not in literal:
        return f"{_digits(value * 100)}%"
    is_unit = literal == "%" or factor_of(literal, {**MS_PER_UNIT, **MBPS_PER_UNIT})
    return f"{_digits(value)} {literal}" if is_unit else _digits(value)


def _digits(value: float) -> str:
    """To a spreadsheet's own precision. 1.234 gets a further 0, as it is surely no thousand."""
    digits = str(value) if isinstance(value, int) else f"{value:.15g}"
    return f"{digits}0" if THOUSANDS.fullmatch(digits) else digits


def _grid(sheet: Any, cells: Cells, path: Path) -> Grid:
    last_row, width = (max(at[axis] for at in cells) for axis in (0, 1))
    lines = sorted({row for row, _ in cells})
    check_size(len(lines) * width, path)
    rows = {n: [cells.get((n, column), "") for column in range(1, width + 1)] for n in lines}
    spanning = set()  # the cells whose text is merged across columns
    for merged in sheet.merged_cells.ranges:
        text = cells.get((merged.min_row, merged.min_col), "")
        across = merged.max_col > merged.min_col and not is_number(text)
        if across and text:
            spanning.add((merged.min_row, merged.min_col))
        columns = range(merged.min_col - 1, merged.min_col if across else merged.max_col)
        for line in rows.keys() & range(merged.min_row, min(merged.max_row, last_row) + 1):
            for column in columns[: max(0, width - columns.start)]:
                rows[line][column] = text
    notes = _take_titles(rows, spanning)
    found = [Row(line, row) for line, row in rows.items()]
    return Grid(found, notes, name=sheet.title, hidden=sheet.sheet_state != "visible")


def _take_titles(rows: dict[int, list[str]], spanning: set[tuple[int, int]]) -> list[str]:
    """Removes merged titles, and headings that only group the headings below them."""
    notes = []
    for line in sorted({line for line, _ in spanning}):
        row, below = rows[line], rows.get(line + 1, [])
        texts = [cell for cell in row if cell]
        continues = any(below) and not any(map(is_number, below))
        if len(texts) == 1 or (continues and not any(map(is_number, texts))):
            notes += texts
            del rows[line]
            for column, cell in enumerate(row if continues else ()):
                if (line, column + 1) not in spanning:
                    below[column] = below[column] or cell
    return notes
