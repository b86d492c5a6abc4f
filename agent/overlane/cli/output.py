"""Tables for people, JSON for programs, and files."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from overlane.errors import InputError


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2), flush=True)


def print_answer(value: object, text: str, as_json: bool) -> None:
    print(json.dumps(value, indent=2) if as_json else text, flush=True)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "") -> None:
    """Plain aligned columns, which are never wrapped or cut, so that `grep` and `awk` work."""
    from rich.cells import cell_len

    cells = [[cell(value) for value in row] for row in rows]
    if not cells and empty:
        print(empty)
        return
    lines = [[column.upper() for column in columns], *cells]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        padded = (text + " " * (w - cell_len(text)) for text, w in zip(line, widths, strict=True))
        print("  ".join(padded).rstrip())


@contextmanager
def writing(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{file}: cannot write it: {error.strerror}") from None


def cell(value: object) -> str:
    if value is None or value == "":
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1e5 else f"{value:.6g}"
    return "".join(c if c.isprintable() else " " for c in str(value))


def path_text(path: Sequence[str]) -> str:
    return " > ".join(path)


def ms(value: float) -> str:
    return f"{value:.1f} ms"
