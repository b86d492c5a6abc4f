"""A design in words, tables and plots."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from overlane.solvers.design import sweep
from overlane.solvers.design.network import Network
from overlane.solvers.design.paths import option_costs
from overlane.solvers.design.problem import Design, DesignResult
from overlane.solvers.kind import Block, Figure, Floats, Plot, SolverRun, Table, filled

FULL_SHARE = 1 - 1e-6  # of a capacity, allowing for the solver's tolerance
BLUE, RED, GREEN, GREY = "#2b6cb0", "#c53030", "#2f855a", "#718096"
# More than these cannot be read.
MAX_LABELLED_LINKS = 15
MAX_LABELLED_SITES = 100
MAX_DRAWN_LINKS = 400


@dataclass(frozen=True)
class Load:
    """What a result puts on one access, link or egress, and what that costs."""

    part: Literal["access", "link", "egress"]
    source: str | None  # none for an access: it comes from users
    target: str
    mbps: float
    capacity_mbps: float | None
    cost: float

    @property
    def full(self) -> bool:
        return self.capacity_mbps is not None and self.mbps >= self.capacity_mbps * FULL_SHARE


def summary(problem: Design, result: DesignResult) -> list[str | Table]:
    loads = loads_of(problem, result)
    tables = _sites(result, loads), _full(loads), _left_out(problem, result)
    return [_headline(problem, result, loads), _costs(problem, result, loads), *filled(*tables)]


def report(problem: Design, result: DesignResult, run: SolverRun) -> list[Block]:
    loads = loads_of(problem, result)
    blocks: list[Block] = [_headline(problem, result, loads)]
    if result.installed:
        blocks.append(Plot("The network", partial(_draw_network, result.installed, loads)))
    full, left_out = _full(loads), _left_out(problem, result)
    links = _load_table("Links", [load for load in loads if load.part == "link"])
    return [
        *blocks,
        _costs(problem, result, loads),
        full if full.rows else "No link, access or egress is full.",
        left_out if left_out.rows else "No user is left out.",
        *filled(_sites(result, loads), links),
        *_sweeps(problem, result, run),
    ]


def _headline(problem: Design, result: DesignResult, loads: Sequence[Load]) -> str:
    links = sum(load.part == "link" for load in loads)
    profit = f" and the profit {result.profit:,.8g}" if sweep.mean_price(problem) else ""
    return (
        f"Serves {len(result.assignment)} of {len(problem.users)} users with "
        f"{len(result.installed)} of {len(problem.sites)} sites and {links:,} of "
        f"{len(problem.links):,} links. The cost is {result.cost:,.8g}{profit}."
    )


def _costs(problem: Design, result: DesignResult, loads: Sequence[Load]) -> Table:
    installed = set(result.installed)
    parts = {"install": sum(site.install_cost for site in problem.sites if site.name in installed)}
    for part in ("access", "link", "egress"):
        parts[part] = sum(load.cost for load in loads if load.part == part)
    total = sum(parts.values())
    rows = [(part, cost, f"{cost / total:.0%}" if total else None) for part, cost in parts.items()]
    return Table("Cost", ("Part", "Cost", "Share"), rows)


def _sites(result: DesignResult, loads: Sequence[Load]) -> Table:
    users: dict[str, list[str]] = {site: [] for site in result.installed}
    for user, homes in result.assignment.items():
        for home in homes:
            users[home].append(user)
    entering = {load.target: load.mbps for load in loads if load.part == "access"}
    leaving = dict.fromkeys(result.installed, 0.0)
    for out in result.egress:
        leaving[out.site] += out.mbps
    rows = [(s, entering.get(s, 0.0), leaving[s], ", ".join(users[s])) for s in users]
    return Table("Installed sites", ("Site", "Access Mb/s", "Egress Mb/s", "Users"), rows)


def _full(loads: Sequence[Load]) -> Table:
    return _load_table("Full links", [load for load in loads if load.full])


def _load_table(title: str, loads: Sequence[Load]) -> Table:
    rows = [(x.part, x.source, x.target, x.mbps, x.capacity_mbps, x.cost) for x in loads]
    return Table(title, ("Part", "From", "To", "Mb/s", "Capacity", "Cost"), rows)


def _left_out(problem: Design, result: DesignResult) -> Table:
    rows = []
    if unserved := [i for i, x in enumerate(problem.users) if x.name not in result.assignment]:
        network = Network(problem)
        costs = option_costs(network, network.all_sites)
        for i in unserved:
            mbps, revenue = float(network.user_mbps[i]), float(network.revenue[i])
            rows.append((problem.users[i].name, mbps, revenue, _why_left_out(network, costs, i)))
    return Table("Users left out", ("User", "Mb/s", "Would pay", "Why"), rows)


def _why_left_out(network: Network, costs: Floats, user: int) -> str:
    cheapest = np.sort(costs[network.option_user == user])[: network.homes]
    if not network.user_mbps[user]:
        return "it has no demand"
    if len(cheapest) < network.homes or np.isinf(cheapest).any():
        return "too few sites can carry its demand"
    if cheapest.sum() >= network.revenue[user]:
        return f"its traffic costs at least {cheapest.sum():.6g}"
    return "not worth the sites, capacity or budget that it needs"


def _sweeps(problem: Design, result: DesignResult, run: SolverRun) -> Iterator[Block]:
    """Scaled by this design's cost, or by the revenue on offer if it serves nobody."""
    price = sweep.mean_price(problem)
    mbps = {user.name: sum(user.demand_mbps.values()) for user in problem.users}
    served_mbps = sum(mbps[user] for user in result.assignment)
    break_even = result.cost / served_mbps if result.cost and served_mbps else price
    if price and (cost := break_even * sum(mbps.values())):
        points = sweep.over_budget(problem, cost, run.share(0.5))
        yield from _curve("Budget", points, len(sweep.BUDGET_SHARES))
    if break_even:
        points = sweep.over_price(problem, break_even, run)
        yield from _curve("Mean price per Mb/s", points, len(sweep.PRICE_SHARES))


def _curve(setting: str, points: sweep.Sweep, planned: int) -> Iterator[Block]:
    title = f"The most profitable design by {setting[0].lower()}{setting[1:]}"
    if len(points) < planned:
        yield f"{title}: the time limit left room for {len(points)} of {planned} points."
    if points:
        yield Plot(title, partial(_draw_sweep, setting, points))
        rows = [
            (value, len(r.assignment), len(r.installed), r.cost, r.profit, r.bound, r.status)
            for value, r in points.items()
        ]
        columns = (setting, "Users", "Sites", "Cost", "Profit", "Profit at most", "Status")
        yield Table(f"{setting}: the figures", columns, rows)


def loads_of(problem: Design, result: DesignResult) -> list[Load]:
    """The heaviest first."""
    entering: defaultdict[str, float] = defaultdict(float)
    access_cost: defaultdict[str, float] = defaultdict(float)
    for user in problem.users:
        for home in result.assignment.get(user.name, ()):
            entering[home] += (mbps := sum(user.demand_mbps.values()))
            access_cost[home] += mbps * user.access[home]
    loads = [
        Load("access", None, site.name, mbps, site.access_mbps, access_cost[site.name])
        for site in problem.sites
        if (mbps := entering[site.name])
    ]
    carried: defaultdict[tuple[str, str], float] = defaultdict(float)
    for flow in result.flows:
        carried[flow.source, flow.target] += flow.mbps
    loads += [
        Load("link", link.source, link.target, mbps, link.capacity_mbps, mbps * link.cost)
        for link in problem.links
        if (mbps := carried.get((link.source, link.target), 0.0))
    ]
    egress = {destination.name: destination.egress for destination in problem.destinations}
    for out in result.egress:
        arc = egress[out.destination][out.site]
        cost = out.mbps * arc.cost
        loads.append(Load("egress", out.site, out.destination, out.mbps, arc.capacity_mbps, cost))
    return sorted(loads, key=lambda load: -load.mbps)


def _draw_network(sites: Sequence[str], loads: Sequence[Load], figure: Figure) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import FancyArrowPatch

    figure.set_size_inches(8, 5 if len(sites) < 10 else 8)
    axes = figure.subplots()
    links = sorted((load for load in loads if load.part == "link"), key=lambda load: not load.full)
    links = links[:MAX_DRAWN_LINKS]
    place = dict(zip(sites, _circular_layout(sites, links), strict=True))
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
        if len(links) <= MAX_LABELLED_LINKS:
            x, y = (start + end) / 2 + 0.05 * (end - start)[::-1] * [1, -1]  # the arc's middle
            limit = "" if link.capacity_mbps is None else f" of {link.capacity_mbps:g}"
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            label = f"{link.mbps:.4g}{limit}"
            axes.text(x, y, label, color=colour, ha="center", va="center", bbox=box)
    homes = {load.target for load in loads if load.part == "access"}
    exits = {load.source for load in loads if load.part == "egress"}
    for site, (x, y) in place.items():
        marker, colour = "s" if site in exits else "o", GREEN if site in homes else GREY
        axes.plot(x, y, marker, color=colour, markersize=10 if len(sites) < 50 else 6)
        if len(sites) <= MAX_LABELLED_SITES:
            side = "left" if x > 0.2 else "right" if x < -0.2 else "center"
            size = 10 if len(sites) < 30 else 7
            axes.text(1.08 * x, 1.1 * y, site, ha=side, va="center", size=size)
    key = [
        Line2D([], [], color=GREEN, marker="o", linestyle="", label="has users"),
        Line2D([], [], color=GREY, marker="s", linestyle="", label="has egress"),
        Line2D([], [], color=BLUE, label="link, wider with more Mb/s"),
        Line2D([], [], color=RED, label="full link"),
    ]
    axes.legend(handles=key, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    axes.set(xlim=(-1.4, 1.4), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()


def _draw_sweep(setting: str, points: sweep.Sweep, figure: Figure) -> None:
    from matplotlib.ticker import MaxNLocator

    users, money = figure.subplots(1, 2)
    settings, results = list(points), points.values()
    users.plot(settings, [len(result.assignment) for result in results], "o-", color=BLUE)
    users.set(xlabel=setting, ylabel="Users served")
    users.yaxis.set_major_locator(MaxNLocator(integer=True))
    money.plot(settings, [r.profit for r in results], "o-", color=GREEN, label="Profit")
    money.plot(settings, [r.cost for r in results], "s--", color=GREY, label="Cost")
    money.set(xlabel=setting)
    money.legend()


def _circular_layout(sites: Sequence[str], links: Sequence[Load]) -> Floats:
    """Sites have no coordinates. A spectral order puts heavily linked sites side by side."""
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
