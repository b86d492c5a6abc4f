"""Finds the tables that are drawn with rules: Markdown's, and those that databases print."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import TYPE_CHECKING

from overlane.files.numbers import is_number
from overlane.files.tables import Grid, Row

if TYPE_CHECKING:
    from markdown_it import MarkdownIt

_BAR = re.compile(r"(?<!\\)[|│┃║┆]")
_RULE = re.compile(r"(?=.*(?:[-=─━═╌]{3}|\|.*-|-.*\|))[-=+|: \t\u2500-\u257f]+")
_ANY_RULE = re.compile(r"(?m)^[-=+|: \t\u2500-\u257f]{3,}$")
_TOP_CORNERS = tuple("+┌┏╔╒╓╭")
_UNDERLINES = re.compile(r"(?=.*[-=─]{3})[-=─]{2,}( +[-=─]{2,})+")
_COLUMN_TYPE = re.compile(r"varchar|double|date|timestamp|str|(int|float|[iuf])(32|64)")


def ruled_grids(text: str) -> list[Grid]:
    """Each table, named by its position, with the prose around it as notes. Empty for CSV."""
    text = re.sub(r"(?m)^(> ?)+(?=\|)", "", text)  # a quoted table
    if not _ANY_RULE.search(text):
        return []
    lines = [Row(number, [line]) for number, line in enumerate(text.split("\n"), 1)]
    tables = [_barred_rows(block) for block in _barred_blocks(lines)]
    tables = [rows for rows in tables if len(rows) > 1] or list(_underlined_table(lines))
    grids = []
    for index, rows in enumerate(tables):
        start = tables[index - 1][-1].line if index else 0
        below = lines[rows[-1].line :] if index == len(tables) - 1 else []
        notes = [line.cells[0] for line in (*lines[start : rows[0].line - 1], *below)]
        grids.append(Grid(rows, notes, name=str(index + 1)))
    return grids


def _is_rule(line: Row) -> bool:
    return bool(_RULE.fullmatch(line.cells[0]))


def _bars(line: Row) -> int:
    return len(_BAR.findall(line.cells[0]))


def _barred_blocks(lines: list[Row]) -> list[list[Row]]:
    """The lines of each table with bars between its cells, from its header or top border."""
    blocks: list[list[Row]] = []
    for drawn, group in groupby(lines, lambda line: bool(_bars(line)) or _is_rule(line)):
        run = list(group)
        if not drawn or all(map(_is_rule, run)):
            continue
        first = next((index for index, line in enumerate(run) if _is_rule(line)), None)
        if first is not None:
            is_top = run[first].cells[0].lstrip().startswith(_TOP_CORNERS)
            # A `+` may also start the rule under a header that has no top border.
            is_top &= not first or _bars(run[first - 1]) != _bars(run[min(first + 1, len(run) - 1)])
            blocks.append(run[first if is_top else max(first - 1, 0) :])
        elif blocks and _bars(run[0]) in map(_bars, blocks[-1]):  # an empty line ends no table
            blocks[-1] += run
    return blocks


def _barred_rows(block: list[Row]) -> list[Row]:
    rule = next(line.cells[0].strip() for line in block if _is_rule(line))
    is_markdown = "|" in rule and "+" not in rule
    width = len(re.findall(r"[-=─━═╌]+", rule))
    rows = [Row(x.line, _BAR.split(x.cells[0].strip())) for x in block if not _is_rule(x)]
    left, right = (all(not row.cells[end] for row in rows) for end in (0, -1))
    found = []
    for line, cells in rows:
        if not cells[0] and (left or len(cells) > width > 1):
            cells = cells[1:]
        if cells and not cells[-1] and (right or len(cells) > width > 1):
            cells = cells[:-1]
        cells = [(_without_markup(x) if is_markdown or "**" in x else x).strip() for x in cells]
        if not all(map(_COLUMN_TYPE.fullmatch, cells)):  # as DuckDB and Polars print them
            found.append(Row(line, cells))
    return found


def _without_markup(cell: str) -> str:
    if not re.search(r"[*_`\[<&\\~]", cell):
        return cell
    cell = re.sub(r"<sup>[^<]*</sup>|\[\^\w+\]|~~[^~]+~~", "", cell)  # footnotes, struck values
    tokens = _markdown().parseInline(cell.strip())[0].children or ()
    pieces = (
        x.content if x.type in ("text", "code_inline") else " " * x.content.startswith("<br")
        for x in tokens
    )
    return "".join(pieces)


@cache
def _markdown() -> "MarkdownIt":
    from markdown_it import MarkdownIt  # few tables need it

    return MarkdownIt()


def _underlined_table(lines: list[Row]) -> Iterator[list[Row]]:
    """A table with no bars, whose columns are those of the dashes under its header."""
    rules = [line for line in lines if _UNDERLINES.fullmatch(line.cells[0].strip())]
    if not rules:
        return
    spans = [found.span() for found in re.finditer(r"\S+", rules[0].cells[0])]
    start = rules[0].line - 1
    if start and lines[start - 1].cells[0].strip():
        start -= 1
        if not re.search(r"[^\W\d]", lines[start].cells[0]):  # the dashes are a row of blanks
            return
    rows: list[Row] = []
    for line, (text,) in lines[start:]:
        cells = _cut(text, spans)
        set_apart = rows and not lines[line - 2].cells[0].strip()
        if set_apart and any(cells) and not any(map(is_number, cells[1:])):
            break
        if any(cells) and not _UNDERLINES.fullmatch(text.strip()):
            rows.append(Row(line, cells))
    if len(rows) > 1:
        yield rows


def _cut(text: str, spans: list[tuple[int, int]]) -> list[str]:
    """Each word goes to the column that it overlaps most, or else is nearest to."""
    cells: list[list[str]] = [[] for _ in spans]
    for word in re.finditer(r"\S+", text):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        cells[overlaps.index(max(overlaps))].append(word[0])
    # Two numbers in one column must not pass for one with a space between its thousands.
    return [(" | " if all(map(is_number, words)) else " ").join(words) for words in cells]
