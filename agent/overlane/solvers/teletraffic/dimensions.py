"""What the keys of `dimensioning` and `adaptation` measure. Circuits are counted, so they stay."""

from typing import Any

from overlane.solvers.teletraffic.problem import Traffic
from overlane.solvers.units import (
    MONEY,
    MONEY_PER_TIME,
    PER_TIME,
    TIME,
    Dimensions,
    Units,
    unit_for,
)

IDEAL = 1  # the papers' own holding time, and about their cost of a circuit


def _units_for(problem: Traffic) -> Units:
    time = unit_for(IDEAL, (stream.holding for stream in problem.streams))
    costs = (link.cost * 10.0**time for link in problem.links)
    return Units(money=unit_for(IDEAL, costs, (s.charge for s in problem.streams)), time=time)


DIMENSIONS: Dimensions[Any] = Dimensions(
    _units_for,
    problem={"cost": MONEY_PER_TIME, "charge": MONEY, "rate": PER_TIME, "holding": TIME},
    result={
        **dict.fromkeys(("cost", "profit"), MONEY_PER_TIME),
        **dict.fromkeys(("rewards", "threshold_charge"), MONEY),
    },
    objective=MONEY_PER_TIME,
)
