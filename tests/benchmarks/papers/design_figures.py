"""The paper's figures: two planned networks, and users served against the price and the budget."""

from matplotlib.collections import LineCollection

from overlane.solvers import runner, solve
from overlane.solvers.design.generator import draw_scenario, problem_of
from tests.benchmarks.papers import design_tables as paper
from tests.benchmarks.papers.design_runs import MAX_SEEDS, changed, measure

PRICES = range(11)  # the paper's G, from 0 to 0.01
PRICE_AXIS = "Mean price per Mb/s (the paper's G × 1,000)"
FIGURE_1_MBPS = (0.5, 2)


def networks(page, sampler):
    flags = paper.FC_UAR | {"sites": 40}
    cases = [
        sampler.sized(paper.options_of(flags | {"demand_mbps": mbps})) for mbps in FIGURE_1_MBPS
    ]
    seed = next(s for s in range(MAX_SEEDS) if sampler.run(cases[-1], s).result.answered)
    scenario = draw_scenario(cases[0], seed)
    problems = [runner.load({"kind": "design"} | problem_of(scenario, case))[1] for case in cases]
    results = [solve(problem) for problem in problems]
    panels = list(zip(FIGURE_1_MBPS, results, map(measure, problems, results), strict=True))

    def draw(figure):
        figure.set_figheight(5)
        for axes, (mbps, result, measured) in zip(figure.subplots(1, 2), panels, strict=True):
            _network(axes, scenario, result)
            sites, links = measured[paper.SITES], measured[paper.LINKS]
            axes.set_title(f"{mbps} Mb/s: {sites} sites and {links} links in use")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)

    page.plot(f"Figure 1: FC-UAR with 40 sites, on the first seed feasible at both ({seed})", draw)


def _network(axes, scenario, result):
    nodes = {
        ("s", "site", "o"): scenario.topology.places,
        ("u", "user", "^"): [user.place for _, user in scenario.users],
        ("d", "destination", "s"): [end.place for end in scenario.destinations],
    }
    at = {}
    for (prefix, label, marker), places in nodes.items():
        at |= {f"{prefix}{i}": place for i, place in enumerate(places)}
        axes.scatter(*zip(*places, strict=True), s=22, marker=marker, label=label, zorder=3)
    overlay = sorted({(flow.source, flow.target) for flow in result.flows})
    ends = [(user, site) for user, (site,) in result.assignment.items()]
    ends += [(egress.site, egress.destination) for egress in result.egress]
    for label, pairs, colour in (("link", overlay, "#b6bfcc"), ("access or egress", ends, "k")):
        lines = [(at[a], at[b]) for a, b in pairs]
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.7, label=label))
    side = scenario.topology.side
    axes.set(xlim=(0, side), ylim=(0, side), aspect="equal")


def users_by_price(page, sampler, title, models):
    curves = {
        name: {p: sampler.sample(paper.options_of(flags | {"price": p})) for p in PRICES}
        for name, flags in models.items()
    }
    _users(page, title, PRICE_AXIS, curves, {})


def users_by_budget(page, sampler, title, table):
    """`table` has the rows of the highest price, with the paper's users if it gives them."""
    curves = {
        f"price {price}": {
            row.options.budget: sampler.sample(changed(row.options, price=price)) for row in table
        }
        for price in paper.PRICES
    }
    stated = {row.options.budget: row.values[paper.USERS] for row in table if row.values}
    _users(page, title, "Budget", curves, stated)


def _users(page, title, x_label, curves, stated):
    def draw(figure):
        axes = figure.subplots()
        for name, samples in curves.items():
            means = [sample.mean(paper.USERS) for sample in samples.values()]
            errors = [sample.error(paper.USERS) for sample in samples.values()]
            axes.errorbar(list(samples), means, errors, marker="o", ms=3, capsize=2, label=name)
        if stated:
            axes.plot(list(stated), list(stated.values()), "kx", ms=8, label="the paper, price 10")
        axes.set(xlabel=x_label, ylabel="Users served")
        figure.legend(loc="outside right center")

    page.plot(title, draw)
    samples = [sample for curve in curves.values() for sample in curve.values()]
    results = [run.result for sample in samples for run in sample.runs]
    sizes = " or ".join(map(str, sorted({len(sample.runs) for sample in samples})))
    proved = sum(result.status == "optimal" for result in results)
    unproved = max(abs(result.bound - result.objective) for result in results)
    page.text(
        f"A point is the mean of {sizes} networks, with its standard error. {proved} of "
        f"{len(results)} designs are proved optimal, and none is more than {unproved:.1f} of "
        "profit from its bound."
    )
