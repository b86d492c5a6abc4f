"""Wires the ingress, and what every node on a path does with its lanes' traffic."""

from dataclasses import dataclass

from overlane.hosting.load_monitor import MIB, Machine
from overlane.lanes.backup_paths import BackupPaths
from overlane.lanes.direct_links import DirectLinks
from overlane.lanes.dispatcher import LaneDispatcher
from overlane.lanes.host_ranking import HostRanker
from overlane.lanes.host_selection import HostSelector
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane_listeners import LaneListeners
from overlane.lanes.lease_prices import LeasePriceCache, LeasePriceFeed
from overlane.lanes.listen.claims import ListenClaims
from overlane.lanes.listen.client_lanes import ClientLanes
from overlane.lanes.listen.listeners import ServiceListeners
from overlane.lanes.listen.port import WAITING_BYTES, ListenContext
from overlane.lanes.listen.port_map import SECTION, PortMap, own_ports
from overlane.lanes.mover import LaneMover
from overlane.lanes.path_selection import PathSelector
from overlane.lanes.preferred_paths import PreferredPaths
from overlane.lanes.quality import QualityMeter
from overlane.lanes.remedies import Remedies
from overlane.lanes.reservations import RENEW_EVERY_S, Reservations
from overlane.lanes.room_entry import RoomEntry
from overlane.lanes.sla_monitor import SlaMonitor
from overlane.lanes.steering import Preferences
from overlane.lanes.tcp_host import InstanceDialler, TcpHost
from overlane.lanes.tcp_ingress import TcpIngress
from overlane.lanes.traffic.forwarder import Forwarder
from overlane.lanes.traffic.lane_ends import LaneEnds, PathKeys
from overlane.lanes.traffic.shaper import Shaper
from overlane.lanes.traffic.streams import REVIEW_EVERY_S, Streams
from overlane.lanes.udp_flows import UdpFlows
from overlane.mesh.exit_check import ExitChecker
from overlane.node.base import SWEEP_S, Base
from overlane.node.hosting import Hosting
from overlane.node.mesh import Mesh
from overlane.runtime.shares import Descriptors, Shares
from overlane.transport.channel_pool import ChannelPool
from overlane_protocol.budget import BufferBudget, default_budget_mib


@dataclass(frozen=True)
class Traffic:
    """The parts that measure, repair and pace what lanes send."""

    shaper: Shaper
    forwarder: Forwarder
    ends: LaneEnds
    streams: Streams
    pool: ChannelPool
    exits: ExitChecker


@dataclass(frozen=True)
class Lanes:
    """The parts of this layer that the planner and the API are given."""

    ingress: Ingress
    dispatcher: LaneDispatcher
    mover: LaneMover
    sla: SlaMonitor
    prices: LeasePriceCache
    service_listeners: ServiceListeners
    ports: PortMap
    claims: ListenClaims
    tcp_host: TcpHost
    flows: UdpFlows
    preferences: Preferences

    async def close(self) -> None:
        self.service_listeners.close()
        self.tcp_host.close()
        self.flows.close()
        await self.ingress.close_all()


def wire_traffic(base: Base, mesh: Mesh, hosting: Hosting) -> Traffic:
    config, tasks, grants = base.config, base.tasks, hosting.ledger.grants
    shaper = Shaper(mesh.view, mesh.tcp_port, mesh.sealed_udp, grants, mesh.gossip.pinger.links)
    base.stack.callback(shaper.close)
    forwarder = Forwarder(mesh.sealed_udp, grants, shaper)
    ends = LaneEnds(mesh.view, hosting.ledger, mesh.catalog, forwarder)

    memory_mib = min(Machine().memory_mib, config.capacity.limits.memory_mib)
    budget = BufferBudget((config.buffer_mib or default_budget_mib(memory_mib)) * MIB)
    streams = Streams(ends, budget)
    pool = ChannelPool(mesh.tcp_port, mesh.rpc, budget.total_bytes, tasks)
    exits = ExitChecker(mesh.view, mesh.rpc, mesh.dialler, tasks)

    tasks.every(SWEEP_S, lambda: hosting.admission.sweep(streams.any_on))
    tasks.every(SWEEP_S, lambda: ends.sweep(streams.any_on))
    for part in (shaper, pool, exits):
        tasks.every(SWEEP_S, part.sweep)
    tasks.every(REVIEW_EVERY_S, streams.review)
    return Traffic(shaper, forwarder, ends, streams, pool, exits)


def wire_lanes(base: Base, mesh: Mesh, hosting: Hosting, traffic: Traffic) -> Lanes:
    config, tasks, events = base.config, base.tasks, base.events
    view, catalog, rpc, tcp_port = mesh.view, mesh.catalog, mesh.rpc, mesh.tcp_port
    admission, ends, streams = hosting.admission, traffic.ends, traffic.streams

    # Opening a lane, and keeping it within its SLA.
    reservations = Reservations(rpc, catalog.stamp_ms, PathKeys(view).for_host, tasks)
    prices = LeasePriceCache(view, catalog)
    price_feed = LeasePriceFeed(view, prices, rpc, tasks)
    preferences = Preferences()
    preferred = PreferredPaths(view, preferences)
    paths = PathSelector(view, prices, catalog)
    ranker = HostRanker(view, hosting.coverage, config.nearest)
    selector = HostSelector(view, catalog.services, preferred, paths, reservations, ranker)
    entry = RoomEntry(view, hosting.arbiters, selector, reservations, mesh.seeds.is_joining, rpc)
    ingress = Ingress(view, catalog, entry, reservations, prices, ends, events)
    mover = LaneMover(ingress.lanes, selector, entry, reservations, events)
    meter = QualityMeter(ingress.lanes, ends)
    remedies = Remedies(view, paths, preferred, mover)
    sla = SlaMonitor(view, ingress, remedies, mover, traffic.exits, tasks)
    backups = BackupPaths(view, ingress.lanes, selector, reservations, tasks)
    DirectLinks(ingress, view, mesh.gossip.pinger)

    # Carrying its client's bytes.
    descriptors = Descriptors()
    flows = UdpFlows(
        traffic.forwarder, ends, hosting.ledger.grants, admission, mesh.gossip.keychain
    )
    dialler = InstanceDialler(admission)
    tcp_ingress = TcpIngress(
        ingress, mover, tcp_port, traffic.pool, streams, ends, dialler, base.next_id, tasks
    )
    listeners = LaneListeners(catalog, ingress, tcp_ingress, flows, descriptors)
    tcp_host = TcpHost(view, tcp_port, streams, ends, dialler, traffic.exits, listeners.admit)
    waiting = Shares(WAITING_BYTES, "bytes for UDP clients that wait for their lanes")
    lanes = ClientLanes(ingress, flows, tasks)
    context = ListenContext(ingress, lanes, listeners, ends, descriptors, waiting, events, tasks)
    listen_host = str(config.listen_host or base.udp.getsockname()[0])
    offered_at = None if config.role == "relay" else listen_host
    ports, claims = PortMap(view), ListenClaims(catalog, view)
    mesh.gossip_loop.publish(SECTION, own_ports(base.addresses, offered_at))
    service_listeners = ServiceListeners(offered_at, catalog, view, ports, claims, context)
    dispatcher = LaneDispatcher(listen_host, view, catalog, ingress, listeners, entry, rpc)

    service_listeners.sync()
    tasks.every(1, service_listeners.review)
    tasks.every(1, service_listeners.resolve_names)
    tasks.every(RENEW_EVERY_S, reservations.renew)
    for part in (meter, backups, ingress, lanes, flows, tcp_ingress, tcp_host):
        tasks.every(SWEEP_S, part.sweep)
    for step in (sla.check, price_feed.report_demand):
        tasks.every(SWEEP_S, step)
    return Lanes(
        ingress,
        dispatcher,
        mover,
        sla,
        prices,
        service_listeners,
        ports,
        claims,
        tcp_host,
        flows,
        preferences,
    )
