"""What the keys of a `cdn` problem measure. Round trips are only compared, so they stay."""

from statistics import median_low

from overlane.solvers.cdn.problem import Cdn
from overlane.solvers.units import (
    BANDWIDTH,
    MONEY,
    MONEY_PER_BANDWIDTH,
    Dimensions,
    Units,
    unit_for,
)

IDEAL_MBPS = 1000  # of all consumers in one slot, so that a small one is still well above 1e-6
IDEAL_COST = 1000  # of one site, or of renting for one slot


def _units_for(problem: Cdn) -> Units:
    slots = (zip(*scenario.demand_mbps.values(), strict=True) for scenario in problem.scenarios)
    demands = [sum(slot) for scenario in slots for slot in scenario]
    mbps = median_low([*filter(None, demands)] or [0])
    money = unit_for(
        IDEAL_COST,
        (site.cost for site in problem.physical),
        (mbps * site.cost_per_mbps for site in problem.virtual),
    )
    return Units(money=money, bandwidth=unit_for(IDEAL_MBPS, demands))


DIMENSIONS = Dimensions(
    _units_for,
    problem={
        "cost": MONEY,
        "cost_per_mbps": MONEY_PER_BANDWIDTH,
        "capacity_mbps": BANDWIDTH,
        "demand_mbps": BANDWIDTH,
    },
    result={
        **dict.fromkeys(("cost", "saving", "physical_cost", "expected_virtual_cost"), MONEY),
        "mbps": BANDWIDTH,
    },
    objective=MONEY,
)
