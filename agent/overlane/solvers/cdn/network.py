"""A problem as arrays, which is what every method works on."""

import math
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from overlane.solvers.cdn.problem import Cdn
from overlane.solvers.kind import Floats, Indices, Mask, or_infinity

RTT_ROUNDING = 1e-12  # relative: the mean of two directions may miss a limit that it equals


@dataclass(frozen=True)
class Network:
    """Holds the problem by index, physical sites first. A period is one slot of a scenario."""

    install_cost: Floats  # [physical]
    price: Floats  # [virtual]
    capacity_mbps: Floats  # [site]; may be infinite
    near: Mask  # [site, consumer]
    demand_mbps: Floats  # [scenario, slot, consumer]
    probability: Floats  # [scenario]
    service_level: float

    @classmethod
    def of(cls, problem: Cdn) -> "Network":
        sites, consumers = problem.sites, problem.consumers
        demand_mbps = np.zeros((len(problem.scenarios), problem.slots, len(consumers)))
        column = {name: index for index, name in enumerate(consumers)}
        for table, scenario in zip(demand_mbps, problem.scenarios, strict=True):
            for name, series in scenario.demand_mbps.items():
                table[:, column[name]] = series
        return cls(
            install_cost=np.array([site.cost for site in problem.physical], float),
            price=np.array([site.cost_per_mbps for site in problem.virtual], float),
            capacity_mbps=np.array([or_infinity(site.capacity_mbps) for site in sites]),
            near=_near(problem, column),
            demand_mbps=demand_mbps,
            probability=np.array([scenario.probability for scenario in problem.scenarios]),
            service_level=problem.service_level,
        )

    @property
    def physical(self) -> int:
        return len(self.install_cost)

    @property
    def slots(self) -> int:
        return int(self.demand_mbps.shape[1])

    @property
    def period_demand_mbps(self) -> Floats:
        """[period, consumer]"""
        scenarios, slots, consumers = self.demand_mbps.shape
        return self.demand_mbps.reshape(scenarios * slots, consumers)

    @property
    def weight(self) -> Floats:
        """[period]: the probability of its scenario."""
        return np.repeat(self.probability, self.slots)

    @property
    def scenario(self) -> Indices:
        """[period]"""
        return np.repeat(np.arange(len(self.probability)), self.slots)

    @property
    def tier(self) -> NDArray[np.int64]:
        """[site]: 0 if physical, 1 at the lowest virtual price, 2 at the next, and so on."""
        ranks = np.unique(self.price, return_inverse=True)[1]
        return np.append(np.zeros(self.physical, np.int64), ranks + 1)

    def merged(self) -> "Network":
        """Consumers with the same near sites, as one. No plan's cost changes."""
        group_of: dict[bytes, int] = {}
        group = [group_of.setdefault(sites.tobytes(), len(group_of)) for sites in self.near.T]
        order = np.argsort(group, kind="stable")
        starts = np.unique(np.take(group, order), return_index=True)[1]
        near = self.near[:, order[starts]]
        demand_mbps = np.add.reduceat(self.demand_mbps[..., order], starts, axis=2)
        return replace(self, near=near, demand_mbps=demand_mbps)

    def without_virtual(self) -> "Network":
        capacity_mbps, near = self.capacity_mbps[: self.physical], self.near[: self.physical]
        return replace(self, price=np.empty(0), capacity_mbps=capacity_mbps, near=near)

    def at_mean_demand(self) -> "Network":
        mean_mbps = np.tensordot(self.probability, self.demand_mbps, 1)
        return replace(self, demand_mbps=mean_mbps[None], probability=np.ones(1))


def _near(problem: Cdn, column: dict[str, int]) -> Mask:
    """[site, consumer]. A site is near its own place, and a missing pair is far."""
    near = np.ones((len(problem.sites), len(column)), bool)
    if problem.max_rtt_ms is not None:
        for row, site in zip(near, problem.sites, strict=True):
            rtt_ms = map(problem.latency.rtt_ms.get(site.place, {}).get, column, repeat(math.inf))
            row[:] = np.fromiter(rtt_ms, float) <= problem.max_rtt_ms * (1 + RTT_ROUNDING)
            if site.place in column:
                row[column[site.place]] = True
    return near
