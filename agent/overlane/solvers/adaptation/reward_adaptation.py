"""Reward adaptation (section 3.3): rewards rise above the charges until the limits are met."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from overlane.solvers.adaptation.capacity_adaptation import CapacityAdapter, PriceCurves
from overlane.solvers.adaptation.evaluator import Outcome
from overlane.solvers.teletraffic.fixed_point import FixedPoint, blocking_exponent
from overlane.solvers.teletraffic.network import Array, Network

_MAX_ROUNDS = 50  # a round about halves blocking, so these span any limit that can be met
_MAX_CAPACITY_STEPS = 60  # in each round, for steps that neither converge nor cycle
_REFINEMENTS = 6  # rounds after the rewards first suffice; each reruns the capacity adaptation
_DIFFERENTIAL = 0.2  # of the rewards, in equation 22
_LEAST_FACTOR = 1.05  # of a step up; a smaller one seldom moves a whole circuit
_MOST_FACTOR = 100  # of a step that follows steps to no effect; refinement undoes any excess


def base_rewards(network: Network) -> Array:
    """The charges. A free stream with a limit gets its cost instead, as zero cannot be scaled."""
    paid = network.charge[network.charge > 0]
    cost = network.least_cost / network.rate
    nominal = np.where(cost > 0, cost, min([*paid, *cost[cost > 0]], default=1.0))
    return np.where((network.charge == 0) & network.has_limit, nominal, network.charge)


def adapt_rewards(adapter: CapacityAdapter, today: Outcome) -> Iterator[tuple[Outcome, bool]]:
    """Figure 2's two loops. Yields each step, and whether capacities had converged there."""
    outcome, short, enough, refinements = today, None, None, 0
    for outcome in islice(adapter.first_steps(today), _MAX_CAPACITY_STEPS):
        yield outcome, False
    model, least = None, _LEAST_FACTOR
    for _ in range(_MAX_ROUNDS):
        factor = outcome.reward_factor
        for step in islice(adapter.steps(outcome), _MAX_CAPACITY_STEPS):
            yield (outcome := replace(step, reward_factor=factor)), False
        yield outcome, True
        stalled = short is not None and outcome.violation > 0.99 * short.violation
        least = min(least**2, _MOST_FACTOR) if stalled else _LEAST_FACTOR
        short, enough = (short, outcome) if outcome.violation == 0 else (outcome, enough)
        if short is None:
            return
        model = model or FixedPoint(adapter.evaluator.network)
        common, own = _newton_factors(model, outcome)
        if enough is None:
            common = max(common, least) if common > 1 else 1.0
            own = np.where(own > 1, np.maximum(own, least), 1.0)
            rewards, factor = outcome.rewards * np.maximum(own, common), factor * common
        else:
            apart = np.abs(enough.capacity - short.capacity) / model.network.unit
            if (refinements := refinements + 1) > _REFINEMENTS or apart.sum() <= 1:
                return
            share = _share_between(short.reward_factor, factor * common, enough.reward_factor)
            rewards = short.rewards ** (1 - share) * enough.rewards**share
            factor = short.reward_factor ** (1 - share) * enough.reward_factor**share
            outcome = short  # from above, links would keep the circuits that nearly pay
        again = adapter.evaluator(outcome.capacity, rewards, exact_only=adapter.exact)
        outcome = replace(again, reward_factor=factor)


def _share_between(low: float, newton: float, high: float) -> float:
    """Where Newton's step lies between two factors, or half way unless it is well inside them.

    Blocking jumps with each circuit, so it never equals its limit, and Newton's steps alone cycle.
    """
    share = np.log(newton / low) / np.log(high / low) if low < newton < high else 0
    return float(share) if 0.25 < share < 0.75 else 0.5


def _newton_factors(model: FixedPoint, outcome: Outcome) -> tuple[float, Array]:
    """Equation 15 as a factor on the rewards: for the network's limit, and for each stream's."""
    network, curves = model.network, PriceCurves.at(model.network, outcome)
    now, raised = (_blocking_at(model, curves, scale) for scale in (1, 1 + _DIFFERENTIAL))
    fall = (now - raised) / _DIFFERENTIAL  # equations 20 and 23
    overall = network.network_blocking(outcome.blocking), network.network_blocking(fall)  # and 17
    common = 1.0 if network.max_blocking is None else _newton(*overall, network.max_blocking)
    return float(common), _newton(outcome.blocking, fall, network.limit)


def _newton(blocking: Array | float, fall: Array | float, limit: Array | float) -> Array:
    # Independent links can put a stream's blocking far too low, and its slope with it. The floor
    # keeps a step under a factor of 5.
    return np.asarray(1 + (blocking - limit) / np.maximum(fall, np.maximum(blocking, 1e-15) / 4))


def _blocking_at(model: FixedPoint, curves: PriceCurves, scale: float) -> Array:
    """Equations 18, 19 and 22: each stream's blocking once links follow scaled rewards."""
    links = blocking_exponent(curves.blocking(curves.root(scale)))
    return model.stream_blocking(model.carried(links[model.network.class_link, None]))[:, 0]
