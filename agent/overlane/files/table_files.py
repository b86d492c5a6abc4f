"""Opens a file of tables in any format, and chooses the table to read."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import TypeVar
from unicodedata import normalize

from overlane.errors import InputError, suggest
from overlane.files.delimited import delimited_grid
from overlane.files.numbers import is_number
from overlane.files.ruled import ruled_grids
from overlane.files.tables import Grid, Sheet, check_size, sheet_of
from overlane.files.text import decode
from overlane.files.workbooks import is_workbook, workbook_grids

T = TypeVar("T")

_ABOUT = re.compile(r"notes?|read ?me|about|info|cover|legend|meta(data)?|changelog", re.IGNORECASE)


def grids_in(data: bytes, path: Path) -> list[Grid]:
    return workbook_grids(data, path) if is_workbook(data) else text_grids(decode(data, path), path)


def text_grids(text: str, source: str | Path) -> list[Grid]:
    check_size(text.count("|") + text.count("\n"), source)
    text = normalize("NFC", text)
    return ruled_grids(text) or [delimited_grid(text, source)]


def read_table(
    grids: list[Grid],
    path: Path,
    read: Callable[[Sheet], T],
    wanted: str | None = None,
    usual_names: Collection[str] = (),
) -> T:
    """Reads the one that is `wanted`, or has a usual name, or else the only one that it can."""

    def opened(grid: Grid) -> Sheet:
        return sheet_of(grid, f"{path}: sheet {grid.name!r}" if len(grids) > 1 else path)

    if wanted is not None:
        return read(opened(_named(grids, wanted, path)))
    shown = [grid for grid in grids if not grid.hidden] or grids
    shown = [grid for grid in shown if not _ABOUT.fullmatch(grid.name)] or shown
    candidates = shown if len(shown) == 1 else list(filter(_holds_figures, shown)) or shown[:1]
    if len(candidates) == 1:
        return read(opened(candidates[0]))
    names = ", ".join(repr(grid.name) for grid in candidates)
    usual = [x for name in usual_names for x in candidates if x.name.casefold() == name.casefold()]
    results, errors = [], []
    for grid in usual[:1] or candidates:
        warning = f"{path}: of the sheets {names}, {grid.name!r} was read; `sheet` names another"
        try:
            results.append(read(replace(opened(grid), warnings=(warning,))))
        except InputError as error:
            errors.append(str(error))
    if len(results) > 1:
        raise InputError(
            f"{path}: it has several tables ({names}); say which with `sheet`, as in "
            f"`{{file: {path.name}, sheet: {candidates[0].name}}}`"
        )
    if not results:
        raise InputError("\n".join(errors))
    return results[0]


def _holds_figures(grid: Grid) -> bool:
    return len(grid.rows) > 1 and any(is_number(x) for row in grid.rows for x in row.cells)


def _named(grids: list[Grid], wanted: str, path: Path) -> Grid:
    names = [grid.name for grid in grids if grid.name]
    if not names:
        raise InputError(f"{path}: `sheet` has no effect, because this is no workbook")
    for grid in grids:
        if grid.name.strip().casefold() == wanted.strip().casefold():  # as Excel compares them
            return grid
    hint = suggest(wanted, names) or f"; it has {', '.join(map(repr, names))}"
    raise InputError(f"{path}: no sheet with cells is named {wanted!r}{hint}")
