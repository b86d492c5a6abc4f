"""The demand that a decision is made for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

from overlane.config import PlanConfig
from overlane.model.catalog import Service
from overlane.policy.arrays import Floats
from overlane.policy.pooling import Offer

LEAST_LIMIT = 1e-6  # stands for `max_blocking: 0`, which no capacity meets


def blocking_limit(service: Service, config: PlanConfig) -> float | None:
    if service.for_profit_alone:
        return None
    return max(service.max_blocking_or(config.max_blocking), LEAST_LIMIT)


@dataclass(eq=False)
class Stream:
    """One service's lanes at one ingress, in each of several scenarios that all streams share."""

    ingress: str
    service: Service
    erlangs: Floats  # the lanes that would be open on average, if none were refused
    probabilities: Floats
    holding_h: float
    limit: float | None  # the blocking to size for
    rise: float = 1.0  # nodes are woken for so much more, as they take time to start
    tolerance: float = 0.0  # the share by which it may seem to fall, and be only noise
    headroom: float = 0.0  # the share by which it may soon seem to rise, for which nodes stay awake
    moving: bool = False  # it is known to be changing, so even one lane less is no mere rounding

    @property
    def key(self) -> tuple[str, str]:
        return self.ingress, self.service.name

    @cached_property
    def mean(self) -> float:
        return float(self.erlangs @ self.probabilities)

    @property
    def rate_per_hour(self) -> float:
        return self.mean / self.holding_h

    @property
    def revenue_per_hour(self) -> float:
        return self.rate_per_hour * (self.service.charge or 0)

    def offer(self, width: float, in_series: int) -> Offer:
        """To one of so many pools in series, each of which gets a part of its limit and revenue."""
        limit = 1.0 if self.limit is None else self.limit / in_series
        return Offer(self.erlangs, width, limit, self.revenue_per_hour / in_series)


def mean_blocking(blocking: Mapping[Stream, float], streams: Collection[Stream]) -> float:
    """Of all their arrivals together."""
    arrivals = sum(stream.rate_per_hour for stream in streams)
    return sum(x.rate_per_hour * blocking.get(x, 1) for x in streams) / arrivals if arrivals else 0


def mean_by_load(values: Mapping[Stream, float]) -> float:
    load = sum(stream.mean for stream in values)
    return sum(stream.mean * value for stream, value in values.items()) / load if load else 0
