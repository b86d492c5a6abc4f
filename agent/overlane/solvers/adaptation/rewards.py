"""Reward adaptation: calls count for more than they pay, until the blocking limits are met."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from overlane.solvers.adaptation.capacities import Adapter, PriceCurves
from overlane.solvers.adaptation.judge import Outcome
from overlane.solvers.teletraffic.fixed_point import FixedPoint, barrier_of
from overlane.solvers.teletraffic.network import Array, Network

_ROUNDS = 30
_HALVINGS = 3
_STEPS_A_ROUND = 60
_NUDGE = 1.2


def base_rewards(network: Network) -> Array:
    """The charges. A free stream under a limit counts for its cost, as no factor lifts zero."""
    limited = (network.limit < 1) | (network.max_blocking is not None)
    nominal = np.where(network.least_cost > 0, network.least_cost / network.rate, 1.0)
    return np.where((network.charge == 0) & limited, nominal, network.charge)


def blocking_at(model: FixedPoint, curves: PriceCurves, factor: float) -> Array:
    """Equations 18, 19 and 22: each stream's blocking once links follow scaled rewards."""
    links = barrier_of(curves.blocking(curves.root(factor)))
    return model.stream_blocking(model.carried(links[model.network.port_link, None]))[:, 0]


def newton(blocking: Array, limit: Array, now: Array, nudged: Array) -> Array:
    """Equation 15, as the factor for a reward that overruns its limit, or 1.

    It works on logarithms, where blocking is nearly linear in the reward. `now` and `nudged`
    give the slope that equations 17, 20 and 23 spell out.
    """
    slope = np.log(np.maximum(now, 1e-15) / np.maximum(nudged, 1e-15)) / np.log(_NUDGE)
    factor = np.clip((blocking / limit) ** (1 / np.clip(slope, 0.7, 4)), 1.05, 10)
    return np.where(blocking > limit * (1 + 1e-12), factor, 1.0)


def adapt(adapter: Adapter, start: Outcome) -> Iterator[tuple[Outcome, bool]]:
    """Figure 2's two loops. Yields each step, and whether capacities had come to rest there."""
    network = adapter.judge.network
    model = FixedPoint(network)
    outcome, short, enough, halvings = start, None, None, 0
    for _ in range(_ROUNDS):
        factor = outcome.reward_factor
        for step in islice(adapter.steps(outcome), _STEPS_A_ROUND):
            yield (outcome := replace(step, reward_factor=factor)), False
        yield outcome, True
        if outcome.excess == 0:
            enough = outcome
        else:
            short = outcome
        if short is None or halvings == _HALVINGS:
            return
        if enough:  # Newton's step may have gone further than it had to
            halvings += 1
            rewards = np.sqrt(short.rewards * enough.rewards)
            factor = (short.reward_factor * enough.reward_factor) ** 0.5
        else:
            common, own = _raises(model, outcome)
            rewards, factor = outcome.rewards * np.maximum(own, common), factor * common
        again = adapter.judge(outcome.capacity, rewards, insist=adapter.exact)
        outcome = replace(again, reward_factor=factor)


def _raises(model: FixedPoint, outcome: Outcome) -> tuple[float, Array]:
    """The factor that the network's limit asks for, and those that the streams' own do."""
    network = model.network
    curves = PriceCurves(network, outcome)
    now, nudged = blocking_at(model, curves, 1), blocking_at(model, curves, _NUDGE)
    actual, *slope = (
        np.array(network.network_blocking(b)) for b in (outcome.blocking, now, nudged)
    )
    common = newton(actual, np.array(network.max_blocking or 1), *slope)
    return float(common), newton(outcome.blocking, network.limit, now, nudged)
