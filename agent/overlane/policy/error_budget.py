"""The blocking to size for, so that the refusals over time stay within a limit.

Forecasts and Erlang's formula are both only models. Whatever they miss shows as refusals, and what
was refused beyond the budget is made up for in the next hours: an integral controller.
"""

import math

from overlane.policy.arrays import Floats
from overlane.policy.forecast import Forecast

REPAY_H = 4.0  # a shorter time chases single bursts of refusals, and makes leases swing
STEADY_REPAY_H = 24.0  # the models are right for steady demand, so an excess is mostly chance
MAX_DEBT_H = 48.0  # of the budget, so that an old shortage is not paid for without end
HEAVY, OUTAGE_H = 5, 3  # so many times the limit for so long is an outage, which no margin cures
MAX_CREDIT_H = 1.4  # of the budget; spent within a day, that is less than the least reserve
# Times as fast as others, spiky demand spends its credit. Plans for surprises catch its spikes, so
# a margin that is sized for them leaves most of the budget unused.
SPIKY_SPENDING = 4
LEAST_SHARE = 0.1  # of the limit; each halving below it costs as much, and saves ever fewer lanes
MIN_RESERVE, MAX_RESERVE = 0.07, 0.25  # of the limit, which the aim leaves for chance


def blocking_target(
    limit: float, arrivals: Floats, refused: Floats, observed_h: float, found: Forecast
) -> float:
    """`arrivals` and `refused` are by the hour, oldest first."""
    per_hour = float(arrivals.sum()) / observed_h
    if per_hour <= 0:
        return limit
    reserve = 1.5 / math.sqrt(24 * per_hour * limit)  # refusals come in bursts
    aim = limit * (1 - min(max(reserve, MIN_RESERVE), MAX_RESERVE))
    budget, repay_h = aim * per_hour, STEADY_REPAY_H if found.steady else REPAY_H
    least, most, debt = -MAX_CREDIT_H * budget, MAX_DEBT_H * budget, 0.0
    heavy_h = 0
    for came, lost in zip(arrivals.tolist(), refused.tolist(), strict=True):
        heavy_h = heavy_h + 1 if lost > HEAVY * limit * came else 0
        debt = 0 if heavy_h >= OUTAGE_H else min(max(debt + lost - aim * came, least), most)
    credit = -debt / (repay_h * budget) * (SPIKY_SPENDING if found.spiky and debt < 0 else 1)
    target = max(aim * math.exp(credit), LEAST_SHARE * limit)
    return min(target, limit if found.steady else (1 + limit) / 2)
