"""What the keys of a design measure."""

from statistics import median_low

from overlane.solvers.design.problem import Design
from overlane.solvers.units import (
    BANDWIDTH,
    MONEY,
    MONEY_PER_BANDWIDTH,
    Dimensions,
    Units,
    unit_for,
)

IDEAL_MBPS = 10  # of one user; a whole number of two digits stays whole
IDEAL_COST = 100  # of one site or one user, which leaves the price of a Mb/s ordinary too
NEGLIGIBLE = 1e-3  # of what serving anybody must cost: smaller amounts must not set the unit


def _units_for(problem: Design) -> Units:
    users = problem.users
    demands = [sum(user.demand_mbps.values()) for user in users]
    mbps = median_low([*filter(None, demands)] or [0])
    install = [site.install_cost for site in problem.sites]
    egress = [mbps * pipe.cost for each in problem.destinations for pipe in each.egress.values()]
    access = [mbps * cost for user in users for cost in user.access.values()]
    links = (mbps * link.cost for link in problem.links)
    prices = (mbps * user.price for user in users if problem.goal == "max-profit")
    least = NEGLIGIBLE * max(min(group, default=0) for group in (install, egress, access))
    groups = (install, links, egress, access, prices)
    money = unit_for(IDEAL_COST, *([max(x, least) for x in group if x] for group in groups))
    return Units(money=money, bandwidth=unit_for(IDEAL_MBPS, demands))


DIMENSIONS = Dimensions(
    _units_for,
    problem={
        **dict.fromkeys(("budget", "install_cost"), MONEY),
        **dict.fromkeys(("access_mbps", "capacity_mbps", "demand_mbps"), BANDWIDTH),
        **dict.fromkeys(("cost", "price", "access"), MONEY_PER_BANDWIDTH),
    },
    result={"cost": MONEY, "profit": MONEY, "mbps": BANDWIDTH},
    objective=MONEY,
)
