"""What a result puts on each access, link and egress, and what that costs."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from overlane.solvers.design.problem import Design, DesignResult

FULL = 1 - 1e-6


@dataclass(frozen=True)
class Load:
    part: Literal["access", "link", "egress"]
    source: str | None  # none for an access: it comes from users
    target: str
    mbps: float
    capacity_mbps: float | None
    cost: float

    @property
    def full(self) -> bool:
        return self.capacity_mbps is not None and self.mbps >= self.capacity_mbps * FULL


def loads_of(problem: Design, result: DesignResult) -> list[Load]:
    """The heaviest first."""
    entering: defaultdict[str, float] = defaultdict(float)
    access_cost: defaultdict[str, float] = defaultdict(float)
    for user in problem.users:
        for home in result.assignment.get(user.name, ()):
            entering[home] += (mbps := sum(user.demand_mbps.values()))
            access_cost[home] += mbps * user.access[home]
    loads = [
        Load("access", None, site.name, mbps, site.access_mbps, access_cost[site.name])
        for site in problem.sites
        if (mbps := entering[site.name])
    ]
    carried: defaultdict[tuple[str, str], float] = defaultdict(float)
    for flow in result.flows:
        carried[flow.source, flow.target] += flow.mbps
    loads += [
        Load("link", link.source, link.target, mbps, link.capacity_mbps, mbps * link.cost)
        for link in problem.links
        if (mbps := carried.get((link.source, link.target), 0.0))
    ]
    egress = {destination.name: destination.egress for destination in problem.destinations}
    for out in result.egress:
        pipe = egress[out.destination][out.site]
        loads.append(
            Load(
                "egress",
                out.site,
                out.destination,
                out.mbps,
                pipe.capacity_mbps,
                out.mbps * pipe.cost,
            )
        )
    return sorted(loads, key=lambda load: -load.mbps)
