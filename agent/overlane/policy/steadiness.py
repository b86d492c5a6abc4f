"""Whether a rate of arrivals is steady: its counts differ no more than those of a Poisson process.

Taking a slope for steady demand makes leases lag behind it, and the reverse makes them restless.
"""

import math

import numpy as np

from overlane.policy.arrays import Floats, running_totals

HOUR = 12  # slots
LONG, SHORTER = 12 * HOUR, (6 * HOUR, 3 * HOUR)  # with less, any pause in a day would be steady
MIN_ARRIVALS = 4000  # in a shorter time; with fewer, a slope would not show
MAX_DEVIANCE = 20.5  # of six counts from their mean, which chance exceeds once in 1,000
MAX_TREND = 3.0  # in standard deviations; a slow rise shows here before it does in the deviance
TREND = np.array([-5, -3, -1, 1, 3, 5]) / math.sqrt(70)
LEEWAY = 0.03  # of the mean, beside noise; a forecast that is further off expects a change
CALM_LEEWAY = 4  # times as much where the past shows no shape, so the forecast fits only noise


def steady_rate(arrivals: Floats, seconds: Floats, expected: float) -> float | None:
    """The mean of the last hours, if they all had that rate and it is `expected` to last."""
    totals, known = (running_totals(arrivals), running_totals(seconds)), len(arrivals)

    def compare(slots: int, parts: int) -> tuple[float, float, Floats]:
        """The last slots' arrivals and seconds, and each part's standard deviations from even."""
        start = max(0, known - 1 - slots)
        edges = start + np.arange(parts + 1) * (known - start) // parts
        came, lasted = (x[edges[1:]] - x[edges[:-1]] for x in totals)
        count, length_s = float(came.sum()), max(float(lasted.sum()), 1e-9)
        even = lasted * count / length_s
        return count, length_s, (came - even) / np.sqrt(even + 1)

    calm, first_day = False, known < 24 * HOUR
    if known > LONG:
        *_, off = compare(known, hours := known // HOUR)
        calm = float(off @ off) < hours + 4 * math.sqrt(2 * hours)
    for slots in (LONG, *SHORTER):
        count, length_s, off = compare(slots, len(TREND))
        if slots < LONG and count < MIN_ARRIVALS:
            break
        is_level = calm or (off @ off < MAX_DEVIANCE and abs(off @ TREND) < MAX_TREND)
        leeway = LEEWAY * count + 2 * math.sqrt(len(TREND) * (count + 1))
        leeway *= CALM_LEEWAY if calm or first_day else 1
        if is_level and abs(expected * length_s - count) <= leeway:
            return count / length_s
    return None
