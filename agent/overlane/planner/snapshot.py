"""All that a plan is made from. The agent packs it, and the child process unpacks it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import dropwhile, pairwise
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from overlane.config import PlanConfig
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.base import compact
from overlane.model.catalog import Lease, Service, lease_name, on_standby
from overlane.model.records import Profile, Usage
from overlane.model.resources import Resources
from overlane.planner.demand import Interval, Totals
from overlane.planner.hours import Hour
from overlane.policy.routing import Graph, Link
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane_protocol import codec, revisions

HOURS_CACHED = 16_384  # unpacked, for a process that makes many plans: 75 ingresses' worth
MIN_AWAKE_PERIODS = 5  # after a node is woken, so that it does not flap

StreamKey = tuple[str, str]  # an ingress and a service


class NodeInfo(NamedTuple):
    """Holds what the planner knows of one member that is present, on standby or booting."""

    profile: Profile
    usage: Usage = Usage()
    state: str = "awake"  # or "standby", or "draining"
    keep_awake: bool = False  # it may never go on standby
    just_woken: bool = False  # nor may it for now

    @property
    def limits(self) -> Resources:
        return self.profile.capacity.limits


class OpenLane(NamedTuple):
    """Describes one lane, as its ingress reported it."""

    id: str
    service: str
    path: tuple[str, ...]
    max_path_ms: float | None = None
    pinned: bool = False  # to its host: it is one TCP connection, or in a room
    connected: bool = False  # it has a TCP connection or a UDP flow
    age_s: float = 0.0


class PathDemand(NamedTuple):
    """Holds the present demand for one service on one path."""

    ingress: str
    service: str
    path: tuple[str, ...]  # empty for lanes that were refused before they had one
    seconds: float
    arrivals: int
    refused: int
    erlangs: float  # the lanes that would be open on average, if none were refused

    @property
    def rate_per_s(self) -> float:
        return self.arrivals / self.seconds


@dataclass
class Snapshot:
    """Holds the overlay and its demand at one moment. Every problem is built from it alone."""

    config: PlanConfig
    nodes: dict[str, NodeInfo]
    graph: Graph
    services: dict[str, Service]
    leases: dict[str, Lease] = field(default_factory=dict)
    rewards: dict[str, float] = field(default_factory=dict)
    lanes: list[OpenLane] = field(default_factory=list)
    demands: list[PathDemand] = field(default_factory=list)
    preferences: dict[StreamKey, tuple[tuple[str, ...], ...]] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)  # catalog entries that could not be had lately
    in_rooms: set[StreamKey] = field(default_factory=set)
    waiting: dict[StreamKey, int] = field(default_factory=dict)  # lanes, for this very plan
    histories: dict[str, tuple[float, dict[int, bytes]]] = field(default_factory=dict)
    """By ingress: its clock in hours since 1970, and its packed hours."""
    hour: int = 0
    history_s: float = 0.0  # the longest history that has any demand
    complete: bool = True  # whether every present member answered

    def add_report(self, ingress: str, report: Mapping[str, Any]) -> None:
        """Takes in what `DemandHistory.report` sends, or what that of an older release does."""
        known = self.services
        lanes = (OpenLane(*fields[: len(OpenLane._fields)]) for fields in report["lanes"])
        self.lanes += [lane for lane in lanes if lane.service in known]
        for plain in report["steady"]:
            demands = demands_of(ingress, Interval.from_plain(plain))
            self.demands += [demand for demand in demands if demand.service in known]
        for name, paths in report.get("preferences", {}).items():
            self.preferences[ingress, name] = tuple(map(tuple, paths))
        self.in_rooms.update((ingress, name) for name in report.get("in_rooms", ()))
        self.waiting |= {(ingress, name): n for name, n in report.get("waiting", {}).items()}
        hours = list(dropwhile(lambda x: not unpack_hour(x[1]).counts, sorted(report["hours"])))
        self.history_s = max(self.history_s, sum(unpack_hour(x).seconds for _, x in hours))
        if hours and report["hour_s"] == self.config.hour_s:
            # Release 1.0 spreads its present hour evenly, however little of it has passed.
            self.histories[ingress] = report.get("now_h", hours[-1][0] + 1), dict(hours)

    @cached_property
    def past(self) -> dict[int, dict[StreamKey, float]]:
        """By hour of the last week, the erlangs of each stream."""
        past: dict[int, dict[StreamKey, float]] = {}
        for ingress, (_, hours) in self.histories.items():
            for number in (n for n in hours if n > self.hour - 7 * 24):
                hour, erlangs = unpack_hour(hours[number]), past.setdefault(number, {})
                for key, count in hour.counts.items():
                    for demand in demands_of(ingress, Interval(hour.seconds, {key: count})):
                        if demand.service in self.services:
                            erlangs[ingress, demand.service] = demand.erlangs
        return past

    def cost_per_hour(self, node: str) -> float:
        return self.nodes[node].profile.cost.per_hour

    def in_state(self, *states: str) -> set[str]:
        return {name for name, node in self.nodes.items() if node.state in states}

    def steers(self, ingress: str, service: str) -> bool:
        """Whether preferences decide where those lanes go. A shared host is chosen otherwise."""
        shared = (ingress, service) in self.in_rooms or self.services[service].max_instances == 1
        return self.nodes[ingress].profile.revision >= revisions.STEERING and not shared

    def lane_cost_per_hour(self, service: Service, path: Sequence[str]) -> float:
        """What is paid by use: at its host and relays, and on leases with no capacity."""
        nodes = (self.nodes[name] for name in path[1:] or path if name in self.nodes)
        cost = sum(node.profile.cost.per_mbps_hour for node in nodes) * service.relay_need.in_mbps
        leases = (self.leases[name] for name, _ in self.leases_on(path))
        price = sum(lease.cost_per_mbps_hour for lease in leases if lease.capacity_mbps is None)
        return cost + price * service.lane.widest_mbps

    def used_mbps(self, lease: str) -> float:
        owner, peer = lease.split("/")
        node = self.nodes.get(owner)
        return max(node.usage.leases.get(peer, (0.0, 0.0))) if node else 0.0

    def leases_on(self, path: Sequence[str]) -> list[tuple[str, bool]]:
        """Each lease's name, and whether requests cross it from the first end to the second."""
        hops = ((lease_name(ends), ends[0] < ends[1]) for ends in pairwise(path))
        return [hop for hop in hops if hop[0] in self.leases]


async def pack(
    config: PlanConfig,
    view: View,
    catalog: LiveCatalog,
    reports: dict[str, bytes],
    booting: Sequence[str] = (),
    failed: Sequence[str] = (),
) -> bytes:
    nodes, now = {}, time.time()
    # The tables are copied together, so that they agree with each other.
    graph = {name: dict(row) for name, row in view.graph.items()}
    services, leases = sorted(catalog.services.items()), sorted(catalog.leases.items())
    rewards = {name: reward.factor for name, reward in catalog.rewards.items()}
    present = {node.name: node for node in view.present()}
    standby = on_standby(catalog.nodes)
    away = map(view.nodes.get, (standby - present.keys()).union(booting))
    stopped = {node.name: node for node in away if node}
    for name, node in stopped.items():
        graph[name] = _stopped_links(view, node)
        for peer, link in graph[name].items():
            graph.setdefault(peer, {})[name] = link
    async for _, node in in_slices(sorted((present | stopped).items())):
        if node.profile:
            out_of_service = catalog.nodes.get(node.name)
            state = out_of_service.kind if out_of_service else "awake"
            awake_s = now - catalog.stamp_ms(f"node/{node.name}") / 1000
            # A hook may stop the machine, and this one has the rest of the plan to carry out.
            needed = node.name == view.name and config.hook is not None
            just_woken = awake_s < MIN_AWAKE_PERIODS * config.every_s or node.name in booting
            usage = compact(node.usage) if node.name in present else {}
            nodes[node.name] = compact(node.profile), usage, state, needed, just_woken
    fields = {
        "config": config.model_dump(exclude={"hook"}),
        "nodes": nodes,
        "graph": graph,
        "services": {name: compact(service) async for name, service in in_slices(services)},
        "leases": {name: compact(lease) async for name, lease in in_slices(leases)},
        "rewards": rewards,
        "failed": failed,
        "hour": int(now // config.hour_s),
        "complete": nodes.keys() - stopped.keys() <= reports.keys(),
    }
    return codec.pack((fields, reports))


@cache
def _adapter() -> TypeAdapter[Snapshot]:
    return TypeAdapter(Snapshot)


def unpack(packed: bytes) -> Snapshot:
    fields, reports = codec.unpack(packed)
    snapshot = _adapter().validate_python(fields)
    for ingress, report in sorted(reports.items()):
        if ingress in snapshot.nodes:
            snapshot.add_report(ingress, codec.unpack(report))
    return snapshot


def demands_of(ingress: str, interval: Interval) -> list[PathDemand]:
    """Of one service. A refused lane is taken to be as long as those that were admitted."""
    total, seconds = Totals(), max(interval.seconds, 1e-3)
    for count in interval.counts.values():
        total.add(count)
    if total.admitted:
        holding_s = total.held_s / total.admitted
    else:  # nothing says how long they are, so assume one erlang and learn from it
        holding_s = seconds / max(total.arrivals, 1)
    return [
        PathDemand(ingress, service, path, seconds, count.arrivals, refused, held_s / seconds)
        for (service, path), count in interval.counts.items()
        if (held_s := count.held_s + (refused := count.refused.total()) * holding_s) > 1e-9
    ]


@lru_cache(maxsize=HOURS_CACHED)
def unpack_hour(packed: bytes) -> Hour:
    return Hour.from_plain(codec.unpack(packed))


def _stopped_links(view: View, node: Node) -> dict[str, Link]:
    """As a stopped machine last measured them, so that a plan can wake it ahead of time."""
    measured = ((peer, link) for peer, link in node.links.items() if view.is_present(peer))
    return {peer: Link(link.rtt_ms, link.loss) for peer, link in measured if link}
