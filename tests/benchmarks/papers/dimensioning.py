"""Lam, Dziong and Mason: the three-link example, and the theorems that it illustrates."""

from functools import partial

import numpy as np

from overlane.solvers import solve
from tests.benchmarks.papers.page import Value
from tests.solvers.teletraffic.cases import three_direct_links

TITLE = "Capacity allocation in service overlay networks: maximum profit against minimum cost"

GOALS = {"MP": "max-profit", "MC": "min-cost"}
MULTIPLIERS = 182, 267, 372
THRESHOLDS = 18.2, 17.8, 18.6
CHEAPEST = (0.084, 0.086, 0.085), (13, 18, 23)
# By formulation: blocking, circuits, and the table's last row. It gives MC's objective as -cost.
TABLE_1 = {"MP": (*CHEAPEST, 77.65), "MC": (*CHEAPEST, -334)}
TABLE_2 = {"MP": ((0.0037, 0.0029, 0.0034), (19, 26, 32), 8495.34), "MC": (*CHEAPEST, 7899.10)}


def build(page):
    example = three_direct_links(10, "min-cost")
    page.text(
        "MP is the formulation of maximum profit, and MC that of minimum cost. Each stream has a "
        "link of its own and may lose 10% of its calls, so every answer here is proved optimal."
    )
    page.plot("Figure 1: the network", partial(_draw_network, example))
    low, high = ({name: _solved(charge, name) for name in GOALS} for charge in (10, 200))
    objectives = {"MP": low["MP"].profit, "MC": -low["MC"].cost}
    page.compare("Table 1: charges of 10", _values(TABLE_1, low, "objective", objectives))
    profits = {name: result.profit for name, result in high.items()}
    gain = Value("Profit of MP less that of MC", 596.24, profits["MP"] - profits["MC"])
    page.compare("Table 2: charges of 200", [*_values(TABLE_2, high, "profit", profits), gain])
    page.compare("Section 5: multipliers and thresholds", _thresholds(example, low["MC"]))
    page.text(
        "A multiplier here is a link's cost over the blocking that one more circuit saves, at the "
        "cheapest whole capacities. A threshold is the multiplier over the stream's rate."
    )
    charges = np.linspace(10, 30, 5 if page.quick else 81)
    sweep = {name: [_solved(charge, name) for charge in charges] for name in GOALS}
    page.plot(
        "Theorems 1 to 3: MP equals MC up to the thresholds, then earns more and blocks less",
        partial(_draw_sweep, charges, sweep, low["MC"].threshold_charge),
    )


def _solved(charge, formulation):
    return solve(three_direct_links(float(charge), GOALS[formulation]))


def _values(table, results, last_row, ours):
    for name, (blocking, circuits, last) in table.items():
        for what, paper, found in (
            ("blocking of", blocking, results[name].blocking),
            ("circuits on", circuits, results[name].capacity),
        ):
            for theirs, (key, mine) in zip(paper, found.items(), strict=True):
                yield Value(f"{name}, {what} {key}", theirs, mine)
        yield Value(f"{name}, {last_row}", last, ours[name])


def _thresholds(example, result):
    for stream, multiplier, threshold in zip(
        example["streams"], MULTIPLIERS, THRESHOLDS, strict=True
    ):
        ours = result.threshold_charge[stream["name"]]
        yield Value(f"Multiplier of {stream['name']}", multiplier, ours * stream["rate"])
        yield Value(f"Threshold charge of {stream['name']}", threshold, ours)


def _draw_network(example, figure):
    axes, places = figure.subplots(), {"A": (0, 0), "B": (2, 0), "C": (1, 1)}
    for link, stream in zip(example["links"], example["streams"], strict=True):
        ends = np.array([places[node] for node in link["name"]])
        axes.plot(*ends.T, color="grey")
        label = f"rate {stream['rate']}, cost {link['cost']}"
        axes.text(*ends.mean(axis=0), label, ha="center", va="center", backgroundcolor="white")
    for node, place in places.items():
        axes.text(*place, node, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "w"})
    axes.set(aspect="equal")
    axes.axis("off")


def _draw_sweep(charges, sweep, thresholds, figure):
    circuits, gain, blocking = figure.subplots(1, 3)
    for name, threshold in thresholds.items():
        (line,) = circuits.plot(charges, [r.capacity[name] for r in sweep["MP"]], label=name)
        circuits.axvline(threshold, color=line.get_color(), linestyle=":")
        blocking.plot(charges, [100 * r.blocking[name] for r in sweep["MP"]])
    gain.plot(charges, [a.profit - b.profit for a, b in zip(*sweep.values(), strict=True)])
    circuits.set(title="circuits of MP (dotted: thresholds)", xlabel="charge")
    gain.set(title="profit of MP less that of MC", xlabel="charge")
    blocking.set(title="blocking of MP, %", xlabel="charge")
    circuits.legend()
