"""A replay's periods over time, beside those of the fixed plan and of hindsight."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from overlane.model.catalog import lease_name
from overlane.replay.result import Period, Provision, ReplayResult
from overlane.replay.scenario import Scenario
from overlane.solvers.kind import Figure, Floats, Plot, Table

MAX_POINTS = 400  # of a line, about one for every two pixels; periods are averaged to fit
MAX_BLOCKING_POINTS = 170  # fewer, as a share of a few arrivals is mostly noise
MAX_ROWS = 30  # of a chart by lease or by server; more could not be labelled
MAX_LABEL_LENGTH = 40

_LINES: dict[str, dict[str, Any]] = {
    "replayed": {"color": "#2563eb", "linewidth": 1.3, "zorder": 3},
    "fixed": {"color": "#ea7a1a", "linewidth": 1.2, "linestyle": "--"},
    "hindsight": {"color": "#12996b", "linewidth": 1.0},
}

Series = dict[str, Floats]  # by plan; a value for each period, or a row of them for each name


class Timeline:
    """Holds what each of the three plans paid for in each period, and draws it."""

    def __init__(self, scenario: Scenario, result: ReplayResult) -> None:
        config, self._scenario, self._result = scenario.config, scenario, result
        hours = scenario.duration_s / config.hour_s
        self._unit, self._unit_s = (
            ("days", 24 * config.hour_s) if hours > 72 else ("hours", config.hour_s)
        )
        starts_s = [period.start_s for period in result.periods]
        self._edges_s = np.array([*starts_s, starts_s[-1] + config.every_s])
        self._plans: dict[str, Sequence[Period | Provision]] = {
            "replayed": result.periods,
            "fixed": result.fixed.periods,
            "hindsight": result.hindsight.periods,
        }
        self._servers = [name for name, node in scenario.nodes.items() if node.role == "server"]
        self._leases = [" – ".join(lease.between) for lease in scenario.leases.values()]
        self._awake = self._series(lambda period: [name in period.awake for name in self._servers])
        self._mbps = self._series(self._sizes)

    def plots(self) -> Iterator[Plot]:
        config = self._scenario.config
        yield Plot("Demand", self._draw_demand)
        if self._leases:
            totals = {plan: np.nansum(rows, axis=0) for plan, rows in self._mbps.items()}
            unlimited = any(np.isnan(rows).any() for rows in self._mbps.values())
            title = "Leased capacity" + ", leaving out leases with no limit" * unlimited
            yield Plot(title, partial(self._draw_lines, totals, "Mb/s"))
            yield Plot("Each lease", partial(self._draw_rows, self._mbps, self._leases, "Mb/s"))
        counts = {plan: rows.sum(axis=0) for plan, rows in self._awake.items()}
        yield Plot("Servers awake", partial(self._draw_lines, counts, "servers"))
        yield Plot("Each server", partial(self._draw_rows, self._awake, self._servers, "awake"))
        costs = self._series(lambda period: period.cost * config.hour_s / config.every_s)
        yield Plot("Cost", partial(self._draw_lines, costs, "for an hour"))
        yield Plot("Blocking", self._draw_blocking)

    def tables(self) -> Iterator[Table]:
        counted = self._edges_s[1:] > self._scenario.warm_up_s
        for title, what, names, series, factor in (
            ("Mean capacity, in Mb/s", "lease", self._leases, self._mbps, 1),
            ("Time awake, in %", "server", self._servers, self._awake, 100),
        ):
            if names:
                means = np.array([rows[:, counted].mean(axis=1) for rows in series.values()]).T
                rows = [
                    [name, *(None if math.isnan(x) else round(factor * float(x), 1) for x in row)]
                    for name, row in zip(names, means, strict=True)
                ]
                yield Table(title, [what, *series], rows)

    def _series(self, of: Callable[[Period | Provision], object]) -> Series:
        plans = self._plans.items()
        return {plan: np.array([of(p) for p in periods], dtype=float).T for plan, periods in plans}

    def _sizes(self, period: Period | Provision) -> list[float | None]:
        """None, which becomes NaN, is no limit."""
        sizes = {lease_name(size.between): size.capacity_mbps for size in period.leases}
        return [sizes.get(key, 0.0) for key in self._scenario.leases]

    def _binned(self, values: Floats, points: int = MAX_POINTS) -> tuple[Floats, Floats]:
        """The means of runs of periods, and the runs' edges on the time axis."""
        count = values.shape[-1]
        edges = np.append(np.arange(0, count, math.ceil(count / points)), count)
        means = np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges)
        return means, self._edges_s[edges] / self._unit_s

    def _draw_demand(self, figure: Figure) -> None:
        axes = figure.subplots()
        erlangs = np.array([period.erlangs for period in self._result.periods])
        axes.stairs(*self._binned(erlangs), fill=True, color="#64748b", label="offered")
        self._finish(figure, axes, "erlangs")

    def _draw_lines(self, series: Series, unit: str, figure: Figure) -> None:
        axes = figure.subplots()
        for plan, values in series.items():
            axes.stairs(*self._binned(values), baseline=None, label=plan, **_LINES[plan])
        self._finish(figure, axes, unit)

    def _draw_blocking(self, figure: Figure) -> None:
        axes = figure.subplots()
        arrivals = np.array([period.arrivals for period in self._result.periods], dtype=float)
        offered, edges = self._binned(arrivals, MAX_BLOCKING_POINTS)
        for plan, shares in self._series(_blocking).items():
            refused = self._binned(shares * arrivals, MAX_BLOCKING_POINTS)[0]
            percent = 100 * refused / np.maximum(offered, 1e-9)
            axes.stairs(percent, edges, baseline=None, label=plan, **_LINES[plan])
        limits = {totals.max_blocking for totals in self._result.services.values()}
        if len(limits) == 1 and (limit := limits.pop()) is not None:
            axes.axhline(100 * limit, color="#d13b4b", linewidth=1, linestyle=":", label="limit")
        self._finish(figure, axes, "% of lanes refused")

    def _draw_rows(self, series: Series, names: list[str], unit: str, figure: Figure) -> None:
        """A row for each of the names that are used most, in a panel for each plan."""
        use = sum(np.nansum(rows, axis=1) for rows in series.values())
        shown = np.sort(np.argsort(-np.asarray(use), kind="stable")[:MAX_ROWS])
        labels = [_shortened(names[row]) for row in shown]
        binned = {plan: self._binned(series[plan][shown])[0] for plan in series}
        top = max(float(np.nan_to_num(rows).max()) for rows in binned.values()) or 1.0
        end = self._edges_s[-1] / self._unit_s
        figure.set_figheight(0.6 + len(binned) * (0.35 + 0.15 * len(shown)))
        panels = figure.subplots(len(binned), sharex=True)
        for axes, (plan, rows) in zip(panels, binned.items(), strict=True):
            image = axes.imshow(
                rows,
                cmap="Blues",
                vmin=0,
                vmax=top,
                aspect="auto",
                interpolation="none",
                extent=(0, end, len(shown) - 0.5, -0.5),
            )
            axes.set_yticks(range(len(shown)), labels, fontsize=7.5)
            most = f": the {len(shown)} most used of {len(names)}" * (len(shown) < len(names))
            axes.set_title(plan + most, loc="left", fontsize=9)
            axes.grid(visible=False)
            self._shade_warm_up(axes)
        panels[-1].set_xlabel(self._time_label())
        figure.colorbar(image, ax=panels, label=unit, fraction=0.02, pad=0.01, aspect=40)

    def _finish(self, figure: Figure, axes: Any, unit: str) -> None:
        self._shade_warm_up(axes)
        axes.set(xlim=(0, self._edges_s[-1] / self._unit_s), xlabel=self._time_label(), ylabel=unit)
        axes.set_ylim(0, 1.05 * axes.dataLim.ymax or 1)
        if unit == "servers":
            axes.yaxis.get_major_locator().set_params(integer=True)
        figure.set_figheight(2.8)
        figure.legend(loc="outside upper right", ncols=5)

    def _shade_warm_up(self, axes: Any) -> None:
        if end := self._scenario.warm_up_s / self._unit_s:
            axes.axvspan(0, end, color="#9aa4b2", alpha=0.25, linewidth=0, label="warm-up")

    def _time_label(self) -> str:
        if not self._scenario.start_s:
            return self._unit
        start = str(np.datetime64(int(self._scenario.start_s), "s"))
        return f"{self._unit} from {start.replace('T', ' ')[:-3]} UTC"


def _blocking(period: Period | Provision) -> float:
    if isinstance(period, Provision):
        return period.blocking
    return period.refused / max(period.arrivals, 1)


def _shortened(name: str) -> str:
    """Places' names often differ only at their ends, so the middle goes."""
    half = MAX_LABEL_LENGTH // 2
    return name if len(name) <= MAX_LABEL_LENGTH else f"{name[:half]}…{name[1 - half :]}"
