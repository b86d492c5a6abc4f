"""The numbers in the tables of Capone, Elias and Martignon, each with the problem it is about."""

from dataclasses import dataclass

from overlane.solvers.design.generator import DEMAND_MBPS, Options

USERS, SITES, LINKS, PROFIT, COST = "users", "sites", "links", "profit", "cost"
ALL_SITES_COST, EXCESS = "FC-UAR cost", "FC-UAR excess, %"
PRICES = (5, 6, 7, 8, 9, 10)  # the paper's G of 0.005 to 0.01, which is per kb/s
BUDGETS = (500, 600, 700, 800, 900, 1000)

MANY_USERS = {"users": 100, "destinations": 10}
TRANSIT_STUB = {"topology": "transit-stub", "users": 100, "destinations": 100}
FC_UAR = {"install_cost": 0}
PM_UAR = {"install_cost": 0, "goal": "max-profit"}
PMSD = {"goal": "max-profit", "sites": 40}
FIFTY_USERS = {"sites": 100, "users": 50, "destinations": 50, "demand_mbps": 0.1}
TRANSIT_STUB_LINKS = {50: 400, 100: 550, 200: 1200}  # by sites; access and egress links count

LABELS = {
    "sites": "{} sites",
    "demand_mbps": "{} Mb/s",
    "price": "price {}",
    "budget": "budget {}",
    "install_cost": "install cost {}",
}


@dataclass(frozen=True)
class Row:
    """The generator's flags for one row of a table, and what the paper measured there."""

    label: str
    options: Options
    values: dict
    seconds: float | None


def options_of(flags):
    """With the default demand spelled out, so that equal problems have equal options."""
    return Options(**{"demand_mbps": DEMAND_MBPS[flags.get("topology", "random")]} | flags)


def rows(shared, keys, quantities, *lines):
    """A line has a value for each flag in `keys`, one for each quantity, and the paper's time."""
    made = []
    for *numbers, seconds in lines:
        flags = dict(zip(keys, numbers[: len(keys)], strict=True))
        label = ", ".join(LABELS[key].format(value) for key, value in flags.items())
        values = dict(zip(quantities, numbers[len(keys) :], strict=True))
        made.append(Row(label, options_of(shared | flags), values, seconds))
    return made


TABLE_1 = rows(
    FC_UAR,
    ("sites", "demand_mbps"),
    (LINKS, COST),
    (30, 0.5, 184.6, 783.1, 0.5),
    (30, 1, 195.8, 1568.9, 0.6),
    (40, 0.5, 217.3, 765.6, 1.2),
    (40, 1, 231.4, 1532.7, 1.2),
    (50, 0.5, 239.8, 746.8, 2.2),
    (50, 1, 249.4, 1494.6, 2.3),
    (100, 0.5, 305.7, 698.0, 23.6),
    (100, 1, 320.4, 1395.6, 22.8),
    (200, 0.5, 414.6, 661.6, 220.9),
    (200, 1, 431.9, 1323.5, 223.4),
    (300, 0.5, 452.3, 643.3, 718.3),
    (300, 1, 470.8, 1285.9, 765.7),
)
TABLE_2 = rows(
    FC_UAR | MANY_USERS,
    ("sites", "demand_mbps"),
    (LINKS, COST),
    (30, 0.02, 260.5, 77.3, 0.2),
    (30, 0.04, 260.5, 154.7, 0.2),
    (40, 0.02, 290.8, 74.7, 0.3),
    (40, 0.04, 290.9, 149.4, 0.3),
    (50, 0.02, 323.7, 73.2, 0.6),
    (50, 0.04, 324.0, 146.4, 0.6),
    (100, 0.02, 425.1, 69.0, 5.9),
    (100, 0.04, 425.2, 138.1, 5.8),
    (200, 0.02, 547.0, 65.8, 68.0),
    (200, 0.04, 547.1, 131.5, 68.2),
    (300, 0.02, 631.7, 64.2, 239.8),
    (300, 0.04, 631.9, 128.3, 242.8),
)
TABLE_3 = rows(
    FC_UAR | TRANSIT_STUB,
    ("sites",),
    (LINKS, COST),
    (50, 341.9, 700.0, 0.5),
    (100, 418.6, 873.8, 5.7),
    (200, 449.6, 1040.4, 10.5),
)
TABLE_4 = rows(
    PM_UAR | FIFTY_USERS,
    ("price",),
    (LINKS, PROFIT, COST),
    (5, 703.3, 383.7, 682.1, 42.2),
    (6, 755.7, 608.7, 792.6, 42.1),
    (7, 771.4, 847.7, 847.6, 42.0),
    (8, 780.7, 1091.6, 865.2, 41.9),
    (9, 780.8, 1336.2, 865.2, 42.0),
    (10, 780.9, 1580.8, 865.2, 41.8),
)
TABLE_5 = rows(
    PM_UAR | {"sites": 40},
    ("budget",),
    (USERS, LINKS, PROFIT, COST),
    (500, 13.0, 175.1, 1015.3, 492.8, 40.2),
    (600, 15.4, 192.7, 1118.3, 583.8, 37.4),
    (700, 18.0, 209.0, 1203.2, 686.9, 33.7),
    (800, 20.0, 217.4, 1241.6, 765.6, 2.8),
    (900, 20.0, 217.4, 1241.6, 765.6, 2.7),
    (1000, 20.0, 217.4, 1241.6, 765.6, 2.7),
)
TABLE_6 = rows(
    {},
    ("sites", "demand_mbps"),
    (SITES, LINKS, COST, ALL_SITES_COST, EXCESS),
    (30, 0.5, 18.9, 146.6, 997.9, 1083.1, 8.5, 49.7),
    (30, 1, 21.1, 167.7, 1803.5, 1868.9, 3.6, 11.6),
    (40, 0.5, 19.3, 148.5, 987.0, 1165.6, 18.1, 203.4),
    (40, 1, 20.5, 155.7, 1636.7, 1932.7, 18.1, 80.8),
    (50, 0.5, 19.5, 148.3, 981.9, 1246.8, 27.0, 4665.8),
    (50, 1, 19.9, 148.2, 1621.0, 1994.6, 23.0, 2616.3),
)
TABLE_7 = rows(
    MANY_USERS,
    ("sites", "demand_mbps"),
    (SITES, LINKS, COST, ALL_SITES_COST, EXCESS),
    (30, 0.02, 24.1, 235.2, 320.5, 377.3, 17.7, 0.5),
    (30, 0.04, 24.1, 235.2, 399.5, 454.7, 13.8, 0.6),
    (40, 0.02, 24.0, 232.1, 317.8, 474.7, 49.4, 4.9),
    (40, 0.04, 24.0, 232.1, 395.7, 549.4, 38.8, 5.5),
    (50, 0.02, 24.0, 231.1, 317.4, 573.2, 80.6, 34.0),
    (50, 0.04, 24.0, 230.9, 394.8, 646.4, 63.7, 29.1),
)
TABLE_8 = rows(
    TRANSIT_STUB,
    ("sites",),
    (SITES, LINKS, COST, ALL_SITES_COST, EXCESS),
    (50, 25.3, 310.9, 954.6, 1200.0, 25.7, 1.6),
    (100, 38.0, 338.1, 1272.4, 1873.8, 47.3, 484.1),
    (200, 72.3, 386.9, 1768.7, 3040.4, 71.9, 2436.0),
)
TABLE_9 = rows(
    {"sites": 40},
    ("install_cost",),
    (SITES, LINKS, COST),
    (10, 19.3, 148.5, 987.0, 203.4),
    (1, 28.7, 197.2, 795.3, 12.0),
    (0.1, 40.0, 215.9, 767.9, 0.7),
) + rows({"sites": 40}, ("install_cost",), (LINKS, COST), (0, 217.3, 765.6, 1.2))
TABLE_10 = rows(
    PMSD,
    ("price",),
    (SITES, LINKS, PROFIT, COST),
    (5, 15.0, 103.0, 71.9, 644.6, 560.8),
    (6, 17.2, 125.7, 241.8, 785.1, 359.5),
    (7, 18.2, 138.0, 422.7, 900.4, 326.1),
    (8, 18.9, 142.8, 616.3, 954.0, 263.3),
    (9, 19.2, 146.5, 814.8, 984.0, 190.5),
    (10, 19.2, 146.5, 1015.0, 988.0, 195.0),
)
TABLE_11 = rows(PMSD, ("budget",), (), *((budget, None) for budget in BUDGETS))
