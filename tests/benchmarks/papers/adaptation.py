"""Tran, Dziong and Pióro: capacity and reward adaptation on the networks 3L and 5L."""

from functools import partial

import numpy as np

from overlane.solvers import solve
from overlane.solvers.adaptation.evaluator import MAX_STATES, Evaluator
from overlane.solvers.kind import SolverRun
from tests.benchmarks.papers.page import Value
from tests.solvers.teletraffic.cases import five_links, network_of, triangle

TITLE = "SLA adaptation for service overlay networks"

METHODS = "mdpd", "mdp"
FOREVER_S = 3600
EVEN, UNEVEN = (3, 3, 3), (4, 3, 2)  # the arrival rates
# Each link's two nodes, in the order of the cases' links, and where each node is drawn.
NETWORKS = {
    "3L": (["12", "23", "31"], {"1": (0, 0), "2": (2, 0), "3": (1, 1.5)}),
    "5L": (["01", "02", "03", "12", "23"], {"0": (1, 0), "1": (0, 1), "2": (1, 1.5), "3": (2, 1)}),
}
FIRST_STEP = (
    "The paper does not say how it takes the first step, for which a secant has only one point. "
    "Ours solves equation 8 with each stream on its own link, which here is already the answer."
)


def build(page):
    page.text(
        "Every profit and blocking is exact, from the Markov chain of all calls in progress. The "
        "paper states capacities but no profits, so only capacities are compared."
    )
    for title in ("Figure 1: the economic framework", "Figure 2: the algorithm"):
        page.omit(title, "A diagram with no results.")
    page.plot("Figures 3 and 4: the networks", _draw_networks)
    _capacity_adaptation(page)
    _five_links(page)
    _reward_adaptation(page)
    _admission(page)


def _solved(content, methods=METHODS):
    return {method: solve(content, method, FOREVER_S) for method in methods}


def _circuits(result):
    return ", ".join(map(str, result.capacity.values()))


def _capacities(results, paper):
    for method, result in results.items():
        for link, pair in enumerate(zip(paper, result.capacity.values(), strict=True), 1):
            yield Value(f"{method}, N{link}", *pair)


def _beside_auto(page, title, content, results):
    """The steps end at the rounded roots of equation 8, which need not earn the most."""
    results = results if page.quick else results | _solved(content, ["auto"])
    rows = [
        (method, _circuits(each), each.profit, f"{each.network_blocking:.2%}")
        for method, each in results.items()
    ]
    page.table(f"{title}: where each method ends", ("", "Circuits", "Profit", "Blocking"), rows)


def _capacity_adaptation(page):
    content = triangle(EVEN, (3, 3, 3))
    results = _solved(content)
    page.plot("Figure 5: 3L at rates 3, 3, 3", partial(_draw_capacities, results))
    steps = [
        Value(f"{method}, iterations", 2, len(result.steps) - 1, cause=FIRST_STEP)
        for method, result in results.items()
    ]
    page.compare("Figure 5: from 3, 3, 3", [*_capacities(results, (6, 6, 6)), *steps])
    _beside_auto(page, "Figure 5", content, results)

    content = triangle(UNEVEN, (6, 6, 6))
    results = _solved(content)
    for number, method in enumerate(METHODS, 6):
        own = {method: results[method]}
        page.plot(f"Figure {number}: the rates become 4, 3, 2", partial(_draw_capacities, own))
        page.compare(f"Figure {number}: from 6, 6, 6", _capacities(own, (7, 6, 4)))
    _beside_auto(page, "Figures 6 and 7", content, results)


def _five_links(page):
    page.text(
        "The paper's text gives 5L's costs and its streams, from node 0 to each other node. It "
        "gives no links, rates, start or results. We join node 0 to every node and node 2 to nodes "
        "1 and 3, allow routes of up to two links, and use 3L's rates and start."
    )
    for rates in [(1, 1, 1)] if page.quick else [EVEN, UNEVEN]:
        content, title = five_links(rates), f"Figure 8: 5L at rates {str(rates)[1:-1]}"
        results = _solved(content)
        page.plot(title, partial(_draw_capacities, results))
        _beside_auto(page, title, content, results)


def _reward_adaptation(page):
    page.text(
        "Figure 9 labels its points 7, 5, 4, then 7, 6, 5 and 8, 6, 5. Only the last blocks under "
        "2%, so we take it as the paper's answer, and start from the first. The text has no values "
        "for figure 10. Its answer cannot be 8, 6, 5, which blocks over 1% (see the last table)."
    )
    for number, limit in ((9, 0.02), (10, 0.01)):
        content, title = triangle(UNEVEN, (7, 5, 4), max_blocking=limit), f"Figure {number}"
        results = _solved(content, METHODS[:1] if page.quick else METHODS)
        page.plot(f"{title}: a limit of {limit:.0%}", partial(_draw_rewards, limit, results))
        if number == 9:
            page.compare(f"{title}: from 7, 5, 4", _capacities(results, (8, 6, 5)))
        _beside_auto(page, title, content, results)


def _admission(page):
    page.text(
        "Equation 6 gives a call the route of greatest net gain, even two links while its own has "
        "room. On exact networks mdpd applies it only among the shortest of the routes that pay. "
        "With equal charges, the best policy is also the one that blocks least."
    )
    policies = {"Equation 6": "shadow-price", "mdpd": "shortest-paying", "Best": "optimal"}
    network, rows = network_of(triangle(UNEVEN)), []
    for capacity in ((7, 5, 4), (7, 6, 4), (7, 6, 5), (8, 6, 5)):
        row = [str(capacity)[1:-1]]
        for policy in policies.values():
            evaluator = Evaluator(network, policy, MAX_STATES, SolverRun(FOREVER_S))
            found = evaluator(np.array(capacity), network.charge)
            row.append(f"{found.profit:.4f}; {network.network_blocking(found.blocking):.2%}")
        rows.append(row)
    page.table(
        "Admission on 3L at rates 4, 3, 2: profit and blocking", ("Circuits", *policies), rows
    )


def _draw_networks(figure):
    for axes, (name, (links, places)) in zip(figure.subplots(1, 2), NETWORKS.items(), strict=True):
        for number, nodes in enumerate(links, 1):
            ends = np.array([places[node] for node in nodes])
            axes.plot(*ends.T, color="grey")
            axes.text(*ends.mean(axis=0), f"N{number}", ha="center", backgroundcolor="white")
        for node, place in places.items():
            axes.text(*place, f"ON{node}", ha="center", va="center", bbox={"fc": "white"})
        axes.set_title(name, loc="left")
        axes.axis("off")


def _draw_capacities(results, figure):
    *panels, profit = figure.subplots(1, len(results) + 1)
    for axes, (method, result) in zip(panels, results.items(), strict=True):
        for number, link in enumerate(result.capacity, 1):
            sizes = [step.capacity[link] for step in result.steps]
            axes.plot(sizes, marker="o", markersize=11 - 1.5 * number, label=f"N{number}")
        axes.set(title=f"circuits, {method}", xlabel="iteration")
        profit.plot([step.profit for step in result.steps], marker=".", label=method)
    profit.set(title="profit", xlabel="iteration")
    _finish(figure)


def _draw_rewards(limit, results, figure):
    reward, blocking, profit = figure.subplots(1, 3)
    for method, result in results.items():
        steps = result.steps
        reward.plot([step.reward_factor for step in steps], marker=".", label=method)
        blocking.plot([100 * step.network_blocking for step in steps], marker=".", label=method)
        # The paper plots equation 2, which counts rewards where a result's profit counts charges.
        earned = [s.reward_factor * sum(UNEVEN) * (1 - s.network_blocking) for s in steps]
        profits = np.subtract(earned, [0.2 * sum(s.capacity.values()) for s in steps])
        (line,) = profit.plot(profits, marker=".", label=method)
        for point, step in zip(enumerate(profits), steps, strict=True):
            profit.annotate(_circuits(step), point, fontsize=7, color=line.get_color())
    blocking.axhline(100 * limit, color="grey", linestyle=":")
    reward.set(title="reward parameter", xlabel="step")
    blocking.set(title="network blocking, %", xlabel="step")
    profit.set(title="profit at the rewards", xlabel="step")
    _finish(figure)


def _finish(figure):
    for axes in figure.axes:
        axes.locator_params(axis="x", integer=True)
        axes.legend()
