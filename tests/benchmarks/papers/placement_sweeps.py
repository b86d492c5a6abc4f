"""Runs the placement paper's experiments, and draws their means."""

from dataclasses import dataclass, field
from math import sqrt
from statistics import fmean, stdev

from overlane.solvers import solve
from tests.benchmarks.papers.page import UNKNOWN, Value
from tests.benchmarks.papers.placement_cases import changed, instance

TIME_LIMIT_S = 10  # for each solve; the page counts the answers of the ILP that it cuts short


@dataclass(frozen=True)
class Variant:
    """A method with the keys that it sets in each problem. One curve of a figure."""

    method: str
    keys: dict = field(default_factory=dict)

    def solve(self, problem):
        """Only section 7.6 routes."""
        return solve(changed(problem, **{"routing": False} | self.keys), self.method, TIME_LIMIT_S)


def over_problems(variants, sizes, seeds, **options):
    """{label: {x: a result for each seed}}. `sizes` gives the generator's options for each x."""
    curves = {label: {x: [] for x in sizes} for label in variants}
    for x, size in sizes.items():
        for seed in range(seeds):
            problem = instance(seed, **size, **options)
            for label, variant in variants.items():
                curves[label][x].append(variant.solve(problem))
    return curves


def by_load(loads):
    return {requests: {"requests": requests} for requests in loads}


def over_key(method, key, values, loads, seeds, **options):
    """As `over_problems`, with a curve for each load and the values of a key as x."""
    variants = {value: Variant(method, {key: value}) for value in values}
    runs = over_problems(variants, by_load(loads), seeds, **options)
    return {f"{n} requests": {value: runs[value][n] for value in values} for n in loads}


def mean(results, measure):
    return fmean(map(measure, results))


def standard_error(samples):
    return stdev(samples) / sqrt(len(samples)) if len(samples) > 1 else 0


def ratio_percent(parts, wholes):
    """The ratio of two sums of paired samples, and its standard error by the delta method."""
    ratio = sum(parts) / sum(wholes)
    residuals = [part - ratio * whole for part, whole in zip(parts, wholes, strict=True)]
    return 100 * ratio, 100 * standard_error(residuals) / fmean(wholes)


def gain_percent(results, baselines, measure):
    ratio, error = ratio_percent([*map(measure, results)], [*map(measure, baselines)])
    return ratio - 100, error


def sampled(case, paper, ours, error):
    """A value whose difference is put down to chance only if chance is enough to explain it."""
    chance = "Sampling: the difference is within two of our standard errors."
    return Value(case, paper, ours, error, chance if abs(ours - paper) <= 2 * error else UNKNOWN)


def show(page, title, x_label, curves, panels):
    """A figure with a panel for each of {y label: measure}, and its means as a table."""

    def draw(figure):
        every = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (y_label, measure) in zip(every, panels.items(), strict=True):
            for label, curve in curves.items():
                samples = [[*map(measure, results)] for results in curve.values()]
                means, errors = [*map(fmean, samples)], [*map(standard_error, samples)]
                axes.errorbar([*curve], means, errors, label=label, marker=".", capsize=2)
            axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, None))
        every[0].legend()

    page.plot(title, draw)
    xs = [*next(iter(curves.values()))]
    rows = [
        [f"{y_label}, {label}", *(round(mean(curve[x], measure), 2) for x in xs)]
        for y_label, measure in panels.items()
        for label, curve in curves.items()
    ]
    page.table(f"{title.partition(':')[0]}: the means", [x_label, *map(str, xs)], rows)


def count_proofs(page, curves):
    results = [result for curve in curves for each in curve.values() for result in each]
    proved = sum(result.status == "optimal" for result in results)
    page.text(f"The ILP proved {proved} of these {len(results)} optima within {TIME_LIMIT_S} s.")
