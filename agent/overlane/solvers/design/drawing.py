"""The report's pictures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from overlane.solvers.design.loads import Load
from overlane.solvers.design.sweep import Point
from overlane.solvers.engine.linear import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, RED, GREEN, GREY = "#2b6cb0", "#c53030", "#2f855a", "#718096"
MOST_LABELLED_LINKS = 15
MOST_LABELLED_SITES = 100
MOST_LINKS = 400


def draw_network(figure: "Figure", sites: Sequence[str], loads: Sequence[Load]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch

    figure.set_size_inches(8, 5 if len(sites) < 10 else 8)
    axes = figure.subplots()
    links = sorted((load for load in loads if load.part == "link"), key=lambda load: not load.full)
    links = links[:MOST_LINKS]
    place = dict(zip(sites, _ring(sites, links), strict=True))
    heaviest = max((link.mbps for link in links), default=1.0)
    for link in reversed(links):
        start, end = place[link.source or ""], place[link.target]
        weight, colour = link.mbps / heaviest, RED if link.full else BLUE
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.1",
            mutation_scale=8 + 8 * weight,
            shrinkA=7,
            shrinkB=7,
            linewidth=0.4 + 3 * weight,
            color=colour,
            alpha=1 if link.full else 0.25 + 0.6 * weight,
        )
        axes.add_artist(arrow)
        if len(links) <= MOST_LABELLED_LINKS:
            x, y = (start + end) / 2 + 0.05 * (end - start)[::-1] * [1, -1]  # the arc's middle
            limit = "" if link.capacity_mbps is None else f" of {link.capacity_mbps:g}"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text(
                x, y, f"{link.mbps:.4g}{limit}", color=colour, ha="center", va="center", bbox=box
            )
    homes = {load.target for load in loads if load.part == "access"}
    exits = {load.source for load in loads if load.part == "egress"}
    for site, (x, y) in place.items():
        marker, colour = "s" if site in exits else "o", GREEN if site in homes else GREY
        axes.plot(x, y, marker, color=colour, markersize=10 if len(sites) < 50 else 6)
        if len(sites) <= MOST_LABELLED_SITES:
            side = "left" if x > 0.2 else "right" if x < -0.2 else "center"
            size = 10 if len(sites) < 30 else 7
            axes.text(1.08 * x, 1.1 * y, site, ha=side, va="center", size=size, parse_math=False)
    key = [
        Line2D([], [], color=GREEN, marker="o", linestyle="", label="has users"),
        Line2D([], [], color=GREY, marker="s", linestyle="", label="has egress"),
        Line2D([], [], color=BLUE, label="link, wider with more Mb/s"),
        Line2D([], [], color=RED, label="full link"),
    ]
    axes.legend(handles=key, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    axes.set(xlim=(-1.4, 1.4), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()


def draw_sweep(figure: "Figure", setting: str, points: Sequence[Point]) -> None:
    from matplotlib.ticker import MaxNLocator

    users, money = figure.subplots(1, 2)
    settings = [point.setting for point in points]
    users.plot(settings, [len(point.result.assignment) for point in points], "o-", color=BLUE)
    users.set(xlabel=setting, ylabel="Users served")
    users.yaxis.set_major_locator(MaxNLocator(integer=True))
    money.plot(settings, [p.result.profit for p in points], "o-", color=GREEN, label="Profit")
    money.plot(settings, [p.result.cost for p in points], "s--", color=GREY, label="Cost")
    money.set(xlabel=setting)
    money.legend()


def _ring(sites: Sequence[str], links: Sequence[Load]) -> Floats:
    """Sites have no coordinates. A spectral order puts those that trade most side by side."""
    from scipy.sparse.csgraph import laplacian

    at = {site: j for j, site in enumerate(sites)}
    traffic = np.zeros((len(sites), len(sites)))
    for link in links:
        traffic[at[link.source or ""], at[link.target]] = link.mbps
    rank = np.arange(len(sites))
    if len(sites) > 3:
        vectors = np.linalg.eigh(np.asarray(laplacian(traffic + traffic.T, normed=True)))[1]
        rank = np.arctan2(vectors[:, 1], vectors[:, 2]).argsort().argsort()
    angle = np.pi - 2 * np.pi * rank / len(sites)
    return np.column_stack([np.cos(angle), np.sin(angle)])
