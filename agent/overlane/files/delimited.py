"""Splits text into cells at commas, semicolons, tabs, bars or spaces, whichever it uses."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from overlane.errors import InputError
from overlane.files.tables import Grid, Row, check_size

LINES_SAMPLED = 50  # to guess the delimiter
CHARACTERS_SAMPLED = 1000  # of each of those lines


def delimited_grid(text: str, source: str | Path) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's own hint
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    if delimiter == "|":  # Markdown that lacks its rule
        text = re.sub(r"(\*\*|__|`)([^|\n]+?)\1", r"\2", text)
    check_size(text.count(delimiter) + text.count("\n"), source)
    comments = re.findall(r"(?m)^[ \t]*#.*", text) if delimiter == " " else []
    return Grid(list(_records(text, delimiter, source)), comments, delimiter=delimiter)


def _delimiter(text: str) -> str:
    """Guesses the one that splits most lines. A comma may be a decimal mark, so it is last."""
    starts = (line[:CHARACTERS_SAMPLED] for line in io.StringIO(text) if not line.isspace())
    lines = (re.sub(r'"[^"]*"', "x", start).strip(" \n") for start in starts)
    sample = list(islice((x for x in lines if x.strip() and x[:2] != "# "), LINES_SAMPLED))
    # A tab beside another delimiter, or at the end of such a line, is only padding.
    padded = [x for x in sample if re.search(r"[,;]\t|\t[,;]|^[^\t,;]*[,;][^\t]*\t+$", x)]
    counts = {d: sum(d in line for line in sample) for d in "\t;|,"}
    counts["\t"] -= len(padded)
    most = max(counts.values())
    # Under the header `time,count`, the row `0,1 200` has a space only between its thousands.
    commas = sample[0].count(",") if sample and re.search(r"[^\W\d],\S", sample[0]) else 0
    headed = commas and all(line.count(",") == commas for line in sample)
    if not most or (not headed and sum(map(_is_spaced, sample)) * 2 > len(sample)):
        return " "
    return next(d for d, count in counts.items() if count >= 0.6 * most)


def _is_spaced(line: str) -> bool:
    if re.search(r"[\t;|]|,(?!\d)|(?<!\d),", line) or len(words := line.split()) < 2:
        return False
    return "," not in line or all(re.fullmatch(r"[\d.]+(,\d+)?", word) for word in words[-2:])


def _records(text: str, delimiter: str, source: str | Path) -> Iterator[Row]:
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.split("\n"))
        text = re.sub(r"(?m)^#.*", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(delimiter in c for c in cells if "\n" in c):
                raise csv.Error("a cell runs on into the next line")
            if cells:
                yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}: line {line}: {error}; is a quote left open?") from None
