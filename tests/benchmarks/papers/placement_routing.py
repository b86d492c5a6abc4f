"""Figure 9 of the placement paper, and how its result depends on the latencies."""

from unittest.mock import patch

from overlane.solvers.placement import generator
from tests.benchmarks.papers.placement_cases import PLANETLAB, SEATTLE, served
from tests.benchmarks.papers.placement_sweeps import (
    Variant,
    by_load,
    count_proofs,
    over_problems,
)
from tests.benchmarks.papers.samples import gain_percent, mean, sampled, show
from tests.benchmarks.scoreboard import public_data

SLAS = {"max_rtt_ms": (100, 150, 200)}
SMALL = {"servers": 5, "relays": 2, "services": 5} | SLAS
LARGE = {"clusters": 15, "relays": 5, "services": 20} | SLAS
MADE_UP = ((160, 1.4), (320, 0.7), (640, 1.4))  # median round trip in ms, and its log's spread


def build(page):
    loads, seeds = ((8,), 2) if page.quick else ((4, 8, 12, 16, 20), 10)
    small = _sweep("ilp", loads, seeds, **SMALL)
    title = f"Figure 9a: routing, marked [r], on 5 servers and 2 relays, {seeds} seeds"
    show(page, title, "Requests", small, {"Requests served": served})
    count_proofs(page, small.values())
    loads, seeds = ((50,), 1) if page.quick else ((100, 200, 400, 600, 800, 1000), 30)
    large = _sweep("gsp", loads, seeds, **LARGE)
    title = f"Figure 9b: routing on 15 clusters of 10 servers and 5 relays, {seeds} seeds"
    show(page, title, "Requests", large, {"Requests served": served})
    page.compare(
        "Figure 9: the most that routing adds at any load, in percent",
        [sampled("ILP", 43, *max(_gains(small))), sampled("GSP", 10, *max(_gains(large)))],
    )
    least = min(mean(results, served) / load for load, results in small["ILP"].items())
    page.text(
        f"Without routing the ILP serves at least {least:.0%} at every load, so serving every "
        f"request would add at most {1 / least - 1:.0%}. The paper's direct links must have served "
        "far fewer. The next table tries other latencies."
    )
    _other_latencies(page)


def _sweep(method, loads, seeds, **options):
    name = method.upper()
    variants = {name: Variant(method), f"{name}[r]": Variant(method, {"routing": True})}
    return over_problems(variants, by_load(loads), seeds, **options)


def _gains(curves):
    """For each load, the gain and its standard error."""
    direct, routed = curves.values()
    return [gain_percent(routed[load], direct[load], served) for load in direct]


def _other_latencies(page):
    small, large = ((12,), (50,)) if page.quick else ((12, 20), (200, 1000))

    def gains(network=None):
        ilp = _sweep("ilp", small, 1 if page.quick else 10, network=network, **SMALL)
        gsp = _sweep("gsp", large, 1 if page.quick else 5, network=network, **LARGE)
        return [round(gain, 1) for gain, _ in (*_gains(ilp), *_gains(gsp))]

    rows = []
    for median_ms, spread in MADE_UP[:1] if page.quick else MADE_UP:
        with patch.multiple(generator, MEDIAN_RTT_MS=median_ms, RTT_SPREAD=spread):
            rows.append([f"Log-normal, median {median_ms} ms, spread {spread}", *gains()])
    for label, network in (("PlanetLab", PLANETLAB), ("Seattle", SEATTLE)):
        if page.quick or not public_data(network):
            page.omit(f"Figure 9 on {label}'s latencies", "Its data was not read.")
        else:
            rows.append([f"{label} (Zhu, Liu, Niu, Li and Zhao, 2017)", *gains(network)])
    columns = [*(f"ILP, {n} requests" for n in small), *(f"GSP, {n} requests" for n in large)]
    page.table("Figure 9 on other latencies: what routing adds, in percent", ["", *columns], rows)
