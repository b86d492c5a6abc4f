"""Prometheus metrics, read from the agent's parts when they are scraped."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping
from itertools import product

from overlane.api.catalog import describe_lease
from overlane.api.exposition import Family
from overlane.hosting.instance_reports import statuses
from overlane.hosting.instances import Instances
from overlane.hosting.lease_pricer import LeasePricer
from overlane.hosting.ledger import Ledger
from overlane.hosting.preemptor import Preemptor
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Lane
from overlane.lanes.lease_prices import LeasePriceCache
from overlane.lanes.mover import LaneMover
from overlane.lanes.sla_monitor import SlaTime
from overlane.lanes.traffic.forwarder import Forwarder
from overlane.lanes.traffic.hop import Hop
from overlane.mesh.gossip_loop import GossipLoop
from overlane.mesh.view import View
from overlane.model.catalog import Lease, Service
from overlane.model.resources import Resources
from overlane.model.versions import Versions
from overlane.planner.plans import Plan
from overlane.runtime.slices import in_slices
from overlane.transport.peers import Path
from overlane.transport.tcp_port import TcpPort
from overlane.transport.tunnels import Tunnels
from overlane_protocol.budget import BufferBudget
from overlane_protocol.gossip import Gossip
from overlane_protocol.messages import Status
from overlane_protocol.pacing import BYTES_PER_S_IN_MBPS
from overlane_protocol.reach import Way

# These series start at zero, as Prometheus misses the first increase of a new series.
USUAL_CAUSES = ("capacity", "sla", "lease", "unprofitable", "instance", "unreachable")
USUAL_MOVES = (("path", "broken"), ("path", "slow"), ("path", "lossy"), ("host", "host_lost"))
USUAL_REJECTS = ("malformed", "unknown_key", "forged", "replayed", "bad_value", "version")
LOCKED_REJECTS = ("bad_signature", "unauthorised", "uncertified")


def network_metrics(
    view: View, gossip: Gossip, loop: GossipLoop, tunnels: Tunnels, tcp_port: TcpPort
) -> Iterator[Family]:
    """An agent reports only its own links, so that series grow linearly with the overlay."""
    me = view.nodes[view.name]
    if me.profile:
        about = {(me.name, me.profile.role, me.profile.version): 1}
        yield Family("agent_info", "This agent; always 1.", about, "name role version")
    yield Family("tasks", "Tasks on the event loop.", len(asyncio.all_tasks()))

    statuses = Counter(node.member.status for node in view.nodes.values())
    members = {status.name.lower(): statuses[status] for status in Status}
    yield Family("members", "Members, as this agent sees them.", members, "status")
    traffic = {"sent": loop.sent_bytes, "received": loop.received_bytes}
    yield Family("gossip_bytes_total", "UDP payload of gossip and pings.", traffic, "direction")
    yield Family("locked", "Whether this node has locked.", int(view.locked))
    rejects = dict.fromkeys(USUAL_REJECTS + LOCKED_REJECTS, 0) | dict(gossip.rejected)
    yield Family("rejected_total", "Messages and connections dropped.", rejects, "reason")
    exposure = {me.reach.exposure.name.lower(): 1}
    yield Family("exposure_info", "What this node is behind; always 1.", exposure, "exposure")
    yield Family("channels", "Channels that begin or end here.", len(tcp_port.channels))
    yield Family("tunnels", "TCP connections that carry datagrams.", len(tunnels))
    dropped = tunnels.dropped
    yield Family("tunnel_dropped_total", "Datagrams that a tunnel would have made late.", dropped)

    links = view.graph.get(view.name, {})
    tried = (
        peer for peer in me.links if view.is_present(peer) and me.can_link_to(view.nodes[peer])
    )
    up = {peer: int(peer in links) for peer in {*links, *tried}}
    yield Family("link_up", "Whether the direct link to a present member works.", up, "peer")
    counts = Counter(view.way(view.name, peer) for peer in links)
    ways = {way.name.lower(): counts[way] for way in Way}
    yield Family("links", "Direct links that work, by how they do.", ways, "way")
    rtts = {peer: link.rtt_ms / 1000 for peer, link in links.items()}
    yield Family("link_rtt_seconds", "Round trip of a direct link.", rtts, "peer")
    losses = {peer: link.loss for peer, link in links.items()}
    yield Family("link_loss_ratio", "One-way loss of a direct link.", losses, "peer")
    offset_s = -gossip.pinger.cluster_clock_offset_ms() / 1000
    yield Family("clock_offset_seconds", "This clock less the cluster's median.", offset_s)


def hosting_metrics(view: View, ledger: Ledger, instances: Instances) -> Iterator[Family]:
    me = view.nodes[view.name]
    units = "in cores, bytes or bytes a second"
    if me.profile:
        limits = _in_base_units(me.profile.capacity.limits)
        yield Family("resource_capacity", f"This node's limit, {units}.", limits, "resource")
    reserved = _in_base_units(ledger.reserved)
    yield Family("resource_reserved", f"Granted, {units}.", reserved, "resource")
    shares = {"cpu": me.usage.cpu_share, "memory": me.usage.memory_share}
    yield Family("resource_measured_ratio", "Use of the machine or container.", shares, "resource")
    yield Family("exhausted", "Whether measured use bars new lanes.", bool(me.usage.exhausted))
    state = view.out_of_service.get(me.name)
    yield Family("withdrawn", "Whether this node is draining or on standby.", state is not None)
    yield Family("standby", "Whether this node is on standby.", bool(state and not state.draining))
    counts = {
        (name, status): count
        for name, report in instances.reports().items()
        for status, count in (statuses(instances.of(name)) or {report.status: 1}).items()
    }
    yield Family("instances", "Instances on this node.", counts, "service status")
    held = {
        name: sum(not id.of_client for instance in running for id in instance.rooms)
        for name, running in instances.running.items()
    }
    yield Family("rooms", "Rooms that this node hosts.", held, "service")


def rollout_metrics(
    services: Mapping[str, Service], versions: Mapping[str, Versions]
) -> Iterator[Family]:
    failed = dict.fromkeys(services, 0)
    failed |= {name: 1 for name, each in versions.items() if each.outcome == "failed"}
    yield Family("rollout_failed", "Whether its canary failed.", failed, "service")
    pending = sum(each.outcome == "pending" for each in versions.values())
    yield Family("rollouts_pending", "Changes that no canary has yet passed or failed.", pending)


def _in_base_units(amounts: Resources) -> dict[str, float]:
    units = (1, 2**20, BYTES_PER_S_IN_MBPS, BYTES_PER_S_IN_MBPS)
    scaled = zip(("cpu", "memory", "in", "out"), amounts, units, strict=True)
    return {name: amount * unit for name, amount, unit in scaled if amount < math.inf}


async def lane_metrics(
    services: Mapping[str, Service], ingress: Ingress, mover: LaneMover, preemptor: Preemptor
) -> AsyncIterator[Family]:
    """The lanes that enter here, by service. No series stands for a single lane."""
    lanes, relayed, violating = (dict.fromkeys(services, 0) for _ in range(3))
    worst_s: dict[str, float] = {}
    async for lane in in_slices(list(ingress.lanes.values())):
        if (name := lane.service.name) in lanes:
            lanes[name] += 1
            relayed[name] += len(lane.path) > 2
            violating[name] += lane.violating
            worst_s[name] = max(worst_s.get(name, 0), lane.rtt_ms / 1000)
    yield Family("lanes", "Open lanes.", lanes, "service")
    yield Family("lanes_relayed", "Open lanes that go through a relay.", relayed, "service")
    yield Family("lanes_violating", "Open lanes that are over their SLA.", violating, "service")
    yield Family("lane_rtt_max_seconds", "Round trip of the slowest open lane.", worst_s, "service")
    slas = {name: s.max_rtt_ms / 1000 for name, s in services.items() if s.max_rtt_ms}
    yield Family("service_max_rtt_seconds", "The SLA's round trip.", slas, "service")
    limits = {name: s.max_blocking for name, s in services.items() if s.max_blocking is not None}
    yield Family("service_max_blocking_ratio", "The share that may be refused.", limits, "service")

    yield Family("lanes_waiting", "Lanes that wait for a wake or a plan.", ingress.waiting.total())
    opened = {name: ingress.opened[name] for name in services}
    yield Family("lanes_opened_total", "Lanes opened.", opened, "service")
    refused = {(n, cause): 0 async for n in in_slices(list(services)) for cause in USUAL_CAUSES}
    refused |= {key: count for key, count in ingress.refused.items() if key[0] in services}
    yield Family("lanes_refused_total", "Lanes refused.", refused, "service reason")
    moves = dict.fromkeys(USUAL_MOVES, 0) | dict(mover.moves)
    yield Family("lane_reroutes_total", "Changes of a lane's path or host.", moves, "change reason")
    preempted = {name: preemptor.preempted[name] for name in services}
    yield Family("lanes_displaced_total", "Lanes preempted at this node.", preempted, "service")


async def sla_metrics(
    services: Mapping[str, Service], times: Mapping[str, SlaTime]
) -> AsyncIterator[Family]:
    unused = SlaTime()
    slas = {name: times.get(name, unused) for name, s in services.items() if s.max_rtt_ms}
    open_s = {name: sla.lane_s for name, sla in slas.items()}
    yield Family("lane_seconds_total", "Time that lanes with an SLA were open.", open_s, "service")
    met_s = {name: sla.within_s for name, sla in slas.items()}
    yield Family("lane_within_sla_seconds_total", "Time that lanes met the SLA.", met_s, "service")
    recent = {
        name: sla.recent.value(time.monotonic()) async for name, sla in in_slices(slas.items())
    }
    shares = {name: share for name, share in recent.items() if share is not None}
    text = "The share of lanes' time within the SLA, over five minutes."
    yield Family("within_sla_ratio", text, shares, "service")


async def open_lane_metrics(
    lanes: Mapping[str, Lane], preferred: Mapping[str, tuple[Path, ...]]
) -> AsyncIterator[Family]:
    """Only a service with lanes here has these, as thousands of others would each add a series."""
    steered, dual = Counter[str](), Counter[str]()
    bytes_per_s = defaultdict[str, float](float)
    p99_s: dict[str, float] = {}
    loss: dict[str, float] = {}
    residual: dict[str, float] = {}
    async for lane in in_slices(list(lanes.values())):
        name, quality = lane.service.name, lane.quality
        steered[name] += lane.path in preferred.get(name, ())
        dual[name] += lane.backup is not None
        bytes_per_s[name] += quality.rate_mbps * BYTES_PER_S_IN_MBPS
        for worst, value in (
            (p99_s, quality.p99_ms and quality.p99_ms / 1000),
            (loss, quality.loss),
            (residual, quality.residual_loss),
        ):
            if value is not None:
                worst[name] = max(worst.get(name, 0), value)
    for name, text, samples in (
        ("lanes_steered", "Open lanes on a path that the plan prefers.", steered),
        ("lanes_dual", "Open lanes that have a second path.", dual),
        ("lane_traffic_bytes_per_second", "Clients' traffic, in both directions.", bytes_per_s),
        ("lane_p99_max_seconds", "The worst measured 99th percentile.", p99_s),
        ("lane_loss_max_ratio", "The worst lane's loss, before recovery.", loss),
        ("lane_residual_loss_max_ratio", "The worst lane's loss, after recovery.", residual),
    ):
        yield Family(name, text, samples, "service")


def traffic_metrics(
    hops: Mapping[str, Hop], budget: BufferBudget, tcp_port: TcpPort, forwarder: Forwarder
) -> Iterator[Family]:
    relayed = {"tcp": tcp_port.relayed_bytes, "udp": forwarder.relayed_bytes}
    yield Family("relayed_bytes_total", "Bytes relayed for other nodes.", relayed, "protocol")
    limits = {peer: hop.limit for peer, hop in hops.items() if hop.limit < math.inf}
    yield Family("link_limit_bytes_per_second", "The pacing rate, if any.", limits, "peer")
    yield Family("buffer_budget_bytes", "Memory for all streams' buffers.", budget.total_bytes)
    yield Family("buffer_used_bytes", "Used by streams, or reserved for them.", budget.used_bytes)


def lease_metrics(
    node: str, leases: Mapping[str, Lease], prices: LeasePriceCache, owned: LeasePricer
) -> Iterator[Family]:
    """Only a lease's owner reports it, so that sums over agents are right."""
    mine = [lease for lease in leases.values() if min(lease.between) == node]
    answers = {max(lease.between): describe_lease(lease, prices) for lease in mine}

    def by_peer(name: str, text: str, field: str, unit: float = 1) -> Family:
        figures = {peer: getattr(answer, field) for peer, answer in answers.items()}
        samples = {peer: value * unit for peer, value in figures.items() if value is not None}
        return Family(f"lease_{name}", text, samples, "peer")

    mbps = BYTES_PER_S_IN_MBPS
    yield by_peer("capacity_bytes_per_second", "Capacity in each direction.", "capacity_mbps", mbps)
    yield by_peer("used_bytes_per_second", "Reserved in the fuller direction.", "used_mbps", mbps)
    yield by_peer("offered_bytes_per_second", "Demand, refusals included.", "offered_mbps", mbps)
    yield by_peer("shadow_price", "Price of one more Mb/s for the life of a lane.", "shadow_price")
    yield by_peer("blocking_ratio", "The share of recent lanes refused.", "blocking")
    yield by_peer("cost_per_second", "What the capacity costs.", "cost_per_hour", 1 / 3600)
    revenue = {peer: owned.revenue.get(peer, 0) for peer in answers}
    yield Family("lease_revenue_total", "The lease's share of charges.", revenue, "peer")
    offers = {key: owned.offers[key] for key in product(answers, ("admitted", "refused"))}
    yield Family("lease_lanes_total", "Lanes offered to the lease.", offers, "peer outcome")


def plan_metrics(plan: Plan | None, period_s: float) -> Iterator[Family]:
    yield Family("plan_period_seconds", "The configured time between plans.", period_s)
    if plan is None:
        return
    yield Family("plan_age_seconds", "Age of the latest plan.", max(0, time.time() - plan["time"]))
    gaps = {kind: x["gap"] for kind, x in plan["results"].items() if x.get("gap") is not None}
    yield Family("plan_gap_ratio", "Gap from a solver's answer to its bound.", gaps, "kind")
    failed = {kind: x["status"] == "unknown" for kind, x in plan["results"].items()}
    yield Family("plan_solver_failed", "Whether a solver ended with no answer.", failed, "kind")
    pending = sum(action["status"] != "done" for action in plan["actions"])
    yield Family("plan_pending_actions", "Actions not yet carried out.", pending)
    tried = sum(action["status"] == "failed" for action in plan["actions"])
    yield Family("plan_failed_actions", "Actions that were tried, and failed.", tried)
    if plan["today"] and plan["proposed"]:
        saving = (plan["today"]["cost_per_hour"] - plan["proposed"]["cost_per_hour"]) / 3600
        yield Family("plan_saving_per_second", "Today's cost less the proposed one.", saving)
