"""Finds the totals, averages and peaks in a demand table, which would otherwise count as demand."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean, median

from overlane.files.headings import statistic_in, statistic_of

TOLERANCE = 0.005  # a statistic may be of figures that were rounded afterwards

# These may name demand too, so only their figures can show them to be summaries.
_MAY_BE_ALL = re.compile(r"(?i)\b(all|overall|combined|aggregate|global|world(wide)?)\b")
_MAY_BE_MAX = re.compile(r"(?i)peak|busiest.*|top \d+ ?%")
_UNCHECKED = re.compile(r"(?i)count|range|cumulative|running total")

Series = Sequence[float | None]

_COMPUTED: dict[str, Callable[[list[float]], float]] = {
    "sum": math.fsum,
    "mean": fmean,
    "median": median,
    "max": max,
    "min": min,
}


class DoubtfulSummaryError(ValueError):
    """A label names a statistic that its figures are not."""

    def __init__(self, label: str, statistic: str) -> None:
        super().__init__(
            f"{label!r} would count the demand twice if it is a summary, but it cannot be "
            f"confirmed as the {statistic} of the others; remove it, or rename it if it is demand"
        )
        self.label = label


def summary_labels(table: Mapping[str, Series]) -> set[str]:
    """The consumers or slots that only summarise the others: by their label and their figures."""
    named = {x: kind for x in table if (kind := statistic_of(x)) and not _is_one_of_a_set(x, table)}
    mentioned = {x: kind for x in table if not statistic_of(x) and (kind := statistic_in(x))}
    if len(named) + len(mentioned) == len(table):  # as `west avg` beside `east avg`
        mentioned = {}
    named |= {label: "spread" for label in table if _UNCHECKED.fullmatch(label)}
    rest = {x: row for x, row in table.items() if x not in named and x not in mentioned}
    found = {x for x in rest if _MAY_BE_ALL.search(x) and _statistic(x, rest, ("sum", "mean"))}
    found |= {x for x in rest if _MAY_BE_MAX.fullmatch(x) and _statistic(x, rest, ("max",))}
    others = [row for label, row in rest.items() if label not in found]
    for label, kind in (named | mentioned).items() if len(table) > 1 else ():
        # A spread or a percentile has too many definitions to check.
        if others if kind == "spread" else others[1:] and _equals(table[label], kind, others):
            found.add(label)
        elif label in named or kind in ("sum", "mean"):  # but `peak-district` is a place
            raise DoubtfulSummaryError(label, kind)
    return found


def unlabelled_summary(table: Mapping[str, Series]) -> tuple[str, str] | None:
    """The first or last label and its statistic, if its figures are one. That may be chance."""
    labels = list(table)
    for label, kinds in ((labels[-1], ("sum", "mean")), (labels[0], ("sum",))):
        if len(table[label]) > 1 and (kind := _statistic(label, table, kinds)):
            return label, kind
    return None


def _statistic(label: str, table: Mapping[str, Series], kinds: Iterable[str]) -> str | None:
    """Which of these its figures are exactly, of two or more others."""
    others = [row for other, row in table.items() if other != label]
    if table[label] in others:  # then it is their sum or mean only by chance
        kinds = [kind for kind in kinds if kind == "max"]
    exact = (kind for kind in kinds if _equals(table[label], kind, others, exact=True))
    return next(exact, None) if others[1:] else None


def _is_one_of_a_set(label: str, labels: Mapping[str, Series]) -> bool:
    """As `p95` is beside `p94`, and `peak` beside `off-peak`."""
    if re.fullmatch(r"(?i)p\d+", label):
        return any(re.fullmatch(r"(?i)p\d+", x) and not statistic_of(x) for x in labels)
    tariffs = (re.search(r"(?i)(off|non)[ _-]?peak|shoulder|night|quiet", x) for x in labels)
    return label.lower() == "peak" and any(tariffs)


def _equals(series: Series, statistic: str, others: list[Series], *, exact: bool = False) -> bool:
    for position, given in enumerate(series):
        figures = [x for each in others if (x := each[position]) is not None]
        if given is not None and figures:
            decimals = next((n for n in range(6) if round(given, n) == given), 6)
            rounding = 0 if exact else 0.51 * 10**-decimals
            tolerance = 1e-9 if exact else TOLERANCE
            value = _COMPUTED[statistic](figures)
            if not math.isclose(given, value, rel_tol=tolerance, abs_tol=rounding):
                return False
    return True
