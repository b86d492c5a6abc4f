"""Mangili, Elias, Martignon and Capone: costs, savings and times of mixed CDNs."""

from functools import partial
from operator import attrgetter
from statistics import fmean

from tests.benchmarks.papers.cdn_runs import (
    METHODS,
    TIME_LIMIT_S,
    greedy_by_reach,
    planned,
    search_s,
)
from tests.benchmarks.papers.page import UNKNOWN, Value
from tests.benchmarks.papers.samples import mean, ratio_percent, show

TITLE = "Optimal planning of virtual content delivery networks under uncertain traffic demands"

SEEDS = 3  # the paper has 20, which would take half an hour
QUICK_SIZE = {"slots": 2, "scenarios": 2}
PRICES = (0.01, 0.005, 0.001)  # figure 3's
PHYSICAL_ONLY = "Physical sites alone"
COST = {"Cost, USD": attrgetter("cost")}
RENT_FACTOR = 10  # the number of scenarios
DEARER_RENT = (
    "Over half of the difference goes at ten times the price, as if the paper added up the rents "
    "of its ten scenarios without their probabilities. Whether it does is unknown."
)
OTHER_SOLVERS = "We evaluate a plan by minimum cuts, not by an LP, and have SCIP in place of CPLEX."
# For each part of figure 3: its axis, the generator's option, and the values.
SWEEPS = {
    "a": ("Capacity of a physical site, Mb/s", "physical_mbps", (5_000, 7_500, 10_000, 15_000)),
    "b": ("Consumers", "consumers", (25, 50, 75, 100)),
    "c": ("Spread of the scenarios", "demand_spread", (0, 0.2, 0.4)),
    "d": ("Service level", "service_level", (0.7, 0.85, 0.95, 0.99)),
    "e": ("Physical sites on offer", "physical", (10, 20, 30)),
    "f": ("Virtual sites", "virtual", (1, 15, 30, 50)),
}


def build(page):
    page.text(
        "The paper scales its demand from a forecast that it does not print, so ours is a guess: "
        "it grows 1.9 times, and its size lets the sites carry as many consumers as section 4.2 "
        "says. Figure 3b therefore confirms nothing. Only values that the text states are "
        f"compared. A point is the mean of those of {SEEDS} networks that are feasible."
    )
    page.omit("Figure 1 and table 1", "A diagram and the notation, with no results.")
    _service_level(page)
    _benefits(page)
    _price(page)
    _times(page)


def _curve(page, option, values, plan=planned, **fixed):
    seeds, size = (range(1), QUICK_SIZE) if page.quick else (range(SEEDS), {})
    options = {x: dict(sorted((fixed | size | {option: x}).items())) for x in values}
    return {x: [plan(seed, **options[x]) for seed in seeds] for x in values}


def _cost_percent(plans, baselines):
    """Over the networks where both are feasible, with its standard error."""
    pairs = [(a.cost, b.cost) for a, b in zip(plans, baselines, strict=True) if a.cost and b.cost]
    return ratio_percent(*zip(*pairs, strict=True)) if pairs else (None, None)


def _saved_percent(page, **options):
    (plans,) = _curve(page, "price", [options.pop("price")], **options).values()
    (baselines,) = _curve(page, "price", [1], physical_only=True, **options).values()
    percent, _ = _cost_percent(plans, baselines)
    return percent and 100 - percent


def _cost(page, price, **options):
    return mean(_curve(page, "price", [price], **options)[price], attrgetter("cost"))


def _compare_by_price(page, title, stated, others=()):
    """Each of `stated` is (case, the paper's value, ours at a price, the paper's price)."""
    values, rows = [], []
    for case, paper, measure, price in stated:
        ours, dearer = (measure(price=price * factor) for factor in (1, RENT_FACTOR))
        explained = None not in (ours, dearer) and abs(dearer - paper) < abs(ours - paper) / 2
        label = f"{case} at price {price}"
        values.append(Value(label, paper, ours, cause=DEARER_RENT if explained else UNKNOWN))
        rows.append((label, paper, ours, dearer))
    page.compare(title, [*values, *others])
    columns = ("", "Paper", "Ours", f"At {RENT_FACTOR} times the price")
    page.table(f"{title.partition(':')[0]}, experiment", columns, rows)


def _service_level(page):
    page.text(
        "Section 4.1 has 5 physical sites of 50 Gb/s and delays of 25 to 40 ms, but gives neither "
        "network nor price. With links of 3 ms every site would be near, so we take links of "
        "10 ms, which makes 40 ms the four hops of the other figures, and a price of 0.01."
    )
    example = {"physical": 5, "physical_mbps": 50_000, "link_ms": 10}
    levels = (0.7, 0.95) if page.quick else (0.7, 0.8, 0.9, 0.95)
    curves = {
        f"{ms} ms": _curve(page, "service_level", levels, max_rtt_ms=ms, **example)
        for ms in (25, 30, 35, 40)
    }
    show(page, "Figure 2: service level and delay", "Service level", curves, COST)
    ratios = [_cost_percent(curves["25 ms"][x], curves["40 ms"][x])[0] for x in levels]
    values = [Value("25 ms beside 40 ms, at most", 500, max(filter(None, ratios), default=None))]
    for label in ("35 ms", "40 ms"):
        percent, error = _cost_percent(curves[label][0.95], curves[label][0.7])
        values.append(Value(f"95% beside 70%, at {label} (paper: over)", 200, percent, error))
    page.compare("Figure 2: one cost as a percentage of another", values)


def _benefits(page):
    for part, (x_label, option, values) in SWEEPS.items():
        values = values[-1:] if page.quick else values
        curves = {price: _curve(page, option, values, price=price) for price in PRICES}
        curves[PHYSICAL_ONLY] = _curve(page, option, values, physical_only=True, price=1)
        show(page, f"Figure 3{part}: cost at each virtual price", x_label, curves, COST)
    page.text("The paper does not give its largest spread. Ours is twice its usual one.")
    large_sites = partial(_saved_percent, page, physical_mbps=15_000)
    uncertain = partial(_saved_percent, page, demand_spread=0.4)
    stated = [
        ("3a, 15 Gb/s: % saved", 46, large_sites, 0.001),
        ("3a, 15 Gb/s: % saved", 16, large_sites, 0.01),
        ("3c, the largest spread: % saved", 43, uncertain, 0.001),
        ("3c, the largest spread: % saved", 16, uncertain, 0.01),
        ("3f, 1 virtual site: USD", 150_000, partial(_cost, page, virtual=1), 0.001),
        ("3f, 50 virtual sites: USD", 50_000, partial(_cost, page, virtual=50), 0.001),
    ]
    _compare_by_price(page, "Figure 3: the stated values", stated)


def _price(page):
    prices = (0.001, 0.5) if page.quick else (0.001, 0.01, 0.05, 0.1, 0.5, 1, 10)
    curves = {
        "Optimum": _curve(page, "price", prices),
        "greedy": _curve(page, "price", prices, partial(planned, method="greedy")),
        "greedy, by reach alone": _curve(page, "price", prices, greedy_by_reach),
        PHYSICAL_ONLY: dict.fromkeys(prices, _curve(page, "price", [1], physical_only=True)[1]),
    }
    panels = COST | {
        "Physical traffic, %": attrgetter("physical_percent"),
        "Physical sites": attrgetter("sites"),
    }
    show(page, "Figure 4: the virtual price", "USD for a Mb/s", curves, panels, "log")
    best = curves["Optimum"]

    def below(label):
        return [100 - _cost_percent(best[x], curves[label][x])[0] for x in prices]

    ours, by_reach = below("greedy"), below("greedy, by reach alone")
    ranking = (
        "A site ranks by the near demand that it can serve. Here that is its capacity for nearly "
        "every site, and greedy breaks those ties by cost. Ranked by near demand alone, the "
        f"figures are {max(by_reach):.1f}% at most and {fmean(by_reach):.1f}% on average."
    )
    cause = ranking if abs(fmean(by_reach) - 6) < abs(fmean(ours) - 6) / 2 else UNKNOWN
    share = mean(best[0.001], attrgetter("physical_percent"))
    saved = partial(_saved_percent, page)
    _compare_by_price(
        page,
        "Figure 4: the stated values, in percent",
        [("Saved", 64, saved, 0.001), ("Saved", 5, saved, 0.5)],
        [
            Value("Physical traffic at price 0.001", 57, share),
            Value("Optimum below greedy, at most", 11, max(ours), cause=cause),
            Value("Optimum below greedy, on average", 6, fmean(ours), cause=cause),
        ],
    )


def _times(page):
    page.text(
        "SCIP cannot solve the extensive form at the paper's 360 periods in minutes, so these "
        f"have 4 slots and 3 scenarios, and one network each. A run ends at {TIME_LIMIT_S} s."
    )
    fixed = {"virtual": 50} | ({"slots": 1, "scenarios": 1} if page.quick else {})
    sweeps = {"consumers": (50, 100, 150), "physical": (10, 20, 30), "virtual": (15, 30, 50)}
    for part, (option, values) in zip("abc", sweeps.items(), strict=True):
        sizes = {x: {"slots": 4, "scenarios": 3} | fixed | {option: x} for x in values}
        sizes = dict(list(sizes.items())[:1]) if page.quick else sizes
        curves = {m: {x: [search_s(0, m, **size)] for x, size in sizes.items()} for m in METHODS}
        show(page, f"Figure 5{part}: time", option.capitalize(), curves, {"Seconds": float})
        if option == "consumers":
            seconds = {method: curve[max(sizes)][0] for method, curve in curves.items()}
    whole_s = seconds.pop("extensive")
    percent = 100 - 100 * min(seconds.values()) / whole_s
    saved = Value("Time saved beside extensive, %", 94, percent, cause=OTHER_SOLVERS)
    page.compare("Figure 5a: at 150 consumers", [saved])
