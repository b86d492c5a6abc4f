"""`adaptation` decides the rewards on leases, and `dimensioning` advises on charges."""

import math
from collections import defaultdict
from dataclasses import dataclass

from overlane.model.catalog import Service
from overlane.planner.actions import Action, action
from overlane.planner.kinds import NoDataError, Problem, Result
from overlane.planner.snapshot import PathDemand, Snapshot
from overlane.policy.forecast import measured_error
from overlane.policy.pooling import MAX_WIDTH

REWARD_BAND = 1.25  # a reward within this factor of its present value is left, to keep it stable


@dataclass
class TrafficClass:
    """Sums one service's demand across the same leases. The models call this a stream."""

    service: Service
    leases: tuple[str, ...]
    mbps: float
    limit: float | None
    rate: float = 0.0  # in an hour
    erlangs: float = 0.0
    arrivals: int = 0
    refused: int = 0

    @property
    def name(self) -> str:
        return f"{self.service.name} {self.mbps:g} Mb/s over {', '.join(self.leases)}"

    @property
    def misses_limit(self) -> bool:
        allowed = self.arrivals * (1 if self.limit is None else self.limit)
        return self.refused > allowed + 2 * math.sqrt(allowed)

    def add(self, demand: PathDemand, hour_s: float) -> None:
        self.rate += max(demand.arrivals, 1) / demand.seconds * hour_s
        self.erlangs += demand.erlangs
        self.arrivals += demand.arrivals
        self.refused += demand.refused


class LeaseStudy:
    """Builds both problems for present demand. A lease is one link, in its busier direction."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._sized = {n: x for n, x in snapshot.leases.items() if x.capacity_mbps is not None}
        self.classes = self._group_demand()
        self._by_lease: dict[str, list[TrafficClass]] = defaultdict(list)
        for traffic in self.classes:
            for name in traffic.leases:
                self._by_lease[name].append(traffic)
        widths = [traffic.mbps for traffic in self.classes] or [1]
        common = math.gcd(*(round(mbps * 1e6) for mbps in widths)) / 1e6
        self._circuit_mbps = max(common, max(widths) / MAX_WIDTH)

    def problem(self, kind: str) -> Problem:
        if not self._sized:
            raise NoDataError("It needs a lease with a `capacity_mbps`.")
        if not self.classes:
            raise NoDataError("It needs lanes that take bandwidth on a lease; none has lately.")
        links = []
        for name in sorted(self._by_lease):
            lease, circuit_mbps = self._sized[name], self._circuit_mbps
            link: Problem = {"name": name, "cost": lease.cost_per_mbps_hour * circuit_mbps}
            if (step := lease.step_mbps / circuit_mbps) > 1 and math.isclose(step, round(step)):
                link["step"] = round(step)
            if kind == "adaptation":
                link["capacity"] = math.floor(lease.limit_mbps / circuit_mbps + 1e-9)
            links.append(link)
        goal = {"goal": "max-profit"} if kind == "dimensioning" else {}
        streams = list(map(self._as_stream, self.classes))
        return {"kind": kind, **goal, "links": links, "streams": streams}

    def advice(self, result: Result) -> list[str]:
        """From `dimensioning`: the charge above which capacity beyond the limits would pay."""
        least: dict[str, float] = {}
        for traffic in self.classes:
            if (charge := result["threshold_charge"].get(traffic.name)) is not None:
                least[traffic.service.name] = min(charge, least.get(traffic.service.name, math.inf))
        return [
            f"{name} charges {self._snapshot.services[name].charge or 0:g} a lane; from "
            f"{charge:.3g}, more capacity than its blocking limit needs would pay."
            for name, charge in least.items()
        ]

    def _group_demand(self) -> list[TrafficClass]:
        snapshot = self._snapshot
        loads: dict[tuple[str, bool], float] = defaultdict(float)
        for demand in snapshot.demands:
            for way, mbps in self._lease_usage(demand):
                loads[way] += demand.erlangs * mbps
        busier = {name: loads[name, True] >= loads[name, False] for name in self._sized}
        classes: dict[object, TrafficClass] = {}
        for demand in snapshot.demands:
            service, usage = snapshot.services[demand.service], self._lease_usage(demand)
            if widths := {n: mbps for (n, way), mbps in usage if busier[n] == way and mbps}:
                usual = service.max_blocking_or(snapshot.config.max_blocking)
                limit = None if service.for_profit_alone else usual
                new = TrafficClass(service, tuple(sorted(widths)), max(widths.values()), limit)
                classes.setdefault(new.name, new).add(demand, snapshot.config.hour_s)
        return sorted(classes.values(), key=lambda traffic: traffic.name)

    def _lease_usage(self, demand: PathDemand) -> list[tuple[tuple[str, bool], float]]:
        """The Mb/s that one lane takes, by lease and direction."""
        lane = self._snapshot.services[demand.service].lane
        return [
            taken
            for name, way in self._snapshot.leases_on(demand.path)
            if name in self._sized
            for taken in (((name, way), lane.request_mbps), ((name, not way), lane.reply_mbps))
        ]

    def _relative_error(self, name: str) -> float:
        return measured_error(sum(traffic.arrivals for traffic in self._by_lease.get(name, [])))

    def _as_stream(self, traffic: TrafficClass) -> Problem:
        """The rate is raised by its error, or a limit would be missed every other time."""
        circuits = max(1, round(traffic.mbps / self._circuit_mbps))
        erlangs = traffic.erlangs * traffic.mbps / (circuits * self._circuit_mbps)
        rate = traffic.rate * (1 + max(map(self._relative_error, traffic.leases)))
        return {
            "name": traffic.name,
            "rate": float(f"{rate:.5g}"),
            "holding": float(f"{erlangs / traffic.rate:.5g}"),
            "circuits": circuits,
            "charge": traffic.service.charge or 0,
            "routes": [list(traffic.leases)],
        } | ({} if traffic.limit is None else {"max_blocking": traffic.limit})

    def rewards(self, result: Result, with_sizes: bool) -> list[Action]:
        """They go with new sizes. By themselves they change only for a limit that is missed."""
        # `adaptation` assumes admission by price, which holds only for lanes with a charge.
        priced = all(traffic.service.charge for traffic in self.classes)
        if not (priced and (with_sizes or any(x.misses_limit for x in self.classes))):
            return []
        factors: dict[str, float] = defaultdict(float)
        for traffic in self.classes:
            name = traffic.service.name
            factor = result["rewards"][traffic.name] / (traffic.service.charge or 1)
            factors[name] = max(factors[name], float(f"{factor:.3g}"))
        found, gain = [], "blocking within its limit at the least cost"
        for name, factor in factors.items():
            change = factor / self._snapshot.rewards.get(name, 1) if factor else 1
            if not 1 / REWARD_BAND < change < REWARD_BAND:
                why = f"its blocking limit is met if admission counts its charge {factor:g} times"
                found.append(action("set-reward", why, gain, service=name, factor=factor))
        return found
