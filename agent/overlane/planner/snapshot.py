"""All that a plan is made from. The agent packs it, and the child process unpacks it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from pydantic import TypeAdapter

from overlane.config import PlanConfig
from overlane.mesh.view import View
from overlane.model.base import compact
from overlane.model.catalog import Lease, Service
from overlane.model.records import Profile, Usage
from overlane.planner.demand import Interval, Totals
from overlane.policy.routing import Graph
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane_protocol import codec

MIN_GROWTH = 1.15  # less is taken for noise
MIN_AWAKE_PERIODS = 5  # after a node is woken, so that it does not flap


class NodeInfo(NamedTuple):
    """Holds what the planner knows of one present member."""

    profile: Profile
    usage: Usage = Usage()
    state: str = "awake"  # or "standby", or "draining"
    keep_awake: bool = False  # it may not go on standby now


class OpenLane(NamedTuple):
    """Describes one lane, as its ingress reported it."""

    id: str
    service: str
    path: tuple[str, ...]
    max_path_ms: float | None = None
    pinned: bool = False  # to its host: it is one TCP connection, or in a room
    connected: bool = False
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
    past: dict[int, dict[tuple[str, str], float]] = field(default_factory=dict)
    """By hour, the erlangs of each ingress and service."""
    hour: int = 0
    history_s: float = 0.0  # the longest history that has any demand
    complete: bool = True  # whether every present member answered

    def cost_per_hour(self, node: str) -> float:
        return self.nodes[node].profile.cost.per_hour

    def in_state(self, *states: str) -> set[str]:
        return {name for name, node in self.nodes.items() if node.state in states}

    def growth(self, service: str) -> float:
        """By what factor a service's demand has risen in each of the last two hours, or 1."""
        if self.hour - 3 not in self.past:  # the first hour of a history is only a part of one
            return 1
        earlier = self.past.get(self.hour - 2, {})
        then = sum(erlangs for (_, name), erlangs in earlier.items() if name == service)
        now = sum(demand.erlangs for demand in self.demands if demand.service == service)
        return (now / then) ** (1 / 1.5) if 0 < MIN_GROWTH * then < now else 1

    def used_mbps(self, lease: str) -> float:
        owner, peer = lease.split("/")
        node = self.nodes.get(owner)
        return max(node.usage.leases.get(peer, (0.0, 0.0))) if node else 0.0

    def leases_on(self, path: Sequence[str]) -> list[tuple[str, bool]]:
        """Each lease's name, and whether requests cross it from the first end to the second."""
        hops = (("/".join(sorted(ends)), ends[0] < ends[1]) for ends in pairwise(path))
        return [hop for hop in hops if hop[0] in self.leases]


async def pack(
    config: PlanConfig, view: View, catalog: LiveCatalog, reports: dict[str, bytes]
) -> bytes:
    nodes, now = {}, time.time()
    # The tables are copied together, so that they agree with each other.
    graph = {name: dict(row) for name, row in view.graph.items()}
    services, leases = sorted(catalog.services.items()), sorted(catalog.leases.items())
    rewards = {name: reward.factor for name, reward in catalog.rewards.items()}
    async for node in in_slices(sorted(view.present(), key=lambda node: node.name)):
        if node.profile:
            out_of_service = catalog.nodes.get(node.name)
            state = (
                ("draining" if out_of_service.draining else "standby")
                if out_of_service
                else "awake"
            )
            awake_s = now - catalog.stamp_ms(f"node/{node.name}") / 1000
            # A hook may stop the machine, and this one has the rest of the plan to carry out.
            needed = node.name == view.name and config.hook is not None
            keep_awake = needed or awake_s < MIN_AWAKE_PERIODS * config.every_s
            nodes[node.name] = compact(node.profile), compact(node.usage), state, keep_awake
    fields = {
        "config": config.model_dump(exclude={"hook"}),
        "nodes": nodes,
        "graph": graph,
        "services": {name: compact(service) async for name, service in in_slices(services)},
        "leases": {name: compact(lease) async for name, lease in in_slices(leases)},
        "rewards": rewards,
        "hour": int(now // config.hour_s),
        "complete": nodes.keys() <= reports.keys(),
    }
    return codec.pack((fields, reports))


def unpack(packed: bytes) -> Snapshot:
    fields, reports = codec.unpack(packed)
    snapshot = TypeAdapter(Snapshot).validate_python(fields)
    for ingress, report in sorted(reports.items()):
        if ingress in snapshot.nodes:
            _add_report(snapshot, ingress, report)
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


def _add_report(snapshot: Snapshot, ingress: str, packed: bytes) -> None:
    report, known = codec.unpack(packed), snapshot.services
    lanes = (OpenLane(*fields[: len(OpenLane._fields)]) for fields in report["lanes"])
    snapshot.lanes += [lane for lane in lanes if lane.service in known]
    for plain in report["steady"]:
        demands = demands_of(ingress, Interval.from_plain(plain))
        snapshot.demands += [demand for demand in demands if demand.service in known]
    history_s = 0.0
    for number, hour in sorted(report["hours"]):
        interval = Interval.from_plain(codec.unpack(hour))
        history_s += interval.seconds if history_s or interval.counts else 0
        if history_s and report["hour_s"] == snapshot.config.hour_s:
            erlangs = snapshot.past.setdefault(number, {})
            for key, count in interval.counts.items():
                for demand in demands_of(ingress, Interval(interval.seconds, {key: count})):
                    if demand.service in known:
                        erlangs[ingress, demand.service] = demand.erlangs
    snapshot.history_s = max(snapshot.history_s, history_s)
