"""Means over seeds with their standard errors, as values, figures and tables."""

from math import nan, sqrt
from statistics import fmean, stdev

from tests.benchmarks.papers.page import UNKNOWN, Value


def mean(results, measure):
    """Of the results that have this measure. None if none has."""
    samples = measured(results, measure)
    return fmean(samples) if samples else None


def measured(results, measure):
    return [sample for sample in map(measure, results) if sample is not None]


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


def show(page, title, x_label, curves, panels, x_scale="linear"):
    """A figure with a panel for each of {y label: measure}, and its means as a table."""

    def draw(figure):
        every = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (y_label, measure) in zip(every, panels.items(), strict=True):
            for label, curve in curves.items():
                samples = [measured(results, measure) for results in curve.values()]
                means = [fmean(each) if each else nan for each in samples]
                errors = [*map(standard_error, samples)]
                axes.errorbar([*curve], means, errors, label=label, marker=".", capsize=2)
            axes.set(xlabel=x_label, ylabel=y_label, xscale=x_scale, ylim=(0, None))
        every[0].legend()

    page.plot(title, draw)
    xs = [*next(iter(curves.values()))]
    rows = [
        [f"{y_label}, {label}", *(_rounded(mean(curve[x], measure)) for x in xs)]
        for y_label, measure in panels.items()
        for label, curve in curves.items()
    ]
    page.table(f"{title.partition(':')[0]}: the means", [x_label, *map(str, xs)], rows)


def _rounded(number):
    return None if number is None else round(number, 2)
