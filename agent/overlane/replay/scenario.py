"""A replay's input, once its files have been read."""

from dataclasses import dataclass
from typing import NamedTuple

from overlane.config import PlanConfig
from overlane.model.catalog import Lease, Service
from overlane.model.records import Profile
from overlane.policy.arrays import Floats
from overlane.policy.routing import Graph


class Trace(NamedTuple):
    """The demand for one service at one ingress."""

    ingress: str
    service: str
    holding_s: float  # the mean of an exponential distribution
    times_s: Floats  # rising, from the replay's start; one more than `arrivals`
    arrivals: Floats  # from each time to the next, after scaling


@dataclass(frozen=True)
class Scenario:
    """An overlay as it is at the start, with every node awake, and the demand that comes to it."""

    config: PlanConfig
    nodes: dict[str, Profile]  # every server may host every service whose labels it has
    graph: Graph
    services: dict[str, Service]
    leases: dict[str, Lease]  # by `lease_name`
    traces: list[Trace]  # an ingress and a service may have several, which add up
    warm_up_s: float = 0.0
    start_s: float = 0.0  # of the earliest row, since 1970; it only labels plots
    seed: int = 0  # the file's; `--seed` overrides it

    @property
    def duration_s(self) -> float:
        return max(float(trace.times_s[-1]) for trace in self.traces)
