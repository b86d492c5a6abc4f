"""A result in words, tables and plots."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from overlane.solvers.cdn.auto import auto
from overlane.solvers.cdn.dimensions import DIMENSIONS
from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.problem import Cdn, CdnResult
from overlane.solvers.cdn.search import search_with
from overlane.solvers.html_report import format_number
from overlane.solvers.kind import Block, Figure, Plot, SolverRun, Table, legend_label
from overlane.solvers.units import MONEY, MONEY_PER_BANDWIDTH

PRICE_FACTORS = (1, 0.1, 10, 0.3, 3, 0.03, 30)  # the most useful first, should time run out
MAX_LABELS = 12  # scenarios that the legend has room for


class PricePoint(NamedTuple):
    """The best plan at one multiple of the virtual prices."""

    factor: float
    mean_price: float
    cost: float
    physical_cost: float
    installed: int
    status: str


def summary(problem: Cdn, result: CdnResult) -> list[str | Table]:
    if result.objective is None:
        return []
    cost = result.objective
    rows: list[list[str | float | None]] = [["this plan", len(result.installed), cost, None, None]]
    notes = []
    for title, other in (
        ("physical sites alone", result.physical_only),
        ("virtual sites alone", result.virtual_only),
        ("planned for mean demand", result.mean_demand),
    ):
        if other is None:
            continue
        if other.cost is None:
            outcome = "falls short" if other.status == "infeasible" else "unknown"
            rows.append([title, None, outcome, None, None])
        else:
            share = f"{1 - cost / other.cost:.1%}" if other.cost else None
            rows.append([title, len(other.installed), other.cost, other.saving, share])
        if other.reason:
            notes.append(f"{title.capitalize()}. {other.reason}")
    return [
        f"Install {', '.join(result.installed) or 'no physical site'}. That costs "
        f"{format_number(result.physical_cost or 0)}, and virtual sites are expected to cost "
        f"{format_number(result.expected_virtual_cost or 0)} more.",
        Table("Alternatives", ["plan", "physical sites", "cost", "saving", "share saved"], rows),
        *notes,
    ]


def report(problem: Cdn, result: CdnResult, run: SolverRun) -> list[Block]:
    network = Network.of(problem)
    blocks: list[Block] = [*summary(problem, result)]
    if network.demand_mbps.size:
        draw = partial(_draw_demand, problem, network, result)
        blocks.append(Plot("Demand against installed capacity", draw))
    if result.objective is None:
        return blocks
    blocks.append(_site_table(problem, result))
    if not network.price.any():
        return blocks
    points = _sweep_price(problem, run)
    if points:
        title = "Cost against the virtual price"
        columns = ["× price", "mean price", "cost", "physical cost", "physical sites", "status"]
        blocks += [
            Plot(title, partial(_draw_prices, points, result)),
            Table("The best plan at each price", columns, points),
        ]
    if missing := len(PRICE_FACTORS) - len(points):
        blocks.append(f"The time limit cut {missing} prices from the sweep of the virtual price.")
    return blocks


def _sweep_price(problem: Cdn, run: SolverRun) -> list[PricePoint]:
    """The best plan with every virtual price multiplied by each factor."""
    units = DIMENSIONS.units_for(problem)
    network = Network.of(DIMENSIONS.restate_problem(problem, units))
    points = []
    for done, factor in enumerate(PRICE_FACTORS):
        priced = replace(network, price=network.price * factor)
        allowance = run.within(run.remaining_s / (len(PRICE_FACTORS) - done + 1))
        if search := search_with(auto, priced, allowance):
            point = PricePoint(
                factor=factor,
                mean_price=units.in_file(float(priced.price.mean()), MONEY_PER_BANDWIDTH),
                cost=units.in_file(search.best.cost, MONEY),
                physical_cost=units.in_file(float(network.install_cost @ search.plan), MONEY),
                installed=int(search.plan.sum()),
                status=search.status,
            )
            points.append(point)
    return sorted(points)


def _site_table(problem: Cdn, result: CdnResult) -> Table:
    loads: dict[str, dict[tuple[str, int], float]] = defaultdict(lambda: defaultdict(float))
    for flow in result.flows or ():
        loads[flow.site][flow.scenario, flow.slot] += flow.mbps
    weight = {s.name: s.probability / max(1, problem.slots) for s in problem.scenarios}
    rows = [
        (
            site.name,
            "physical" if site.name in result.installed else "virtual",
            site.capacity_mbps,
            sum(weight[scenario] * mbps for (scenario, _), mbps in loads[site.name].items()),
            max(loads[site.name].values()),
        )
        for site in problem.sites
        if site.name in loads
    ]
    return Table("Sites in use", ["site", "type", "capacity Mb/s", "mean Mb/s", "peak Mb/s"], rows)


def _draw_demand(problem: Cdn, network: Network, result: CdnResult, figure: Figure) -> None:
    axes = figure.subplots()
    edges = np.arange(network.slots + 1) + 0.5
    for scenario, table in zip(problem.scenarios, network.demand_mbps, strict=True):
        label = legend_label(scenario.name) if len(problem.scenarios) <= MAX_LABELS else None
        axes.stairs(table.sum(axis=1), edges, baseline=None, label=label, linewidth=1.3)
    chosen = [result.objective is None or s.name in result.installed for s in problem.physical]
    physical_mbps = network.capacity_mbps[np.flatnonzero(chosen)].sum()
    all_mbps = physical_mbps + network.capacity_mbps[network.physical :].sum()
    title = "all physical sites" if result.objective is None else "installed"
    for mbps, label, style in ((physical_mbps, title, "-"), (all_mbps, "with virtual", "--")):
        if np.isfinite(mbps):
            axes.axhline(mbps, color="black", linestyle=style, label=label)
        else:
            axes.plot([], [], " ", label=f"{label}: no limit")
    axes.set(xlabel="slot", ylabel="Mb/s", ylim=(0, None))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_prices(points: Sequence[PricePoint], result: CdnResult, figure: Figure) -> None:
    axes = figure.subplots()
    prices = [point.mean_price for point in points]
    axes.plot(prices, [point.cost for point in points], "o-", label="best plan")
    axes.plot(prices, [point.physical_cost for point in points], ".:", label="its physical sites")
    if result.physical_only and result.physical_only.cost is not None:
        axes.axhline(result.physical_only.cost, color="black", label="physical sites alone")
    axes.axvline(prices[0] / points[0].factor, color="grey", linestyle="--", label="your price")
    axes.set(xscale="log", xlabel="mean virtual price of a Mb/s for a slot", ylabel="cost")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
