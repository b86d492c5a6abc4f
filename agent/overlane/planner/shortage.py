"""What an ingress does for a lane that no server took: wake nodes, replan or refuse. No I/O."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations

from overlane.mesh.base_view import BaseView
from overlane.mesh.node import Node
from overlane.model.catalog import Lease, Service, on_standby
from overlane.planner.surprise import SurpriseDetector
from overlane.policy.rerouting import admissible_ms
from overlane.policy.routing import Router
from overlane.policy.selection import TOLERANCE, fits, need_at_host, why_not_host

INCURABLE = ("busy", "catalog", "max_instances", "room", "unprofitable")  # by more capacity
_NEVER: Mapping[str, float] = {}
_FULL = frozenset(("capacity", "exhausted", "lease"))


@dataclass(frozen=True)
class Response:
    """At most one field is set. With none, the lane is refused."""

    wake: tuple[str, ...] = ()  # wake these, and try again
    replan: bool = False  # replan if `SurpriseDetector.may_replan` agrees, and try again
    count: bool = False  # tell `SurpriseDetector.refused`; if it trips, replan and try again

    def asks_for_plan(
        self, detector: SurpriseDetector, service: str, limit: float, now: float
    ) -> bool:
        """Call it once for a lane, as the detector counts the refusal."""
        if self.replan:
            return detector.may_replan(service, now)
        return self.count and detector.refused(service, limit, now)


def respond(
    view: BaseView,
    leases: Mapping[str, Lease],
    service: Service,
    max_rtt_ms: float | None,
    cause: str,
    causes: Mapping[str, str],
    preferred: Sequence[Sequence[str]],
    replans: bool,
    allowed: bool,
    failed_at: Mapping[str, float] = _NEVER,
) -> Response:
    """`cause` and `causes` are the refusal's.

    `replans` says that plans are applied unattended, and `allowed` that one more refusal would
    keep the service within its blocking limit.
    """
    if cause in INCURABLE:
        return Response()
    planned = replans and any(_is_merely_full(view, path, causes) for path in preferred)
    # The plan means to refuse some. Beyond that a full host is cured by a wake, and a lease is not.
    allowed = allowed or service.for_profit_alone
    if planned and (allowed or all(causes.get(path[-1]) == "lease" for path in preferred)):
        return Response(count=True)
    if names := nodes_to_wake(view, leases, service, max_rtt_ms, causes, failed_at):
        return Response(wake=names)
    if not replans:
        return Response()
    if not _FULL.isdisjoint(causes.values()):
        return Response(replan=True) if preferred and not planned else Response(count=True)
    return Response(replan=bool(nodes_to_wake(view, {}, service, max_rtt_ms, causes)))


def _is_merely_full(view: BaseView, path: Sequence[str], causes: Mapping[str, str]) -> bool:
    relays_serve = all(
        name in view.graph.get(before, ()) and name not in view.out_of_service
        for before, name in pairwise(path[:-1])
    )
    return relays_serve and causes.get(path[-1]) in _FULL


def nodes_to_wake(
    view: BaseView,
    leases: Mapping[str, Lease],
    service: Service,
    max_rtt_ms: float | None,
    causes: Mapping[str, str] | None,
    failed_at: Mapping[str, float] = _NEVER,
) -> tuple[str, ...]:
    """The cheapest set of standby hosts and relays with which one more lane fits, within the SLA.

    `causes` says why each server refused. It is None for an open lane that has lost its way.
    Nodes whose wake has failed come last, and then take turns.
    """
    standby = on_standby(view.out_of_service)
    present = {node.name: node for node in view.present()} if standby else {}
    if view.name not in present:
        return ()
    if causes is not None and not fits(service.client_need, present[view.name].free):
        return ()
    full = _full_hops(view, leases, service)
    if leases:  # an owner's refusal is newer than its gossip
        full |= {(view.name, name) for name, cause in (causes or {}).items() if cause == "lease"}

    def can_relay(name: str) -> bool:
        node = present.get(name)
        if node is None or node.profile is None or node.profile.role == "edge":
            return False
        usable = name in standby or name not in view.out_of_service
        return usable and fits(service.relay_need, node.free)

    graph = dict(view.graph)
    for a, b in full:
        graph[a] = {other: link for other, link in graph.get(a, {}).items() if other != b}
    router, options = Router(graph, view.name, can_relay, service.protocol), []
    for name, node in present.items():
        too_far = causes is None or causes.get(name) in ("sla", "unreachable")
        usable = name in standby or (too_far and name not in view.out_of_service)
        holds_it = causes is None and name not in standby  # its use may include this very lane
        if (
            usable
            and _could_host(service, node, must_fit=not holds_it)
            and (route := router.route(name, admissible_ms(max_rtt_ms)))
            and (asleep := standby & {*route.path[1:], name})
        ):
            options.append(tuple(sorted(asleep)))
    # A machine that was stopped has no links to judge it by, so it comes last.
    stopped: list[tuple[str, ...]] = [
        (name,)
        for name in sorted(standby - present.keys())
        if (view.name, name) not in full and might_host(service, view.nodes.get(name))
    ]

    def rank(names: tuple[str, ...]) -> tuple[float, bool, float]:
        failed = max(failed_at.get(name, -math.inf) for name in names)
        return failed, names not in options, _cost_per_hour(view, names)

    return min(options + stopped, key=rank, default=())


def needs_larger_lease(
    view: BaseView, leases: Mapping[str, Lease], service: Service, max_rtt_ms: float | None
) -> bool:
    """Whether some host is within the SLA by a way on which a lease is full."""
    full, router = _full_hops(view, leases, service), view.router(protocol=service.protocol)
    hosts = (x.name for x in view.present() if _could_host(service, x, must_fit=False))
    routes = (router.route(host, admissible_ms(max_rtt_ms)) for host in hosts)
    return any(route and not full.isdisjoint(pairwise(route.path)) for route in routes)


def _full_hops(
    view: BaseView, leases: Mapping[str, Lease], service: Service
) -> set[tuple[str, str]]:
    """The directions in which the requests of one more lane could not cross a lease."""
    full, lane = set(), service.lane
    for lease in leases.values():
        owner, peer = ends = sorted(lease.between)
        used = view.lease_use_mbps(owner, peer)
        free = {end: lease.limit_mbps - mbps for end, mbps in zip(ends, used, strict=True)}
        for a, b in permutations(ends):
            needs = (lane.request_mbps, free[a]), (lane.reply_mbps, free[b])
            if any(need > max(0.0, left) + TOLERANCE for need, left in needs):
                full.add((a, b))
    return full


def _could_host(service: Service, node: Node, *, must_fit: bool) -> bool:
    if node.profile is None or why_not_host(service, node.name, node.profile):
        return False
    return not must_fit or fits(need_at_host(service, node.has_place(service.name)), node.free)


def might_host(service: Service, node: Node | None) -> bool:
    """Judges a stopped machine by what it last said, if that is still known."""
    if node is None or node.profile is None:
        return True
    empty = fits(need_at_host(service, running=False), node.profile.capacity.limits)
    return empty and not why_not_host(service, node.name, node.profile)


def _cost_per_hour(view: BaseView, names: Iterable[str]) -> float:
    nodes = map(view.nodes.get, names)
    return sum(node.profile.cost.per_hour for node in nodes if node and node.profile)
