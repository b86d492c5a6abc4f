"""Figures 4 to 10 of the placement paper. It has no tables."""

from collections import Counter

import numpy as np

from overlane.solvers.placement.generator import CLUSTER_SIZE
from tests.benchmarks.papers import placement_routing
from tests.benchmarks.papers.page import UNKNOWN, Value
from tests.benchmarks.papers.placement_cases import PLANETLAB, instance, latency_of, served, used
from tests.benchmarks.papers.placement_sweeps import (
    Variant,
    by_load,
    count_proofs,
    over_key,
    over_problems,
)
from tests.benchmarks.papers.samples import gain_percent, mean, ratio_percent, sampled, show
from tests.benchmarks.scoreboard import public_data

TITLE = "Network-aware service placement and selection algorithms on large-scale overlay networks"
SERVED_AND_USED = {"Requests served": served, "Servers used": used}
SAME_FOUR = (
    "Exactly four of each cluster are used. Its servers are equally near, and we break that tie "
    "alike for every client. The paper gives no rule for ties, and no latency within a cluster."
)
HEURISTICS = {
    "GSP": Variant("gsp"),
    "OSP[10]": Variant("osp", {"nearest": 10}),
    "OSP[4]": Variant("osp", {"nearest": 4}),
}
ALGORITHMS = {"ILP": Variant("ilp")} | HEURISTICS


def build(page):
    page.text(
        "Problems come from `overlane generate placement`, with seeds from 0 up. Only figure 9 "
        "uses routing. Error bars are standard errors. The paper's plots are not read: its "
        "values here are those that its text states."
    )
    page.omit("Figures 1 to 3", "They are drawings, not results.")
    page.omit("Figure 4, the King data", "It is not available. Its stand-in is drawn instead.")
    for figure in (latencies, alpha, nearest, optimality, priorities):
        figure(page)
    placement_routing.build(page)
    scalability(page)


def latencies(page):
    sources = {"the generator": instance(0, servers=20 if page.quick else 200).latency}
    if public_data(PLANETLAB) and not page.quick:
        sources["PlanetLab (Zhu, Liu, Niu, Li and Zhao, 2017)"] = latency_of(PLANETLAB)

    def draw(figure):
        density, cumulative = figure.subplots(1, 2)
        edges_ms = np.arange(0, 401, 5)
        for label, latency in sources.items():
            one_way_ms = [ms / 2 for row in latency.rtt_ms.values() for ms in row.values() if ms]
            shares = np.histogram(one_way_ms, edges_ms)[0] / len(one_way_ms)
            density.stairs(shares / np.diff(edges_ms), edges_ms)
            cumulative.plot(edges_ms[1:], shares.cumsum(), label=label)
        density.set(xlabel="One-way latency, ms", ylabel="Probability density")
        cumulative.set(xlabel="One-way latency, ms", ylabel="Cumulative probability")
        cumulative.legend()

    page.plot("Figure 4: the distribution of latencies", draw)


def alpha(page):
    alphas = (0.8, 1) if page.quick else (0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1)
    loads, seeds = ((10,), 2) if page.quick else ((25, 35, 50), 10)
    curves = over_key("ilp", "alpha", alphas, loads, seeds, servers=10)
    title = f"Figure 5: the ILP's weight alpha, on 10 servers, {seeds} seeds"
    show(page, title, "alpha", curves, SERVED_AND_USED)
    count_proofs(page, curves.values())
    page.compare(
        "Figure 5: requests served at alpha 0.8, as a percentage of those at 1",
        (
            Value(label, 100, *ratio_percent(*([*map(served, curve[a])] for a in (0.8, 1))))
            for label, curve in curves.items()
        ),
    )


def nearest(page):
    counts = (10, 20, 100) if page.quick else (1, 2, 4, 6, 10, 20, 50, 100)
    loads, seeds = ((50,), 1) if page.quick else ((500, 1000, 1500), 10)
    # Clusters of one server give each client a place of its own.
    curves = over_key(
        "osp", "nearest", counts, loads, seeds, servers=100, clusters=100, services=50
    )
    show(page, f"Figure 6: OSP's N, on 100 servers, {seeds} seeds", "N", curves, SERVED_AND_USED)
    page.table(
        "Figure 6: the paper finds N = 10 good, and little change from 20 up",
        ["", "Served at N = 10, % more than at 20", "Served at N = 100, % more than at 20"],
        [
            [label, *(round(gain_percent(curve[n], curve[20], served)[0], 1) for n in (10, 100))]
            for label, curve in curves.items()
        ],
    )
    page.text(
        "The paper also has fewer servers used from N = 6 up, at 500 requests. With its stated "
        "sizes the CPU of 100 servers holds 400 average requests, so that load leaves none idle."
    )


def optimality(page):
    loads, seeds = ((10,), 2) if page.quick else ((10, 20, 40, 60, 80, 100), 10)
    curves = over_problems(ALGORITHMS, by_load(loads), seeds, servers=15)
    title = f"Figure 7: the heuristics beside the ILP, on 15 servers, {seeds} seeds"
    show(page, title, "Requests", curves, SERVED_AND_USED)
    count_proofs(page, [curves["ILP"]])
    lead = gain_percent(curves["ILP"][loads[-1]], curves["GSP"][loads[-1]], served)
    case = f"Served by the ILP of {loads[-1]} requests, % more than by GSP"
    page.compare("Figure 7: the ILP's lead", [sampled(case, 10, *lead)])


def priorities(page):
    requests, seeds = (15, 2) if page.quick else (50, 30)
    problems = [instance(s, servers=10, requests=requests, priorities=3) for s in range(seeds)]
    classes = (1, 2, 3)

    def by_priority(problem, answers):
        priority = {service.name: service.priority for service in problem.services}
        counts = Counter(priority[answer.service] for answer in answers)
        return [counts[each] for each in classes]

    runs = {label: [*map(variant.solve, problems)] for label, variant in ALGORITHMS.items()}
    shares = {}
    for label, results in runs.items():
        pairs = list(zip(problems, results, strict=True))
        got = np.array([by_priority(p, result.lanes) for p, result in pairs], float)
        wanted = got + [by_priority(p, result.refused) for p, result in pairs]
        shares[label] = [*map(ratio_percent, got.T.tolist(), wanted.T.tolist())]

    def draw(figure):
        axes = figure.subplots()
        for i, priority in enumerate(classes):
            heights, errors = zip(*(each[i] for each in shares.values()), strict=True)
            at = np.arange(len(shares)) + (i - 1) / 4
            axes.bar(at, heights, 1 / 4, yerr=errors, label=f"priority {priority}")
        axes.set_xticks(range(len(shares)), list(shares))
        axes.set(ylabel="Requests served, %")
        figure.legend(loc="outside right upper")

    page.plot(f"Figure 8: priorities, with {requests} requests on 10 servers, {seeds} seeds", draw)
    count_proofs(page, [{requests: runs["ILP"]}])
    page.compare(
        "Figure 8: percentage of requests that the ILP serves",
        [
            sampled("Priority 1", 56, *shares["ILP"][0]),
            sampled("Priority 3", 95, *shares["ILP"][2]),
        ],
    )


def scalability(page):
    counts, seeds = ((1, 2), 1) if page.quick else ((1, 5, 10, 20, 30, 40, 50), 10)
    sizes = {n: {"clusters": n, "requests": 50 * n} for n in counts}
    curves = over_problems(HEURISTICS, sizes, seeds, services=20)
    panels = {
        "Requests served, %": lambda r: 100 * served(r) / (served(r) + len(r.refused)),
        "Seconds": lambda result: result.seconds,
    }
    title = f"Figure 10: clusters of 10 servers with 50 requests each, {seeds} seeds"
    show(page, title, "Clusters", curves, panels)
    servers, largest = CLUSTER_SIZE * counts[-1], {k: c[counts[-1]] for k, c in curves.items()}
    in_use = {label: mean(results, used) for label, results in largest.items()}
    page.compare(
        f"Figure 10: servers used, of {servers}",
        (
            Value(label, servers, count, cause=SAME_FOUR if count == 4 * counts[-1] else UNKNOWN)
            for label, count in in_use.items()
        ),
    )
    slowest_s = max(mean(results, panels["Seconds"]) for results in largest.values())
    page.text(
        f"On {servers} servers the slowest heuristic takes {slowest_s:.2f} s, with its bound, "
        "reasons and check. The paper reports under 10 s for 500 servers."
    )
