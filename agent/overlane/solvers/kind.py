"""What the kinds of problem share: the result, the run, the blocks of a report, and `Kind`."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from overlane.errors import listed, suggest
from overlane.model.base import Model
from overlane.solvers.units import Dimensions, Units

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure as Figure
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]
    Indices = NDArray[np.intp]
    Mask = NDArray[np.bool_]
else:  # they only annotate, and both libraries are slow to load
    Figure = Floats = Indices = Mask = Any

OPTIMAL_GAP = 1e-4  # the usual relative tolerance of mixed-integer solvers

Status = Literal["optimal", "feasible", "infeasible", "unknown"]
Progress = Callable[[float | None, float | None], None]  # (best objective, bound)


class Result(BaseModel):
    """What every result has. A method sets the status, objective and bound, `solve` the rest."""

    kind: str = ""
    method: str = ""
    status: Status
    objective: float | None = None
    bound: float | None = None
    gap: float | None = None
    seconds: float = 0.0
    reason: str | None = None
    """Why there is no answer."""
    warnings: list[str] = Field(default_factory=list)
    """What was assumed or estimated in reading the problem."""

    @property
    def answered(self) -> bool:
        return self.status in ("optimal", "feasible")


def relative_gap(objective: float, bound: float) -> float:
    """It has no floor, which would make a proof of any answer in a large enough currency."""
    return abs(bound - objective) / (max(abs(objective), abs(bound)) or 1.0)


def status_of(objective: float, bound: float | None) -> Status:
    proved = bound is not None and relative_gap(objective, bound) <= OPTIMAL_GAP
    return "optimal" if proved else "feasible"


def or_infinity(limit: float | None) -> float:
    return math.inf if limit is None else limit


def quote_names(names: Sequence[str]) -> str:
    return listed([*map(repr, names)])


def require_known(names: Iterable[str], known: Collection[str], what: str, owner: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{owner} names an unknown {what} {name!r}{suggest(name, known)}")


class OutOfTimeError(Exception):
    """The run ended during a step that has no partial answer."""


class SolverRun:
    """Carries one solve's deadline, seed, interrupt flag and progress callback to a method."""

    def __init__(
        self, time_limit_s: float, seed: int = 0, progress: Progress = lambda best, bound: None
    ) -> None:
        self.seed = seed
        self.progress = progress
        self.interrupted = False  # set from another thread, to ask for the best so far
        self.units = Units()  # of the problem that the method sees; a reason is in the file's
        self.started_at = time.monotonic()
        self._deadline = self.started_at + time_limit_s
        self._parent: SolverRun | None = None

    @property
    def remaining_s(self) -> float:
        left_s = 0.0 if self.interrupted else max(0.0, self._deadline - time.monotonic())
        return min(left_s, self._parent.remaining_s) if self._parent else left_s

    @property
    def over(self) -> bool:
        return self.remaining_s == 0

    def within(self, seconds: float) -> "SolverRun":
        """A part of this run, which ends with it at the latest and reports no progress."""
        part = SolverRun(seconds, self.seed)
        part._parent, part.units = self, self.units
        return part

    def share(self, share: float) -> "SolverRun":
        return self.within(share * self.remaining_s)

    def leaving(self, seconds: float) -> "SolverRun":
        """All of this run but its last seconds. It still reports progress."""
        part = self.within(self.remaining_s - seconds)
        part.progress = self.progress
        return part

    def raise_if_over(self) -> None:
        if self.over:
            raise OutOfTimeError


@dataclass(frozen=True)
class Table:
    """A table in a summary or a report. The terminal and the page each cut a long one short."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | None]]


def filled(*tables: Table) -> list[Table]:
    return [table for table in tables if table.rows]


@dataclass(frozen=True)
class Plot:
    """A plot in a report, which is drawn only when the page is rendered."""

    title: str
    draw: Callable[[Figure], None]


def legend_label(name: str) -> str:
    """Matplotlib leaves out of a legend any label that begins with an underscore."""
    return f" {name}" if name.startswith("_") else name


Block = str | Table | Plot  # a string is a paragraph of plain text

P = TypeVar("P", bound=Model)
R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Kind(Generic[P, R]):
    """Names the parts of one kind of problem. Each kind's package exports one as `KIND`.

    `check`, `summary` and `report` are called only for a result that has a solution.
    """

    name: str
    problem: type[P]
    result: type[R]
    methods: Mapping[str, Callable[[P, SolverRun], R]]  # "auto" is one
    check: Callable[[P, R], list[str]]  # what is wrong with a result; shares no code with a method
    options: type[Model]  # of the generator: each field is a flag of `overlane generate`
    generate: Callable[[Any, int], dict[str, Any]]  # (options, seed) -> a problem file's content
    summary: Callable[[P, R], Sequence[str | Table]]  # for a terminal
    # For the HTML page. Its sweeps may use the time that is left.
    report: Callable[[P, R, SolverRun], Sequence[Block]]
    dimensions: Dimensions[P] = field(default_factory=Dimensions)


def solve_scaled(
    method: Callable[[P, SolverRun], R], dimensions: Dimensions[P], problem: P, run: SolverRun
) -> R:
    """Runs a method on the problem in units that suit it. The result is in the problem's own."""
    scaled = run.leaving(0)
    scaled.units = units = dimensions.units_for(problem)

    def in_file(value: float | None) -> float | None:
        return None if value is None else units.in_file(value, dimensions.objective)

    scaled.progress = lambda best, bound: run.progress(in_file(best), in_file(bound))
    result = method(dimensions.restate_problem(problem, units), scaled)
    return dimensions.restate_result(result, units)
