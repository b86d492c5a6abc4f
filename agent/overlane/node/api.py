"""Wires the API: routes, metrics, DNS, and the HTTP server with its tokens and its TLS."""

import ipaddress
import logging
import secrets
import ssl
from collections.abc import Sequence
from functools import partial

from overlane.api import metrics
from overlane.api.catalog import CatalogRoutes
from overlane.api.discovery import ApiLocator, DiscoveryRoutes
from overlane.api.exposition import Exposition
from overlane.api.keys import KeyRoutes
from overlane.api.lanes import LaneRoutes
from overlane.api.logs import LogRoutes
from overlane.api.overlay import OverlayRoutes
from overlane.api.overview import OverviewRoutes
from overlane.api.page import PageRoutes
from overlane.api.plan import PlanRoutes
from overlane.api.port_checks import PortChecks
from overlane.api.replay import ReplayRoutes
from overlane.api.rollout_status import RolloutStatus
from overlane.api.rooms import RoomRoutes
from overlane.api.server import HttpServer, Tokens
from overlane.api.service_entries import ServiceEntries
from overlane.api.status import HealthRoutes, StatusRoutes
from overlane.api.steering import SteeringRoutes
from overlane.config import TlsConfig
from overlane.doctor.reachability import ReachabilityCheck
from overlane.doctor.running import Doctor
from overlane.errors import InputError
from overlane.lanes.listen.listeners import ServiceListeners
from overlane.node.base import Base
from overlane.node.hosting import Hosting
from overlane.node.lanes import Lanes, Traffic
from overlane.node.mesh import Mesh
from overlane.node.planner import Planning
from overlane.planner.plans import Plans

log = logging.getLogger(__name__)


def wire_routes(
    base: Base, mesh: Mesh, hosting: Hosting, lanes: Lanes, planning: Planning
) -> list[object]:
    """Objects whose methods are marked with `api.routes.route`."""
    view, catalog, ingress = mesh.view, mesh.catalog, lanes.ingress

    def why_not_ready() -> str | None:
        if state := view.out_of_service.get(view.name):
            return f"This node takes no new lanes: {state.why}."
        if why := mesh.gossip.lock.why_not_in:
            return why
        if not mesh.gossip.credentials.admitted:
            return "No member has yet taken this node's invite."
        other = mesh.gossip.local_member.conflicting
        return f"The agent at {other.address} may have this one's name." if other else None

    gossip, services, listeners = mesh.gossip, catalog.services, lanes.service_listeners
    reachability = ReachabilityCheck(view, gossip, mesh.tcp_port, mesh.rpc)
    doctor = Doctor(
        base.config, base.addresses, view, gossip, mesh.keys, services, listeners, reachability
    )
    rollouts = RolloutStatus(catalog, view, hosting.rollouts)
    return [
        OverlayRoutes(view, catalog, planning.planner.wake),
        KeyRoutes(mesh.keys),
        CatalogRoutes(
            catalog,
            view,
            lanes.prices,
            PortChecks(catalog, view, lanes.ports, lanes.claims),
            rollouts,
            ServiceEntries(catalog, view, rollouts),
        ),
        DiscoveryRoutes(ApiLocator(view)),
        LogRoutes(hosting.instances.logs, hosting.log_store, catalog, view, mesh.rpc),
        LaneRoutes(lanes.dispatcher, ingress.lanes),
        RoomRoutes(hosting.arbiters, mesh.rpc),
        ReplayRoutes(base.config.plan, view, catalog, mesh.rpc),
        PlanRoutes(planning.plans, planning.planner),
        SteeringRoutes(planning.steering),
        HealthRoutes(why_not_ready, base.events),
        StatusRoutes(view, services, ingress.lanes, planning.plans, why_not_ready, doctor),
        PageRoutes(),
        OverviewRoutes(view, mesh.rpc, ingress, lanes.sla.times, base.events),
    ]


def wire_metrics(
    base: Base, mesh: Mesh, hosting: Hosting, traffic: Traffic, lanes: Lanes, plans: Plans
) -> Exposition:
    view, catalog, ingress = mesh.view, mesh.catalog, lanes.ingress
    hops, budget = traffic.shaper.hops, traffic.streams.budget
    preemptor = hosting.admission.preemptor
    exposition = Exposition(
        partial(
            metrics.network_metrics,
            view,
            mesh.gossip,
            mesh.gossip_loop,
            mesh.udp_port.tunnels,
            mesh.tcp_port,
        ),
        partial(metrics.hosting_metrics, view, hosting.ledger, hosting.instances),
        partial(metrics.rollout_metrics, catalog.services, catalog.versions),
        partial(metrics.lane_metrics, catalog.services, ingress, lanes.mover, preemptor),
        partial(metrics.sla_metrics, catalog.services, lanes.sla.times),
        partial(metrics.open_lane_metrics, ingress.lanes, lanes.preferences.paths),
        partial(metrics.traffic_metrics, hops, budget, mesh.tcp_port, traffic.forwarder),
        partial(metrics.lease_metrics, view.name, catalog.leases, lanes.prices, hosting.leases),
        lambda: metrics.plan_metrics(plans.latest, base.config.plan.every_s),
    )
    lag = exposition.histogram("event_loop_lag_seconds", "How late the agent's timers fire.")
    mesh.gossip_loop.lags.subscribe(lag.observe)
    opening = exposition.histogram("lane_open_seconds", "Time to open a lane.")
    ingress.lane_opened.subscribe(lambda lane, seconds: opening.observe(seconds))
    waiting = exposition.histogram("lane_wait_seconds", "Time waited for a wake or a replan.")
    ingress.lane_waited.subscribe(waiting.observe)
    return exposition


def wire_dns(base: Base, mesh: Mesh, listeners: ServiceListeners) -> None:
    if base.dns:
        from overlane.api.nameserver import NameServer  # only DNS needs dnspython
        from overlane.api.zone import Zone

        tcp, udp = base.dns
        zone = Zone(mesh.view, mesh.catalog.services, listeners)
        base.stack.callback(NameServer(tcp, udp, zone, base.tasks).close)


async def wire_http(base: Base, routes: Sequence[object]) -> HttpServer:
    config = base.config
    tls = _tls_context(config.api_tls) if config.api_tls else None
    if tls is None and not ipaddress.ip_address(base.http.getsockname()[0]).is_loopback:
        log.warning("the API listens beyond loopback without TLS, so tokens travel in the clear")
    server = HttpServer(routes, Tokens(_token(base), config.secret("client_token")))
    await server.start(base.http, tls, base.tasks)
    return server


def _tls_context(files: TlsConfig) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(files.cert_file, files.key_file, password="")
    except OSError as error:
        not_pem = isinstance(error, ssl.SSLError)
        cause = "expected a certificate and its key in PEM" if not_pem else error.strerror
        message = f"api_tls: cannot use {files.cert_file} and {files.key_file}: {cause}"
        raise InputError(message) from None
    return context


def _token(base: Base) -> str:
    if given := base.config.secret("token"):
        return given
    path = base.config.data_dir / "token"
    if not path.exists() or not path.read_text().strip():
        base.write("token", secrets.token_urlsafe(32) + "\n")
    return path.read_text().strip()
