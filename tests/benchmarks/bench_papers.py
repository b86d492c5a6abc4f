from importlib import import_module
from pathlib import Path

from tests.benchmarks.papers.page import CLOSE, PaperPage

FOLDER = Path("build/papers")


def regenerate(board, kind):
    paper, page = import_module(f"tests.benchmarks.papers.{kind}"), PaperPage()
    paper.build(page)
    FOLDER.mkdir(parents=True, exist_ok=True)
    (path := FOLDER / f"{kind}.html").write_text(page.render(paper.TITLE), encoding="utf-8")
    distant = [(title, value) for title, value in page.values if not value.close]
    if distant:
        board.table(
            ("in", "value", "paper", "ours", "off"),
            [(t.partition(":")[0], v.case, v.paper, v.ours, v.difference) for t, v in distant],
        )
    close = len(page.values) - len(distant)
    board.note(f"{close} of {len(page.values)} values are within {CLOSE:.0%}. See {path}")


def bench_adaptation(board):
    """The tables and figures of Tran, Dziong and Pióro."""
    regenerate(board, "adaptation")


def bench_cdn(board):
    """The tables and figures of Mangili, Elias, Martignon and Capone."""
    regenerate(board, "cdn")


def bench_design(board):
    """The tables and figures of Capone, Elias and Martignon."""
    regenerate(board, "design")


def bench_dimensioning(board):
    """The tables and figures of Lam, Dziong and Mason."""
    regenerate(board, "dimensioning")


def bench_placement(board):
    """The tables and figures of Famaey, Wauters, De Turck, Dhoedt and Demeester."""
    regenerate(board, "placement")
