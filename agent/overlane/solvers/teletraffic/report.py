"""The plot of profit against capacity, which both kinds' reports show."""

import numpy as np

from overlane.solvers.kind import Figure, Plot, SolverRun, legend_label
from overlane.solvers.teletraffic.fixed_point import FixedPoint
from overlane.solvers.teletraffic.network import Array, Network

_LINKS_SHOWN = 6  # more curves would crowd the plot


def profit_against_capacity(network: Network, capacity: Array, run: SolverRun) -> list[Plot]:
    """Varies each of the costliest links, with the others as chosen."""
    model = FixedPoint(network)
    curves = []
    for link in np.argsort(-network.cost * capacity, kind="stable")[:_LINKS_SHOWN]:
        if run.over or not network.widths[link]:
            continue
        unit, chosen = network.unit[link], capacity[link]
        reach = 4 * unit + 2 * np.sqrt(chosen * max(network.widths[link]))
        changes = np.rint(np.linspace(-reach, reach, 21) / unit) * unit
        sizes = np.unique(np.maximum(chosen + changes, 0))
        tried = np.repeat(capacity[:, None], len(sizes), axis=1)
        tried[link] = sizes
        state = model.solve(tried, run)
        profit = network.revenue @ (1 - state.blocking) - network.cost @ tried
        allowed = network.violation(state.blocking) == 0
        if (known := state.converged).any():
            name = legend_label(network.links[link].name)
            curves.append((name, chosen, sizes[known], profit[known], allowed[known]))

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        for name, chosen, sizes, profit, allowed in curves:
            colour = axes.plot(sizes, profit, ":")[0].get_color()
            axes.plot(sizes, np.where(allowed, profit, np.nan), color=colour, label=name)
            axes.plot(sizes[sizes == chosen], profit[sizes == chosen], "o", color=colour)
        axes.set(xlabel="circuits on one link (dotted: over a blocking limit)", ylabel="profit")
        axes.legend()

    title = "Profit against capacity, with calls taking the first route that has room"
    return [Plot(title, draw)] if curves else []
