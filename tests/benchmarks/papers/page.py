"""A paper's tables and figures as one page, with the paper's values beside ours."""

from dataclasses import dataclass

from overlane.solvers.html_report import render_page
from overlane.solvers.kind import Plot, Table

CLOSE = 0.05  # a larger difference from the paper needs a cause
UNKNOWN = "Unknown."


@dataclass(frozen=True)
class Value:
    """One quantity as the paper gives it and as we measure it. `cause` explains a difference."""

    case: str
    paper: float
    ours: float | None
    standard_error: float | None = None
    cause: str = UNKNOWN

    @property
    def close(self):
        return self.ours is not None and abs(self.ours - self.paper) <= CLOSE * abs(self.paper)

    @property
    def difference(self):
        if self.ours is None or not self.paper:
            return None
        return f"{(self.ours - self.paper) / abs(self.paper):+.1%}"


class PaperPage:
    """Collects what a paper's `build` regenerates. `quick` asks for the least that fills it."""

    def __init__(self, *, quick=False):
        self.quick = quick
        self.blocks = []
        self.values = []
        self._omitted = []

    def text(self, paragraph):
        self.blocks.append(paragraph)

    def table(self, title, columns, rows):
        """For results that the paper gives no number for."""
        self.blocks.append(Table(title, columns, rows))

    def plot(self, title, draw):
        self.blocks.append(Plot(title, draw))

    def compare(self, title, values):
        """A table of `Value`s. A cause is shown only beside a value that is not close."""
        values = list(values)
        self.values += [(title, value) for value in values]
        causes = list(dict.fromkeys(value.cause for value in values if not value.close))
        rows = [
            (
                value.case,
                value.paper,
                value.ours,
                value.standard_error,
                value.difference,
                "" if value.close else f"({causes.index(value.cause) + 1})",
            )
            for value in values
        ]
        self.table(title, ("", "Paper", "Ours", "Standard error", "Difference", "Cause"), rows)
        self.blocks += [f"({number}) {cause}" for number, cause in enumerate(causes, 1)]

    def omit(self, title, reason):
        self._omitted.append((title, reason))

    def render(self, title):
        distant = [value for _, value in self.values if not value.close]
        facts = {
            "Values compared": len(self.values),
            f"Within {CLOSE:.0%}": len(self.values) - len(distant),
            "Further, with a cause": sum(value.cause != UNKNOWN for value in distant),
            "Further, cause unknown": sum(value.cause == UNKNOWN for value in distant),
        }
        omitted = [Table("Not regenerated", ("", "Why"), self._omitted)] if self._omitted else []
        return render_page(title, self.blocks + omitted, {k: str(n) for k, n in facts.items()})
