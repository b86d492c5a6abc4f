"""Checks a result: its loads must be a fixed point, and yield its figures."""

import math
from collections import defaultdict
from collections.abc import Iterator

from overlane.solvers.dimensioning.problem import Dimensioning, DimensioningResult
from overlane.solvers.teletraffic.check import check_limits, check_totals, close, link_blocking


def check(problem: Dimensioning, result: DimensioningResult) -> list[str]:
    if faults := list(check_limits(problem, result.capacity, result.blocking)):
        return faults
    faults += check_totals(problem, result.capacity, result.blocking, result.cost, result.profit)
    faults += _check_blocking(problem, result)
    goal = result.cost if problem.goal == "min-cost" else result.profit
    if result.objective is None or goal is None or not close(result.objective, goal):
        faults.append(f"the objective is {goal}, not {result.objective}")
    return faults


def _check_blocking(problem: Dimensioning, result: DimensioningResult) -> Iterator[str]:
    passes: dict[tuple[str, int], float] = {}
    for link, loads in result.offered.items():
        blockings = link_blocking(loads, result.capacity[link])
        for width, blocking in zip(loads, blockings, strict=True):
            passes[link, width] = 1 - blocking
    reaching: dict[tuple[str, int], float] = defaultdict(float)
    at_most: dict[tuple[str, int], float] = defaultdict(float)
    for stream in problem.streams:
        served, width = 0.0, stream.circuits
        routes = stream.routes if stream.load else ()
        free = [{name: passes.get((name, width), 0) for name in route} for route in routes]
        for index, own in enumerate(free):
            tried = 1.0
            for earlier in free[:index]:
                tried *= 1 - math.prod([p for name, p in earlier.items() if name not in own])
            served += tried * math.prod(own.values())
            for name in own:
                others = math.prod([p for other, p in own.items() if other != name])
                reaching[name, width] += stream.load * tried * others
                at_most[name, width] += stream.load
        expected, stated = 1 - served if stream.load else 0, result.blocking[stream.name]
        if not math.isclose(stated, expected, rel_tol=1e-5, abs_tol=1e-9):
            yield f"stream {stream.name!r} has blocking {expected}, not {stated}"
    for (link, width), load in reaching.items():
        stated = result.offered.get(link, {}).get(width, math.nan)
        if not abs(stated - load) <= 1e-6 * at_most[link, width]:
            yield f"link {link!r} is offered {load} erlangs of width {width}, not {stated}"
