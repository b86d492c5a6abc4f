"""Streams and their candidate paths as a `steering` problem, and its answer as their splits."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from typing import NamedTuple

from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.planner.decision.choices import Choices
from overlane.planner.decision.paths import Candidate, CandidatePaths
from overlane.planner.decision.pools import Split
from overlane.planner.decision.sizing import lanes_on_leases, lanes_on_nodes
from overlane.planner.decision.stream import Stream
from overlane.planner.kinds import NoDataError, Problem, Result
from overlane.planner.snapshot import Snapshot
from overlane.policy.selection import fits

PAYBACK_H = 6.0  # a change must pay within about one stretch of a day's rise or fall
MIN_CHANGE_COST = 0.005  # as a share, so that equal options are not swapped on noise
REFUSAL_FACTOR = 1000  # times the dearest way to serve a stream, so that none with a limit is left
LAST_RESORT_FACTOR = 30  # likewise, for a path that is taken only when the others are full
SMALL_INSTANCES = 0.15  # of a host; room for so much is set aside, which spares a binary for each
TIE_BREAK = 1e-4  # of the dearest node's cost, for paths that differ in nothing else
NO_SERVICE = "(any)"  # of a demand that needs only a path, and no instance at its end


class Reserve(NamedTuple):
    """A path to keep for lanes that no stream's forecast holds."""

    mbps: float
    is_owed: bool  # to open lanes; if not, it is only kept for a first lane that might come


class SteeringProblem:
    """Owns the problem, and which stream each of its demands is a part of."""

    def __init__(
        self,
        snapshot: Snapshot,
        streams: Sequence[Stream],
        paths: CandidatePaths,
        *,
        from_scratch: bool = False,
    ) -> None:
        """`from_scratch` ignores what is in place, and what it would cost to change."""
        self._snapshot = snapshot
        self._paths = paths
        self._from_scratch = from_scratch
        self._choices = Choices(snapshot, streams, paths)
        self.options = self._choices.options
        self.ingresses = {n for n, node in snapshot.nodes.items() if node.profile.role == "edge"}
        self.ingresses |= {x.ingress for x in streams} | {x.path[0] for x in snapshot.lanes}
        self._parts: list[tuple[Stream | Reserve, float, Sequence[Candidate]]] = []
        self._demands: list[Problem] = []
        self._tie_break = TIE_BREAK * max(map(snapshot.cost_per_hour, snapshot.nodes), default=0)
        self._on_leases = lanes_on_leases(self.options)
        self._on_nodes = lanes_on_nodes(self.options, snapshot.config.max_blocking)
        for stream, candidates in self.options.items():
            shares = [(1.0, None)] if from_scratch else self._choices.fixed_shares(stream)
            for share, fixed in shares:
                self._parts.append((stream, share, candidates))
                self._demands.append(self._demand(stream, share, fixed))
        self._add_reserves()
        self._add_repairs()
        self._replicas = self._least_hosts()
        self._fixed = self.ingresses | (set() if from_scratch else self._held())

    def as_file(self, keep_awake: Set[str] = frozenset(), headroom: float = 1.0) -> Problem:
        """With `headroom`, for so many times the demand."""
        snapshot = self._snapshot
        if not snapshot.services or not (self._demands or self._replicas):
            raise NoDataError("It needs a service that some server could host.")
        fixed = self._fixed | keep_awake
        names = sorted({x for *_, some in self._parts for c in some for x, _ in c.leases})
        demanded = {x.service.name: x.service for x in self.options}
        demands = self._demands if headroom == 1 else [_scaled(x, headroom) for x in self._demands]
        nodes = snapshot.in_state("awake", "standby") | self.ingresses
        aside = self._instances_aside()
        return {
            "kind": "steering",
            "nodes": [self._node(name, name in fixed, aside) for name in sorted(nodes)],
            "services": [{"name": NO_SERVICE}, *(_terms(x, not aside) for x in demanded.values())],
            "leases": list(map(self._lease, names)),
            "demands": demands,
            "replicas": self._replicas,
        }

    def splits(self, result: Result) -> tuple[dict[Stream, Split], list[tuple[Reserve, Candidate]]]:
        """Each stream's shares, and each reserve's path."""
        shares = {stream: defaultdict[Candidate, float](float) for stream in self.options}
        reserves = []
        for each in result["shares"]:
            stream, part, candidates = self._parts[each["demand"]]
            candidate = next(x for x in candidates if x.path == tuple(each["path"]))
            if isinstance(stream, Stream):
                shares[stream][candidate] += part * each["share"]
            else:
                reserves.append((stream, candidate))
        return {stream: list(split.items()) for stream, split in shares.items()}, reserves

    def _demand(self, stream: Stream, share: float, fixed: Candidate | None) -> Problem:
        service, mean, free = stream.service, share * stream.mean, self._on_nodes.get(stream, 0)
        leased, pool_mbps = self._on_leases.get(stream, (free, 0))
        in_use, change = self._choices.in_use(stream), self._change_cost(stream.holding_h)
        leased_mbps, dearest = service.lane.widest_mbps * share * leased, 0.0
        paths: list[Problem] = []
        for candidate in self.options[stream]:
            cost = candidate.metered_price * mean
            cost += leased_mbps * self._price_of_rounding(candidate, pool_mbps, service)
            nodes = [self._snapshot.nodes[name].profile.cost for name in candidate.path]
            by_use = sum(x.per_mbps_hour for x in nodes) * service.relay_need.in_mbps * mean
            running = cost + by_use + candidate.lease_price * leased_mbps
            dearest = max(dearest, running + sum(x.per_hour for x in nodes))
            if in_use and not self._from_scratch:
                cost += (1 - in_use.get(candidate.path, 0)) * (change * running + self._tie_break)
            lanes = share * stream.rise * (leased if candidate.leases else free)
            _, whole, exact = candidate.bottleneck  # a part of a lane is no room
            lanes *= exact / whole if whole < math.inf else 1
            paths.append({"nodes": candidate.path, "cost": cost, "lanes": lanes})
        for candidate, path in zip(self.options[stream], paths, strict=True):
            if fixed not in (None, candidate) or self._choices.has_failed(candidate):
                path["cost"] += LAST_RESORT_FACTOR * (dearest or 1)
        refusal_cost = share * stream.revenue_per_hour
        if stream.limit is not None:
            refusal_cost += REFUSAL_FACTOR * (dearest or 1) * max(1, service.priority)
        amounts = {"lanes": share * leased, "mean_lanes": mean, "refusal_cost": refusal_cost}
        return {"service": service.name, "ingress": stream.ingress, **amounts, "paths": paths}

    def _price_of_rounding(self, candidate: Candidate, mbps: float, service: Service) -> float:
        """Of the unused part of a step on its first lease, for each Mb/s of a pool so large."""
        if not (candidate.leases and mbps):
            return 0
        lease = self._snapshot.leases[candidate.leases[0][0]]
        unused = lease.covering(mbps) - lease.bound(mbps)
        if mbps > lease.step_mbps and not self._from_scratch:  # or each step would change the path
            unused = (lease.step_mbps - service.lane.widest_mbps) / 2
        return max(0.0, unused) * lease.cost_per_mbps_hour / mbps

    def _add_reserves(self) -> None:
        """An ingress that can reach a service now must still, though nobody asks for it."""
        snapshot, awake = self._snapshot, self._snapshot.in_state("awake")
        served = {x.key for x in self.options if x.limit is not None}
        widest = defaultdict[tuple[Candidate, ...], float](float)
        for ingress in sorted(self.ingresses):
            for name, service in snapshot.services.items():
                some = () if (ingress, name) in served else (*self._paths.of(ingress, service),)
                if any(awake.issuperset(x.path[1:]) for x in some):
                    widest[some] = max(widest[some], service.lane.widest_mbps)
        for some, mbps in widest.items():
            self._reserve(Reserve(mbps, is_owed=False), some)

    def _add_repairs(self) -> None:
        """Connections that have lost their way can only resume on another to the same host."""
        fixed = (x for x in self._snapshot.lanes if x.pinned or x.connected)
        for (name, path), lanes in Counter((x.service, x.path) for x in fixed).items():
            service = self._snapshot.services[name]
            if not self._paths.if_usable(path, service):
                some = [x for x in self._paths.of(path[0], service) if x.path[-1] == path[-1]]
                self._reserve(Reserve(lanes * service.lane.widest_mbps, is_owed=True), some)

    def _reserve(self, reserve: Reserve, some: Sequence[Candidate]) -> None:
        if some:
            paths = [{"nodes": x.path, "cost": x.lease_price * reserve.mbps} for x in some]
            where = {"service": NO_SERVICE, "ingress": some[0].path[0]}
            self._parts.append((reserve, 1.0, some))
            self._demands.append(where | {"lanes": 0, "paths": paths})

    def _least_hosts(self) -> list[Problem]:
        """No service loses its last host, or one that `min_instances` needs."""
        awake, least = self._snapshot.in_state("awake"), Counter[tuple[str, ...]]()
        for service in self._snapshot.services.values():
            hosts = tuple(self._paths.hosts(service))
            wanted = max(min(service.min_instances, len(hosts)), int(not awake.isdisjoint(hosts)))
            least[hosts] = max(least[hosts], wanted)
        return [{"of": hosts, "at_least": count} for hosts, count in least.items() if count]

    def _held(self) -> set[str]:
        """Nodes that will be paid for whatever is decided, as their lanes will not leave soon."""
        snapshot = self._snapshot
        held = {name for name, node in snapshot.nodes.items() if node.keep_awake}
        holding_h = {x.key: x.holding_h for x in self.options}
        unsteered = set()
        for lane in (x for x in snapshot.lanes if x.pinned or x.connected):
            key = lane.path[0], lane.service
            lasts_h = max(holding_h.get(key, 0), lane.age_s / snapshot.config.hour_s)
            if lasts_h > PAYBACK_H:
                held.add(lane.path[-1])
            elif lane.pinned and not snapshot.steers(*key):
                unsteered.add((lane.path[-1], lane.service))
        # No preference would empty these, so none is woken to replace them. A cheaper host that is
        # awake already stays so, and takes over when their lanes end.
        awake, cost = snapshot.in_state("awake"), snapshot.cost_per_hour
        for host, name in unsteered:
            others = awake.intersection(self._paths.hosts(snapshot.services[name]))
            if host in awake and all(cost(other) >= cost(host) for other in others):
                held.add(host)
        return held & awake

    def _change_cost(self, holding_h: float) -> float:
        """As a share of the new: the old is paid for too, until its lanes have gone."""
        config = self._snapshot.config
        overlap_h = holding_h + config.every_s / config.hour_s / 2
        return max(MIN_CHANGE_COST, min(config.min_gain, overlap_h / PAYBACK_H))

    def _instances_aside(self) -> dict[str, Resources]:
        """By host, one instance of each service that might come there. Empty if any is large."""
        aside = defaultdict[str, Resources](Resources)
        hosted = {(x.path[-1], s.service.name) for s, some in self.options.items() for x in some}
        for host, name in sorted(hosted):
            aside[host] = aside[host].plus(self._snapshot.services[name].instance_need)
        limits = (self._snapshot.nodes[host].limits.times(SMALL_INSTANCES) for host in aside)
        return aside if all(map(fits, aside.values(), limits)) else {}

    def _node(self, name: str, always_awake: bool, aside: dict[str, Resources]) -> Problem:
        node = self._snapshot.nodes[name]
        cost = node.profile.cost.per_hour
        if node.state == "standby" and not self._from_scratch:
            # Its stand-in sleeps only when its last lane has gone, which takes some holding times.
            longest_h = max((stream.holding_h for stream in self.options), default=0)
            cost *= 1 + self._change_cost(4 * longest_h)
            cost += self._tie_break or TIE_BREAK
        prices = {"cost": cost, "cost_per_mbps": node.profile.cost.per_mbps_hour}
        free = node.limits.minus(aside.get(name, Resources()))._asdict()
        limits = {key: limit for key, limit in free.items() if limit < math.inf}
        return {"name": name, **prices, "always_awake": always_awake, **limits}

    def _lease(self, name: str) -> Problem:
        lease = self._snapshot.leases[name]
        least, most = lease.min_mbps or 0, lease.max_mbps
        if most and len(widths := {x.service.lane.widest_mbps for x in self._on_leases}) == 1:
            most = max(least, math.floor(most / min(widths) + 1e-9) * min(widths))  # whole lanes
        bounds = {"min_mbps": least, "max_mbps": most}
        return {"between": name.split("/"), "cost_per_mbps": lease.cost_per_mbps_hour, **bounds}


def _terms(service: Service, with_instance: bool) -> Problem:
    """Further instances, where each holds only so many lanes, are a cost of those lanes."""
    lane = service.lane.model_dump(exclude_defaults=True, exclude={"limit_mbps"})
    instance = {"cpu": service.instance.cpu, "memory_mib": service.instance.memory_mib}
    if most := service.instance.max_lanes:
        lane |= {key: lane.get(key, 0) + amount / most for key, amount in instance.items()}
    return {"name": service.name, "lane": lane} | ({"instance": instance} if with_instance else {})


def _scaled(demand: Problem, factor: float) -> Problem:
    def scale(fields: Problem) -> Problem:
        amounts = fields.keys() & {"lanes", "mean_lanes", "refusal_cost", "cost"}
        return fields | {key: fields[key] * factor for key in amounts}

    return scale(demand) | {"paths": list(map(scale, demand["paths"]))}
