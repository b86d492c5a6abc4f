"""The arrival rate to expect next, and how wrong that has been before.

A simple forecast is a *shape* (none, the same time on past days, or last week) scaled to the
*level* of the last minutes or hours. The forecast is the mix of these that would have done best on
the last two days, found by ridge regression, and its errors on those days give its uncertainty.
"""

import math
from typing import NamedTuple

import numpy as np

from overlane.policy.arrays import Floats, running_totals
from overlane.policy.steadiness import steady_rate

WINDOWS = np.array([1, 2, 4, 8, 24, 288])  # slots over which a level is measured: 5 min to a day
PRIOR = np.array([1, 1, 1, 0.5, 0.1, 0.05])  # their weights, until there are errors to judge by
RIDGE = 20.0  # slots' worth of belief in that prior
JUDGED_DAYS = 2  # more would fit the mix better, and follow a change of habit later
# The ages of the days in each shape, and whether it keeps to the half-hours at which meetings and
# matches begin, rather than being smooth.
SHAPES = (((1,), False), (range(1, 8), False), (range(1, 8), True), ((7,), True))
SHAPE_ARRIVALS = 600  # that a shape's value rests on, if it can: an error of 4%
MAX_SMOOTHING = 6  # slots to each side; more would flatten a rush hour
ERROR_HALF_LIFE = 12  # slots; errors come in runs, so the latest count for half of the margin
MIN_ERRORS = 6  # to judge by; with fewer, the error is taken to be `PRIOR_ERROR`
PRIOR_ERROR, MIN_ERROR = 0.1, 0.01
SPIKY_ERROR = 0.3  # of the forecast; days with holidays and storms stay well under it
FAMILIAR = 0.9  # the quantile of past forecasts up to which their errors scale with the rate
MAX_MEASURED_ERROR = 0.2  # so that an estimate from very few arrivals inflates nothing
BREAK_SIGMAS = 4.5  # a level this far from the forecast is a change, and not noise
# Errors are summed up as the means of these quantile ranges. Refusals come from the last few.
QUANTILES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 0.997, 1])
PROBABILITIES = np.diff(QUANTILES)
NORMAL = np.array([-1.755, -0.861, -0.256, 0.256, 0.764, 1.236, 1.656, 2.069, 2.5, 3.05])


class Series(NamedTuple):
    """Arrivals in equal slots from the start of an hour. The last is the present, unfinished."""

    arrivals: Floats
    seconds: Floats  # for which each slot was observed
    slot_s: float
    per_day: int  # slots


class Count(NamedTuple):
    """The arrivals since their rate last changed."""

    arrivals: float
    seconds: float
    surprising: bool = False  # their refusals have shown the last forecast to be too low
    most_added: float = math.inf  # to the rate on their account, as they may be a mere burst


class Forecast(NamedTuple):
    """Arrivals a second, over the slots that were asked for."""

    rate: float
    errors: Floats  # as shares of the rate, with `PROBABILITIES`
    rise: float  # by what factor it is expected to be higher soon after those slots, or 1
    steady: bool  # it has been the same for hours
    spiky: bool = False  # its forecasts are usually far off


def measured_error(arrivals: float) -> float:
    """The standard error of a load, as a share: both counts and holding times are random."""
    return min(MAX_MEASURED_ERROR, math.sqrt(2 / max(arrivals, 1)))


def forecast(series: Series, ahead: int, latest: Count | None = None) -> Forecast:
    """For `ahead` slots, from the present one."""
    now = len(series.arrivals) - 1
    first = max(1, now - JUDGED_DAYS * series.per_day)
    start = max(0, first - int(WINDOWS[-1]))
    shapes = _shapes(series, start, now + 2 * ahead)
    arrivals, seconds = series.arrivals[start:], series.seconds[start:]
    now, first = now - start, first - start
    levels = _levels(arrivals, seconds, shapes, first)
    coming = _sums_ahead(shapes, ahead) / ahead
    # Each column is a moment, and each row a simple forecast made then. The last column is now.
    simple = (levels * coming[:, None, first : now + 1]).reshape(-1, now + 1 - first)
    came, lasted = (_sums_ahead(x[first:now], ahead) for x in (arrivals, seconds))
    past = simple[:, : len(came)]
    weights, leverage = _mix(past * lasted, came)
    rates = np.clip(weights @ simple, 0.8 * simple.min(axis=0), 1.25 * simple.max(axis=0))

    # Each is judged by one of its slots, as the rate also varies within a long period.
    judged = first + np.arange(len(came)) + np.arange(len(came)) % ahead
    usual, lately, shape = _errors(arrivals[judged], rates[: len(came)] * seconds[judged], leverage)
    spread = math.sqrt((usual**2 + lately**2) / 2)
    present = simple[:, -1].reshape(len(shapes), -1)
    rate = float(rates[-1])
    for window in (2, 1, 0):
        level = min(max(rate, present[:, window].min()), present[:, window].max())
        rate = _unless_broken(rate, level, seconds[-1 - WINDOWS[window] :].sum(), usual)
    if latest and latest.seconds and (latest.surprising or latest.seconds < 2 * series.slot_s):
        # Past errors are between slots, and do not excuse a change within one.
        excused = usual if latest.seconds > 0.9 * series.slot_s else 0
        level = latest.arrivals / latest.seconds
        found = _unless_broken(rate, level, latest.seconds, excused)
        rate = min(max(found, latest.surprising * level), rate + latest.most_added)
    rise = (coming[1:, -1] / coming[1:, now]).mean() if len(shapes) > 1 else 1
    if (mean := steady_rate(arrivals[first:], seconds[first:], rate)) is not None:
        rate, spread = mean, min(usual, spread)  # the mix follows noise a little
    # Past errors were of past rates. A jump to a far higher one is not about to be repeated on it.
    judged_rates = np.sort(rates[: max(1, len(came))])
    familiar = min(1, judged_rates[int(FAMILIAR * len(judged_rates))] / rate) if rate else 1
    if latest and latest.surprising:  # the error has happened, and the rate includes it
        familiar = 0
    errors = familiar * spread * shape + (1 - familiar) * PRIOR_ERROR * NORMAL
    # Nor does a miss at a time when nearly nothing was expected lead far beyond all that was seen.
    highest = float(arrivals.max()) / series.slot_s
    errors = errors.clip(-1, max(highest / rate - 1 if rate else 0, PRIOR_ERROR * NORMAL[-1]))
    return Forecast(rate, errors, max(1.0, float(rise)), mean is not None, usual > SPIKY_ERROR)


def _shapes(series: Series, start: int, end: int) -> Floats:
    """Rates for those slots, in rows: flat, and then from past days, if there are any."""
    day, known, slots = series.per_day, len(series.arrivals), np.arange(start, end)
    totals = running_totals(series.arrivals), running_totals(series.seconds)
    mean = (totals[0][-1] + 1e-3) / totals[1][-1]
    rows = [np.full(end - start, mean)]
    for ages, by_the_clock in SHAPES:
        lags = np.array([age * day for age in ages if age * day < known - 1])[:, None]
        if not len(lags):
            continue
        if by_the_clock:
            low, width = slots - slots % (day // 48), day // 48
        else:
            reach = round(SHAPE_ARRIVALS / (2 * mean * series.slot_s * len(lags)))
            low, width = slots - min(reach, MAX_SMOOTHING), 2 * min(reach, MAX_SMOOTHING) + 1
        edges = np.arange(low[0], low[-1] + width + 1) - lags
        summed = (x.take(edges, mode="clip").sum(axis=0) for x in totals)
        arrivals, seconds = ((x[width:] - x[:-width])[low - low[0]] for x in summed)
        # Where little was seen, it is drawn toward the mean by the weight of one arrival.
        rows.append((arrivals + 1) / (seconds + 1 / mean))
    return np.array(rows)


def _levels(arrivals: Floats, seconds: Floats, shapes: Floats, first: int) -> Floats:
    """By shape, window and moment: arrivals over what the shape expected."""
    came = running_totals(arrivals)
    expected = running_totals(shapes[:, : len(seconds)] * seconds)
    ends = np.arange(first, len(arrivals))
    starts = np.maximum(0, ends - WINDOWS[:, None])
    ends[-1] += 1  # the present sees its own unfinished slot as well
    counts = came[ends] - came[starts]
    shaped = expected.take(ends, axis=1)[:, None] - expected.take(starts, axis=1)
    # A window in which nothing was observed takes the shape as it is.
    levels: Floats = (counts + 1e-6) / (shaped + 1e-6)
    return levels


def _sums_ahead(values: Floats, slots: int) -> Floats:
    """Of each run of so many values, along the last axis."""
    totals = running_totals(values)
    sums: Floats = totals[..., slots:] - totals[..., :-slots]
    return sums


def _mix(past: Floats, came: Floats) -> tuple[Floats, Floats]:
    """Weights that sum to 1, and how much each moment's fit owes to its own outcome."""
    prior = np.tile(PRIOR, len(past) // len(PRIOR))
    prior /= prior.sum()
    if not len(came):
        return prior, came
    mean = prior @ past
    scale = np.sqrt(mean + (PRIOR_ERROR * mean) ** 2 + 1)
    offsets, wanted = (past - mean) / scale, (came - mean) / scale
    ridge = RIDGE * (float(np.mean(wanted**2)) + 1e-6) * np.eye(len(past))
    influence = np.linalg.inv(offsets @ offsets.T + ridge) @ offsets
    change = influence @ wanted
    return prior * (1 - change.sum()) + change, (offsets * influence).sum(axis=0)


def _errors(came: Floats, expected: Floats, leverage: Floats) -> tuple[float, float, Floats]:
    """The rate's standard error as a share, in all and lately, and its errors in units of that.

    A count also varies about a known rate. Erlang's formula covers that, so it is taken out.
    """
    if (seen := expected + came > 1e-3).sum() < MIN_ERRORS:
        return PRIOR_ERROR, PRIOR_ERROR, NORMAL
    missed = ((came - expected) / np.maximum(1 - leverage, 0.5))[seen]  # as if it were not fitted
    size = np.maximum(expected[seen], 1)
    excess = missed**2 / size - 1
    usual = max(float(excess.sum() / size.sum()), MIN_ERROR**2)
    recency = np.exp2(np.arange(-len(size), 0) / ERROR_HALF_LIFE)
    lately = max(float(recency @ excess / (recency @ size)), 0)
    totals = running_totals(np.sort(missed / np.sqrt(size + usual * size**2))) / len(size)
    typical = np.diff(np.interp(QUANTILES * len(size), np.arange(len(totals)), totals))
    return math.sqrt(usual), math.sqrt(lately), typical / PROBABILITIES


def _unless_broken(rate: float, level: float, seconds: float, spread: float) -> float:
    """The mix has learnt from the past, so a level that it cannot explain overrules it."""
    # Anscombe's transform, which makes even a small Poisson count close to normal.
    off = 2 * abs(math.sqrt(level * seconds + 3 / 8) - math.sqrt(rate * seconds + 3 / 8))
    return float(level) if off > BREAK_SIGMAS * math.sqrt(1 + spread**2 * rate * seconds) else rate
