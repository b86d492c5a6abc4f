"""The blocking of a pool of capacity whose load is uncertain, and the size that it should have.

Each class of lanes has a load in each of several scenarios. Its blocking is the share of its
arrivals that are refused over all of them, so a busy scenario counts for more.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc, gammaln

from overlane.policy.arrays import Floats

MAX_WIDTH = 32  # units in the widest lane; sizes are whole numbers of units
TRIED_AT_ONCE = 16  # sizes, in each round of the search
NEGLIGIBLE = 1e-4  # of the revenue; where capacity is free, less is not worth another lane


class Offer(NamedTuple):
    """One class of lanes that is offered to a pool."""

    erlangs: Floats  # in each scenario
    width: float  # what one lane takes of the pool
    limit: float = 1.0  # the share that may be refused
    revenue: float = 0.0  # if none were refused


class Pool:
    """Erlang B for lanes of one width, and Lindberger's approximation for a mix."""

    def __init__(self, offers: Sequence[Offer], probabilities: Floats) -> None:
        erlangs = np.maximum([offer.erlangs for offer in offers], 1e-12)
        self._widths = np.array([offer.width for offer in offers])
        self._limits = np.array([offer.limit for offer in offers])
        self._revenues = np.array([offer.revenue for offer in offers])
        self._load = self._widths @ erlangs
        self._width = self._widths**2 @ erlangs / self._load  # of an equivalent lane (Hayward)
        arrivals = erlangs * probabilities
        self._weights = arrivals / arrivals.sum(axis=1, keepdims=True)
        self.widest = max(offer.width for offer in offers)
        common = math.gcd(*(round(offer.width / self.widest * 720_720) for offer in offers))
        self.unit = self.widest * max(common / 720_720, 1 / MAX_WIDTH)

    def blocking(self, sizes: Floats) -> Floats:
        """By class and size."""
        whole = np.floor(sizes[:, None] / self.unit + 1e-6) * self.unit
        circuits = np.maximum(0, (whole + self.unit) / self._width - 1)
        blocking = _erlang_b(self._load / self._width, circuits)[None]
        if self.unit < self.widest:
            slack = np.log(np.maximum(whole, self.unit) / self._load) + 1e-9
            relative = self._widths[:, None, None] / self._width
            factor = np.expm1(np.minimum(relative * slack, 200)) / np.expm1(slack)
            too_wide = self._widths[:, None, None] > whole + 1e-9
            blocking = np.where(too_wide, 1, np.minimum(1, blocking * factor))
        averaged: Floats = (blocking * self._weights[:, None]).sum(axis=2)
        return averaged

    def size(self, price: float = 0.0) -> float:
        """The least that meets every limit, and beyond which a unit earns less than `price`."""
        most = self._load + 8 * np.sqrt(self._load * self._width)
        low, high = 0, math.ceil((most.max() + 12 * self.widest) / self.unit)
        while low < high:  # the answer is from `low` to `high`
            tried = np.arange(low, high, -(-(high - low) // TRIED_AT_ONCE))
            first = int(np.append(self._is_enough(tried * self.unit, price), True).argmax())
            low = int(tried[first - 1]) + 1 if first else low
            high = int(tried[first]) if first < len(tried) else high
        return low * self.unit

    def _is_enough(self, sizes: Floats, price: float) -> NDArray[np.bool_]:
        blocking = self.blocking(sizes)
        enough = np.asarray((blocking <= self._limits[:, None]).all(axis=0))
        if revenue := self._revenues.sum():
            gain = self._revenues @ (blocking - self.blocking(sizes + self.widest))
            least = price * self.widest or NEGLIGIBLE * revenue
            enough &= gain <= least
        return enough


def _erlang_b(load: Floats, circuits: Floats) -> Floats:
    """For arrays, by the incomplete gamma function. Far into overload it is 1 - circuits/load."""
    below = gammaincc(circuits + 1, load)
    at = np.exp(circuits * np.log(load) - load - gammaln(circuits + 1))
    return np.where(below > 1e-200, at / np.maximum(below, 1e-200), 1 - circuits / load)
