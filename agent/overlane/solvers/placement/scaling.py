"""Scales a problem's decimals to the integers that CP-SAT needs.

The scaling is exact where the digits allow. Elsewhere it errs towards more room and more gain, so
a bound stays true, and the solution is then checked against the real numbers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from overlane.solvers.kind import Floats
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.rounding import ROUNDING

MAX_WEIGHT = 10**8  # keeps the objective's sum within CP-SAT's 64 bits
MAX_ROOM = 10**10  # a capacity as an integer; more could overflow a constraint
MAX_DENOMINATOR = 10**4  # of the ratio of two needs; more would match ratios by chance


@dataclass(frozen=True)
class IntegerObjective:
    """The coefficients of equation 13, as whole multiples of `unit`."""

    gain: list[int]
    server_cost: int
    unit: float
    exact: bool

    def round_down(self, earned: Floats) -> Floats:
        """To what whole lanes can add up to."""
        step = math.gcd(*self.gain) * self.unit
        return np.floor(earned / step + 1e-6) * step if self.exact and step else earned


def integer_objective(data: ProblemData, servable: Floats) -> IntegerObjective:
    """`servable` counts requests by service. One that has none must not set the unit."""
    alpha = _as_written(data.problem.alpha)
    priorities = [_as_written(service.priority) for service in data.services]
    counts = data.demand.tolist()
    demand = sum(priority * n for priority, n in zip(priorities, counts, strict=True)) or 1
    gain = [alpha * p / demand * bool(n) for p, n in zip(priorities, servable, strict=True)]
    server_cost = (1 - alpha) / max(len(data.servers), 1)
    terms = [term for term in (*gain, server_cost) if term] or [Fraction(1)]
    unit = Fraction(
        math.gcd(*(term.numerator for term in terms)),
        math.lcm(*(term.denominator for term in terms)),
    )
    if not (exact := max(terms) / unit <= MAX_WEIGHT):
        unit = max(terms) / MAX_WEIGHT
    return IntegerObjective(
        [math.ceil(g / unit) for g in gain], server_cost // unit, float(unit), exact
    )


def integer_row(needs: Sequence[float], room: float) -> tuple[list[int], int]:
    """Integers for `sum(need × count) <= room`. They depend on ratios, and so on no unit."""
    fitting = frozenset(need for need in needs if need <= room)
    if not fitting:
        return [1] * len(needs), 0
    widened = 1 + ROUNDING / 10  # for the rounding errors of the ratios
    unit = _common_unit(fitting)
    if unit is None or room > unit * MAX_ROOM:
        unit = room / MAX_ROOM
    whole = {need: math.floor(need / unit * widened) for need in fitting}
    whole_room = math.floor(room / unit * widened)
    return [whole.get(need, whole_room + 1) for need in needs], whole_room


@lru_cache(4096)
def _common_unit(amounts: frozenset[float]) -> float | None:
    """The largest amount that all are multiples of, if their ratios are simple."""
    smallest, parts = min(amounts), 1
    for ratio in (amount / smallest for amount in amounts):
        if ratio > MAX_ROOM:
            return None
        fraction = Fraction(ratio).limit_denominator(MAX_DENOMINATOR)
        parts = math.lcm(parts, fraction.denominator)
        if parts > MAX_ROOM or not math.isclose(ratio, fraction, rel_tol=ROUNDING / 100):
            return None
    return smallest / parts


def _as_written(amount: float) -> Fraction:
    return Fraction(repr(float(amount)))
