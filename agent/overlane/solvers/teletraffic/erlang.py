"""Erlang B and Kaufman-Roberts for many links at once.

`policy.erlang` has the scalar forms, for the agent, which loads no NumPy, and for the checkers.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import fft, special

from overlane.policy import erlang as scalar
from overlane.solvers.teletraffic.network import Array

_POINTS_AT_ONCE = 1 << 16  # in one batch of FFTs, which bounds its memory
_SCALAR_LOAD = 100  # erlangs; below it, a loop in Python is quicker than NumPy's overhead


def erlang_b(load: Array, circuits: Array) -> Array:
    """Erlang B for whole or fractional circuits, as a Poisson term over its cumulative sum."""
    load, circuits = np.broadcast_arrays(np.maximum(load, 1e-300), circuits)
    size = np.maximum(circuits, 1e-9)
    # log(n!) - n log n + n, by Stirling's series where the subtraction would lose digits.
    stirling = np.where(
        size > 500,
        0.5 * np.log(2 * np.pi * size) + (1 - 1 / (30 * size**2)) / (12 * size),
        special.gammaln(size + 1) - size * np.log(size) + size,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        term = np.exp(size * np.log(load / size) - (load - size) - stirling)
        below = special.gammaincc(size + 1, load)
        blocking = np.asarray(term / below)
    underflows = below < 1e-100
    if underflows.any():
        blocking[underflows] = _overloaded_erlang_b(load[underflows], size[underflows])
    return np.where(circuits > 0, np.minimum(blocking, 1.0), 1.0)


def link_blocking(load: float, circuits: int) -> float:
    """Erlang B for one link, precise enough at any load to subtract its values at two sizes."""
    if load < _SCALAR_LOAD:
        return scalar.erlang_b(load, circuits)
    # 1/B sums the chances of fewer busy circuits, and those far below the likeliest do not count.
    lowest = max(0, math.floor(min(load, circuits) - 10 * math.sqrt(load) - 10))
    with np.errstate(over="ignore"):
        return float(1 / (1 + np.cumprod(np.arange(circuits, lowest, -1) / load).sum()))


def _overloaded_erlang_b(load: Array, size: Array) -> Array:
    """Legendre's continued fraction, which converges fast where the Poisson sum underflows."""
    tail = np.zeros_like(load)
    for step in range(8, 0, -1):
        tail = step * (size + 1 - step) / (load - size + 2 * step + tail)
    return np.asarray((load - size + tail) / load)


def kaufman_roberts(
    loads: Array, widths: Array, capacity: Array, between_batches: Callable[[], None] = lambda: None
) -> Array:
    """The blocking of each width (a column of `loads`) on each link (a row).

    The recursion's weights are those of a compound Poisson variable, so an inverse FFT gives
    the ones near the capacity without visiting every circuit below it.
    """
    fits = widths <= capacity[:, None]
    loads = loads * fits
    widest = ((loads > 0) * widths).max(axis=1)
    tilt = _tilt(loads, widths, capacity)
    loads = loads * np.exp(tilt[:, None] * widths)
    mean, spread = loads @ widths, np.sqrt(loads @ widths**2)
    low = np.maximum(mean - 8 * spread, 0).astype(int)
    sizes = 2 ** np.ceil(np.log2(mean + 8 * spread + 9 * widest + 2 - low)).astype(int)
    blocking = np.empty(loads.shape)
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        at_once = max(1, _POINTS_AT_ONCE // size)
        for rows in np.split(alike, range(at_once, len(alike), at_once)):
            between_batches()
            top = np.minimum(capacity[rows], low[rows] + size - 1)
            weights = _occupancy_weights(loads[rows], widths, top, size)
            back = np.arange(size)
            weights[back > (top - low[rows])[:, None]] = 0
            tilted = np.flatnonzero(tilt[rows])
            weights[tilted] *= np.exp(tilt[rows[tilted], None] * back)
            fullest = weights[:, : widths.max()].cumsum(axis=1)[:, np.minimum(widths, size) - 1]
            blocking[rows] = fullest / weights.sum(axis=1, keepdims=True)
    return np.where(fits, np.clip(blocking, 0, 1), 1.0)


def _occupancy_weights(loads: Array, widths: Array, top: Array, size: int) -> Array:
    """The chances that `top`, `top` - 1, ... circuits would be busy were there no limit."""
    roots = _roots_of_unity(size)
    waves = roots[np.outer(widths, np.arange(size // 2 + 1)) % size] - 1
    kept = np.flatnonzero((loads @ waves.real).max(axis=0) > -40)  # the rest round to nothing
    spectrum = np.zeros((len(loads), size // 2 + 1), dtype=complex)
    spectrum[:, kept] = np.exp(loads @ waves[:, kept]) * roots[np.outer(-top, kept) % size]
    return np.asarray(fft.irfft(spectrum, size))


@cache  # sizes are powers of two
def _roots_of_unity(size: int) -> Array:
    return np.asarray(np.exp(2j * np.pi / size * np.arange(size)))


def _tilt(loads: Array, widths: Array, capacity: Array) -> Array:
    """Exponential tilting: moves an overloaded link's mean to its capacity, to keep precision."""
    tilt = np.zeros(len(loads))
    over = loads @ widths > capacity
    work, room, found = loads[over] * widths, capacity[over], tilt[over]
    for _ in range(50):  # Newton's method on a convex function
        tilted = work * np.exp(found[:, None] * widths)
        mean = tilted.sum(axis=1)
        if (mean <= room + 0.1 * np.sqrt(room)).all():
            break
        found -= np.log(mean / room) * mean / (tilted @ widths)
    tilt[over] = found
    return tilt
