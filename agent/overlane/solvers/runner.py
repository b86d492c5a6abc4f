"""What is the same for every kind: loading its problem, running a method, checking the result."""

import logging
import math
import time
from collections.abc import Collection, Iterator, Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from overlane.errors import InputError, OverlaneError, suggest
from overlane.files.documents import read_document
from overlane.files.latency import Latency
from overlane.files.validation import parse
from overlane.model.base import Model
from overlane.solvers.kind import (
    OPTIMAL_GAP,
    Kind,
    Progress,
    Result,
    SolverRun,
    relative_gap,
    solve_scaled,
)

KINDS = ("placement", "design", "dimensioning", "adaptation", "cdn", "steering")
MAX_SEED = 2**31 - 1  # OR-Tools takes no more
MAX_TIME_LIMIT_S = 1e7  # below the longest limit that the engine passes to a solver
MAX_FAULTS_SHOWN = 5
SHORTEST_SEARCH_S = 1.0  # with less time left, a method may not start another solver

Source = str | PathLike[str] | Mapping[str, Any] | Model

log = logging.getLogger(__name__)


def solve(
    problem: Source,
    method: str = "auto",
    time_limit_s: float = 60.0,
    seed: int = 0,
    *,
    progress: Progress = lambda best, bound: None,
) -> Result:
    """Solves a problem file, its content or its model. `progress` gets (best value, bound)."""
    run = start_run(time_limit_s, seed, progress)
    kind, model = load(problem)
    for warning in warnings_of(model):
        log.warning("%s", warning)
    return checked_result(kind, model, method, run)


def generate(kind: str, seed: int = 0, **options: object) -> dict[str, Any]:
    """The content of a problem file. The same seed and options give the same problem."""
    check_seed(seed)
    found = kind_named(kind)
    return {"kind": kind} | found.generate(parse(found.options, options, f"generate {kind}"), seed)


def start_run(time_limit_s: float, seed: int, progress: Progress) -> SolverRun:
    if not 0 < time_limit_s <= MAX_TIME_LIMIT_S:
        raise InputError(
            f"The time limit must be above 0 and at most {MAX_TIME_LIMIT_S:,.0f} seconds, "
            f"got {time_limit_s:g}."
        )
    check_seed(seed)
    return SolverRun(time_limit_s, seed, progress)


def kind_named(name: str) -> Kind[Any, Any]:
    """Imported on demand, so that nobody waits for another kind's libraries."""
    if name not in KINDS:
        raise InputError(unknown_name("kind", name, KINDS))
    kind: Kind[Any, Any] = import_module(f"overlane.solvers.{name}").KIND
    return kind


def load(problem: Source) -> tuple[Kind[Any, Any], Model]:
    if isinstance(problem, Model):
        kind = kind_named(str(getattr(problem, "kind", type(problem).__name__)))
        return kind, problem
    source: str | Path
    if isinstance(problem, Mapping):
        source, content = "the problem", dict(problem)
    else:
        source = Path(problem)
        content = read_document(source)
    if not isinstance(content, dict) or content.get("kind") is None:
        raise InputError(f"{source}: expected a problem, with a `kind` of {', '.join(KINDS)}")
    if (name := str(content["kind"])) not in KINDS:
        raise InputError(f"{source}: {unknown_name('kind', name, KINDS)}")
    kind = kind_named(name)
    return kind, parse(kind.problem, content, source)


def warnings_of(problem: Model) -> Iterator[str]:
    for _, value in problem:
        if isinstance(value, Latency):
            yield from value.warnings


def checked_result(kind: Kind[Any, Any], problem: Model, method: str, run: SolverRun) -> Result:
    """Runs the method. Raises an error if the kind's checker finds a fault in the result."""
    if method not in kind.methods:
        raise InputError(unknown_name(f"{kind.name} method", method, kind.methods))
    result: Result = solve_scaled(kind.methods[method], kind.dimensions, problem, run)
    if result.bound is not None and not math.isfinite(result.bound):
        result.bound = None
    if result.objective is not None and result.bound is not None:
        result.gap = relative_gap(result.objective, result.bound)
    if result.answered and (faults := _status_faults(result) or kind.check(problem, result)):
        raise OverlaneError(
            f"The answer of {method} failed its check and is withheld. This is a fault in "
            f"Overlane, not in the problem: {'; '.join(faults[:MAX_FAULTS_SHOWN])}"
        )
    result.warnings = list(warnings_of(problem))
    return with_run_details(result, kind.name, method, run)


def with_run_details(result: Result, kind: str, method: str, run: SolverRun) -> Result:
    result.kind, result.method = kind, method
    result.seconds = round(time.monotonic() - run.started_at, 4)
    if result.status == "unknown" and not result.reason:
        result.reason = _why_unknown(run, result.seconds)
    return result


def _why_unknown(run: SolverRun, spent_s: float) -> str:
    if run.interrupted:
        return "Interrupted before any answer was found."
    if run.remaining_s <= max(spent_s, SHORTEST_SEARCH_S):  # a method may keep half for its result
        return "Time ran out before any answer was found."
    return (
        "The solver stopped with time to spare and no answer. The usual cause is amounts of one "
        "kind that lie many orders of magnitude apart; leave out a limit that is meant as none."
    )


def _status_faults(result: Result) -> list[str]:
    if result.objective is None or not math.isfinite(result.objective):
        return [f"its objective is {result.objective}"]
    if result.status == "optimal" and (result.gap is None or result.gap > OPTIMAL_GAP):
        return [f"it is called optimal with objective {result.objective} and bound {result.bound}"]
    return []


def check_seed(seed: int) -> None:
    if not 0 <= seed <= MAX_SEED:
        raise InputError(f"The seed must be from 0 to {MAX_SEED}, got {seed}.")


def unknown_name(what: str, name: str, known: Collection[str]) -> str:
    return f"unknown {what} {name!r} (there are {', '.join(known)}){suggest(name, known)}"
