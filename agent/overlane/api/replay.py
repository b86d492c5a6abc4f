"""The route that gives the overlay and its demand history, as a replay needs them."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from pydantic_core import to_json
from typing_extensions import TypedDict

from overlane.api.bodies import long_answer
from overlane.api.routes import route
from overlane.config import PlanConfig
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.base import compact
from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.planner.demand import Totals
from overlane.planner.hours import SLOTS, Hour
from overlane.policy.routing import Link
from overlane.policy.selection import missing_labels, why_not_host
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls, codec

MIN_RTT_MS = 0.001  # in a latency file, 0 means that there is no link
NO_HISTORY = "No replay: the overlay has no history of lanes yet."

_NODE_KEYS = ("role", "labels", "capacity", "cost")

Plain = dict[str, Any]


class RecordedDemand(TypedDict):
    """The arrivals of one service at one ingress, in steps from `start_s` since 1970."""

    service: str
    ingress: str
    holding_s: float
    start_s: float
    step_s: float
    arrivals: list[float]


class ReplayAnswer(TypedDict):
    """The keys of a replay file, which `overlane schema replay` describes, and what is left out."""

    latency: dict[str, dict[str, float]]
    nodes: list[Plain]
    services: list[Plain]
    leases: list[Plain]
    demand: list[RecordedDemand]
    plan: Plain
    warnings: list[str]


class _History:
    """Gathers the ingresses' reports into arrivals by slot, and each service's totals."""

    def __init__(self) -> None:
        self.totals = defaultdict[str, Totals](Totals)
        self.arrivals = defaultdict[tuple[str, str], dict[int, list[float]]](dict)  # by hour
        self._last_slot: dict[str, int] = {}  # that each ingress observed, counted from 1970

    def add(self, ingress: str, number: int, hour: Hour) -> None:
        for (service, _), count in hour.counts.items():
            self.totals[service].add(count)
        for service, counts in hour.arrivals.items():
            if any(counts := [round(count, 4) for count in counts]):
                self.arrivals[ingress, service][number] = counts
        observed = [number * SLOTS + slot for slot, seconds in enumerate(hour.slot_s) if seconds]
        self._last_slot[ingress] = max([self._last_slot.get(ingress, 0), *observed])

    def demand(self, ingress: str, service: str, hour_s: float) -> RecordedDemand:
        """From its first arrival on. Nothing arrives while an agent is not running."""
        hours, totals = self.arrivals[ingress, service], self.totals[service]
        first = min(hours)
        numbers = range(first, max(self._last_slot[ingress] // SLOTS, *hours) + 1)
        counts = [count for number in numbers for count in hours.get(number, [0.0] * SLOTS)]
        used = [slot for slot, count in enumerate(counts) if count]
        end = max(self._last_slot[ingress] - first * SLOTS, used[-1]) + 1
        return {
            "service": service,
            "ingress": ingress,
            "holding_s": float(f"{totals.held_s / totals.admitted:.4g}"),
            "start_s": (first + used[0] / SLOTS) * hour_s,
            "step_s": hour_s / SLOTS,
            "arrivals": counts[used[0] : end],
        }


@dataclass
class ReplayRoutes:
    """Serves `/v1/plan/replay`, from every member's report. `plan export` makes files of it."""

    config: PlanConfig
    view: View
    catalog: LiveCatalog
    rpc: Rpc

    @route("GET", "/v1/plan/replay", answer=ReplayAnswer)
    async def show(self, request: web.Request) -> web.Response:
        """The overlay, and the arrivals that each ingress has recorded."""
        reports, failures = await self.rpc.call_all(calls.REPORT_DEMAND, None)
        # The tables are copied together, so that they agree with each other.
        members = [node for _, node in sorted(self.view.nodes.items()) if self._is_usable(node)]
        profiles = {node.name: node.profile for node in members if node.profile}
        graph = {node.name: self._links(node) for node in members if node.profile}
        services, leases = dict(self.catalog.services), sorted(self.catalog.leases.items())
        warnings = [f"The demand at {n} is left out: {why}" for n, why in sorted(failures.items())]
        history = await self._history(reports, profiles, warnings)
        hosts = await _replayable(services, profiles, history, warnings)
        nodes = {name: _node(name, profile) async for name, profile in in_slices(profiles.items())}
        labels: dict[frozenset[str], str] = {}
        described = [
            to_json(_service(services[name], hosts[name], profiles, nodes, labels))
            async for name in in_slices(hosts)
        ]
        demand = [
            to_json(history.demand(ingress, service, self.config.hour_s))
            async for ingress, service in in_slices(sorted(history.arrivals))
            if service in hosts
        ]
        rows = [
            to_json(a) + b":" + to_json(_round_trips(row, profiles))
            async for a, row in in_slices(graph.items())
        ]
        kept = [
            to_json(compact(lease))
            async for _, lease in in_slices(leases)
            if all(end in profiles for end in lease.between)
        ]
        if absent := len(leases) - len(kept):
            warnings.append(f"Leases to absent nodes are left out of the replay: {absent}.")
        parts = {
            "latency": b"{%b}" % b",".join(rows),
            "nodes": to_json(list(nodes.values())),
            "services": _array(described),
            "leases": _array(kept),
            "demand": _array(demand),
            "plan": to_json(self.config.model_dump(exclude={"hook"}, exclude_defaults=True)),
            "warnings": to_json(warnings if history.arrivals else [*warnings, NO_HISTORY]),
        }
        body = b",".join(b"%b:%b" % (to_json(key), part) for key, part in parts.items())
        return long_answer(b"{%b}" % body, "application/json")

    def _is_usable(self, node: Node) -> bool:
        """A node on standby may have been stopped, and a plan can wake it."""
        state = self.catalog.nodes.get(node.name)
        return node.member.present or (state is not None and not state.draining)

    def _links(self, node: Node) -> dict[str, Link]:
        """Of a stopped node, those that it last measured."""
        if node.member.present:
            return dict(self.view.graph.get(node.name, {}))
        return {peer: Link(link.rtt_ms) for peer, link in node.links.items() if link}

    async def _history(
        self, reports: Mapping[str, bytes], profiles: Mapping[str, Profile], warnings: list[str]
    ) -> _History:
        history = _History()
        async for name, packed in in_slices(sorted(reports.items())):
            if name not in profiles or profiles[name].role == "relay":
                continue
            if (report := codec.unpack(packed))["hour_s"] != self.config.hour_s:
                warnings.append(f"The demand at {name} is left out: its `plan.hour_s` differs.")
                continue
            async for number, hour in in_slices(report["hours"]):
                history.add(name, number, Hour.from_plain(codec.unpack(hour)))
        return history


async def _replayable(
    services: Mapping[str, Service],
    profiles: Mapping[str, Profile],
    history: _History,
    warnings: list[str],
) -> dict[str, frozenset[str]]:
    """The services that have had demand, each with the nodes that may host it."""
    found = {}
    async for name in in_slices(sorted({name for _, name in history.arrivals})):
        if not (service := services.get(name)):
            why = "it has been deleted"
        elif not history.totals[name].admitted or history.totals[name].held_s <= 0:
            why = "none of its lanes was admitted, so their holding time is unknown"
        elif hosts := [n for n, p in profiles.items() if not why_not_host(service, n, p)]:
            found[name] = frozenset(hosts)
            continue
        else:
            why = "no node may host it"
        warnings.append(f"The service {name} is left out of the replay: {why}.")
    return found


def _node(name: str, profile: Profile) -> Plain:
    return {"name": name} | {k: value for k, value in compact(profile).items() if k in _NODE_KEYS}


def _service(
    service: Service,
    hosts: frozenset[str],
    profiles: Mapping[str, Profile],
    nodes: Mapping[str, Plain],
    labels: dict[frozenset[str], str],
) -> Plain:
    """Without its `run`, which may hold secrets. Where that narrows its hosts, a label does."""
    plain = compact(service)
    del plain["run"]
    if endpoints := service.run.endpoints:
        return plain | {"run": {"endpoints": {name: endpoints[name] for name in sorted(hosts)}}}
    others = (profile for name, profile in profiles.items() if name not in hosts)
    if any(p.role == "server" and not missing_labels(service, p.labels) for p in others):
        label = {labels.setdefault(hosts, f"may-host-{service.name}"): "true"}
        plain["requires"] = plain.get("requires", {}) | label
        for name in hosts:
            nodes[name]["labels"] = nodes[name].get("labels", {}) | label
    return plain


def _round_trips(links: Mapping[str, Link], nodes: Container[str]) -> dict[str, float]:
    return {b: max(round(x.rtt_ms, 3), MIN_RTT_MS) for b, x in links.items() if b in nodes}


def _array(items: Iterable[bytes]) -> bytes:
    """The items are encoded one by one, as all at once would hold up the event loop."""
    return b"[%b]" % b",".join(items)
