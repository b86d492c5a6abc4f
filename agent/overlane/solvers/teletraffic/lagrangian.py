"""Capacities for a network of any size, from the dimensioning paper's optimality conditions.

Each blocking limit has a Lagrange multiplier, which grows while the limit is exceeded. Each link
then moves towards the capacity where its marginal value equals its cost (equations 7 and 8).
"""

import numpy as np
from scipy.sparse import csc_array, csr_array

from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.fixed_point import Equilibrium, FixedPoint
from overlane.solvers.teletraffic.network import Array
from overlane.solvers.ties import rounded

_ROUNDS = 40  # need only end near the limits, since `repair` and `trim` finish the work
_MAX_REPAIRS = 40  # steps grow by 1.6 a round after the fifth, so these span any capacity


def lagrangian_search(
    model: FixedPoint, cost: Array, revenue: Array, capacity: Array, upper: Array, run: SolverRun
) -> Array:
    """Returns capacities that are close to the blocking limits, on either side of them."""
    network = model.network
    limits, unit = network.limits, network.unit
    route_work = network.work[network.route_stream]
    scale = np.maximum(network.least_cost, cost.min() * network.work)
    first = (limits.sign() @ scale) / limits.sum(axis=1)
    multiplier, price = first, cost
    stride = np.maximum(np.sqrt(capacity / unit) / 2, 1)
    last_direction = np.zeros(len(cost))
    exponent = None
    for count in range(_ROUNDS):
        if run.over:
            break
        state = model.solve(capacity, run, exponent, rounds=2)
        exponent = state.exponent
        overrun = np.clip(limits @ state.blocking[:, 0], 0.3, 3)
        multiplier = np.maximum(multiplier * overrun ** (0.7 - 0.5 * count / _ROUNDS), first * 1e-4)
        value = (revenue + limits.T @ multiplier)[network.route_stream]
        # A call is worth its stream's value, less the price of the other links that it takes.
        net_value = value - route_work * (network.route_links @ price)
        marginal_value = net_value @ model.jacobian(state)
        marginal_value += price[network.class_link] * network.class_width * state.offered[:, 0]
        step = np.rint(stride).astype(int) * unit
        tried = np.stack([np.maximum(capacity - step, 0), np.minimum(capacity + step, upper)], 1)
        change = admission_change(model, state, tried) * marginal_value[:, None]
        lost, won = (np.bincount(network.class_link, column, len(cost)) for column in change.T)
        down, up = lost - cost * (tried[:, 0] - capacity), won - cost * (tried[:, 1] - capacity)
        direction = np.where(np.maximum(down, up) <= 0, 0, np.where(up > down, 1, -1))
        # A link that cannot grow is priced at what a circuit there earns, if that is more.
        scarce = np.where((capacity == upper) & (upper > 0), np.maximum(-lost / step, cost), cost)
        price = (price + scarce) / 2
        capacity = np.choose(direction + 1, [tried[:, 0], capacity, tried[:, 1]])
        stride = np.maximum(stride * np.where(direction * last_direction > 0, 1.5, 0.6), 1)
        last_direction = direction
    return capacity


def admission_change(model: FixedPoint, state: Equilibrium, capacities: Array) -> Array:
    """How much more each link class would admit at each column of capacities, at fixed loads."""
    offered = np.repeat(state.offered, capacities.shape[1], axis=1)
    return np.asarray(-np.expm1(-state.exponent) - model.class_blocking(offered, capacities))


def blocking_decrease(model: FixedPoint, state: Equilibrium, capacity: Array) -> csr_array:
    """The fall in each stream's blocking (a row) if one link alone (a column) took `capacity`."""
    network = model.network
    change = admission_change(model, state, capacity[:, None])[:, 0]
    entries = (np.arange(len(change)), network.class_link)
    by_link = csr_array((change, entries), shape=(len(change), len(capacity)))
    return csr_array(network.stream_routes @ model.jacobian(state) @ by_link)


def repair(
    model: FixedPoint,
    cost: Array,
    capacity: Array,
    upper: Array,
    run: SolverRun,
    near: Equilibrium | None,
) -> tuple[Array, Equilibrium]:
    """Grows the links that do most, for their cost, for each limit that is exceeded.

    Given an equilibrium `near`, it iterates from there to a loose tolerance, which is quicker.
    """
    network = model.network

    def solve(before: Equilibrium | None) -> Equilibrium:
        if near is None or before is None:
            return model.solve(capacity, run)
        tolerance = 1e-3 * min(network.limit.min(initial=1), network.max_blocking or 1, 0.1)
        return model.solve(capacity, run, before.exponent, tolerance=max(tolerance, 1e-9))

    state = solve(near)
    for count in range(_MAX_REPAIRS):
        overrun = network.limits @ state.blocking[:, 0] - 1
        if run.over or not (overrun > 1e-12).any():
            break
        grown = np.minimum(capacity + network.unit * int(1.6 ** max(0, count - 5)), upper)
        effects = csr_array(network.limits @ blocking_decrease(model, state, grown))
        chosen = np.zeros(len(cost), dtype=bool)
        for row in np.flatnonzero(overrun > 1e-12):
            if run.over:
                return capacity, state
            span = slice(effects.indptr[row], effects.indptr[row + 1])
            links, effect = effects.indices[span], effects.data[span]
            needed = overrun[row] - effect[chosen[links]].sum()
            order = np.lexsort((links, rounded(-effect / (cost * network.unit)[links])))
            order = order[(effect[order] > 0) & ~chosen[links[order]]]
            if needed > 0:
                enough = 1 + np.searchsorted(effect[order].cumsum(), needed)
                chosen[links[order[: min(enough, 1 + len(order) // 3)]]] = True
        if chosen.any():
            capacity = np.where(chosen, grown, capacity)
            state = solve(state)
    return capacity, state


def trim(
    model: FixedPoint, cost: Array, revenue: Array, capacity: Array, state: Equilibrium, kept: Array
) -> Array:
    """Takes a unit off each link that the limits seem able to spare, but for those `kept`."""
    network = model.network
    lower = np.where(kept, capacity, np.maximum(capacity - network.unit, 0))
    fall = blocking_decrease(model, state, lower)
    saving = cost * (capacity - lower) + revenue @ fall
    effects = csc_array(network.limits @ fall)
    slack = 1 - network.limits @ state.blocking[:, 0]
    capacity = capacity.copy()
    for link in np.argsort(rounded(-saving), kind="stable")[: np.count_nonzero(saving > 0)]:
        span = slice(effects.indptr[link], effects.indptr[link + 1])
        rows, effect = effects.indices[span], effects.data[span]
        if (slack[rows] + effect >= 0).all():
            slack[rows] += effect
            capacity[link] = lower[link]
    return capacity
