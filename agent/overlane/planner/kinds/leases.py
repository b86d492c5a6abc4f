"""`adaptation` and `dimensioning` decide the size of leases, and the rewards on them."""

import math
from collections import defaultdict
from dataclasses import dataclass

from overlane.config import PlanConfig
from overlane.model.catalog import Service
from overlane.planner.actions import Action, action
from overlane.planner.kinds import NoDataError, Problem, Result, is_solved
from overlane.planner.snapshot import PathDemand, Snapshot
from overlane.policy.erlang import erlang_b

MAX_WIDTH = 32  # circuits of the widest lane; more would round less, in a larger model
MAX_RISE = 1.4  # on projected demand, which bounds what a wrong trend costs
MAX_RELATIVE_ERROR = 0.2  # so that an estimate from very few arrivals does not inflate a lease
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

    def add(self, demand: PathDemand, growth: float, config: PlanConfig) -> None:
        """Rising demand is projected from the middle of its measurement to the plan after next."""
        hours = min(24, (demand.seconds / 2 + 2 * config.every_s) / config.hour_s)
        rise = min(MAX_RISE, growth**hours)
        self.rate += rise * max(demand.arrivals, 1) / demand.seconds * config.hour_s
        self.erlangs += rise * demand.erlangs
        self.arrivals += demand.arrivals
        self.refused += demand.refused


class LeaseSizing:
    """Builds both problems and their actions. A lease is one link, in its busier direction."""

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

    def actions(self, results: dict[str, Result]) -> list[Action]:
        """`adaptation` assumes admission by price, which holds only for lanes with a charge."""
        priced = all(traffic.service.charge for traffic in self.classes)
        kinds = ("adaptation", "dimensioning") if priced else ("dimensioning",)
        kind = next((kind for kind in kinds if is_solved(results.get(kind))), None)
        circuits = results[kind]["capacity"] if kind else {}
        wanted = {name: count * self._circuit_mbps for name, count in circuits.items()}
        # A lease that nothing crosses may just be new, unless there has been demand for a while.
        config, present = self._snapshot.config, self._snapshot.nodes.keys()
        if self._snapshot.history_s >= min(config.hour_s, 5 * config.every_s):
            up = {name for name, lease in self._sized.items() if present >= set(lease.between)}
            wanted |= dict.fromkeys(up - self._by_lease.keys(), 0)
        found = [x for name, mbps in sorted(wanted.items()) if (x := self._resize(name, mbps))]
        # Rewards go with sizes. By themselves they change only for a limit that is being missed.
        if kind == "adaptation" and (found or any(x.misses_limit for x in self.classes)):
            found += self._rewards(results[kind])
        return found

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

    def refusals_saved(self, sizes: dict[str, float]) -> float:
        """How many fewer lanes an hour would be refused with these Mb/s than were of late."""
        saved = 0.0
        for traffic in self.classes:
            if traffic.arrivals and sizes.keys() & set(traffic.leases):
                passes = math.prod(
                    1 - self._blocking(name, sizes.get(name, self._sized[name].limit_mbps))
                    for name in traffic.leases
                )
                saved += traffic.rate * (traffic.refused / traffic.arrivals - (1 - passes))
        return saved

    def _group_demand(self) -> list[TrafficClass]:
        snapshot = self._snapshot
        loads: dict[tuple[str, bool], float] = defaultdict(float)
        for demand in snapshot.demands:
            for way, mbps in self._lease_usage(demand):
                loads[way] += demand.erlangs * mbps
        busier = {name: loads[name, True] >= loads[name, False] for name in self._sized}
        growth = {name: snapshot.growth(name) for name in snapshot.services}
        classes: dict[object, TrafficClass] = {}
        for demand in snapshot.demands:
            service, usage = snapshot.services[demand.service], self._lease_usage(demand)
            if widths := {n: mbps for (n, way), mbps in usage if busier[n] == way and mbps}:
                limit = service.max_blocking
                if limit is None and not service.charge:
                    limit = snapshot.config.max_blocking
                new = TrafficClass(service, tuple(sorted(widths)), max(widths.values()), limit)
                classes.setdefault(new.name, new).add(demand, growth[service.name], snapshot.config)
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
        """The standard error of a lease's load, as a share: both counts and lengths are random."""
        arrivals = sum(traffic.arrivals for traffic in self._by_lease.get(name, []))
        return min(MAX_RELATIVE_ERROR, math.sqrt(2 / max(arrivals, 1)))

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

    def _blocking(self, name: str, capacity_mbps: float) -> float:
        """Erlang's formula, with lanes of mixed widths taken as lanes of one (Hayward)."""
        classes = self._by_lease.get(name, [])
        load_mbps = sum(x.erlangs * x.mbps for x in classes)
        if not load_mbps:
            return 0.0
        width = sum(x.erlangs * x.mbps**2 for x in classes) / load_mbps
        return erlang_b(load_mbps / width, math.floor(capacity_mbps / width + 1e-9))

    def _resize(self, name: str, wanted_mbps: float) -> Action | None:
        lease, classes = self._sized[name], self._by_lease.get(name, [])
        now_mbps, widest = lease.limit_mbps, max((x.mbps for x in classes), default=0)
        used_mbps = min(self._snapshot.used_mbps(name), now_mbps)
        least_mbps = max(wanted_mbps, widest, lease.step_mbps, used_mbps)
        to_mbps = round(math.ceil(least_mbps / lease.step_mbps - 1e-9) * lease.step_mbps, 9)
        to_mbps = lease.bound(to_mbps)
        before, after = self._blocking(name, now_mbps), self._blocking(name, to_mbps)
        limit = min((x.limit for x in classes if x.limit is not None), default=1)
        # Within this band a difference may be only the noise of measuring.
        band = self._snapshot.config.min_gain + self._relative_error(name)
        if to_mbps > now_mbps and before > limit:
            why = f"it would refuse {before:.1%} of lanes, and the limit is {100 * limit:g}%"
        elif classes and to_mbps > now_mbps * (1 + band):
            why = "more capacity serves its lanes' limits and charges better"
        elif to_mbps < (now_mbps - widest) * (1 - band) and lease.cost_per_mbps_hour:
            offered = sum(x.erlangs * x.mbps for x in classes)
            why = f"its lanes offer {offered:.3g} Mb/s, and the rest earns less than it costs"
        else:
            return None
        cost = (to_mbps - now_mbps) * lease.cost_per_mbps_hour
        revenue = sum(x.rate * (x.service.charge or 0) / len(x.leases) for x in classes)
        money = f"{'costs' if cost >= 0 else 'saves'} {abs(cost):.4g} an hour"
        gain = f"blocking {before:.1%} to {after:.1%}; {money}"
        sizes = {"between": name.split("/"), "from_mbps": now_mbps, "to_mbps": to_mbps}
        return action("resize-lease", why, gain, (before - after) * revenue - cost, **sizes)

    def _rewards(self, result: Result) -> list[Action]:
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
