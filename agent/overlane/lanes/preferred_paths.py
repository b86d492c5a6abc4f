"""Which of the plan's preferred paths a lane may take, as the overlay is now."""

from collections.abc import Iterator, Set
from itertools import pairwise
from typing import NamedTuple

from overlane.hosting.replicas import surplus_hosts
from overlane.lanes.host_ranking import why_ineligible
from overlane.lanes.placement import PlacementRequest
from overlane.lanes.steering import Preferences
from overlane.mesh.base_view import BaseView, Exclusion
from overlane.model.catalog import Service
from overlane.policy.rerouting import LOSSY_HOST, LOSSY_PATH, admissible_ms, reroute_reason
from overlane.policy.routing import Route, measure
from overlane.policy.selection import why_not_host
from overlane.transport.peers import Path


class _Working(NamedTuple):
    """The preferred paths of one version of a service that can carry its lanes."""

    service: Service
    routes: list[Route]
    hosts: set[str]  # at their ends, that are eligible and in service


class PreferredPaths:
    """Checks the preferences for `HostSelector` and `Remedies`. Owners say which has room."""

    def __init__(self, view: BaseView, preferences: Preferences) -> None:
        self._view = view
        self._preferences = preferences
        self._checked: dict[str, _Working] = {}  # by service
        view.links_changed.subscribe(self._checked.clear)
        preferences.changed.subscribe(lambda service: self._checked.pop(service, None))

    def for_lane(self, request: PlacementRequest) -> Iterator[Path]:
        """In the order to try them. A host that ingresses share is not one ingress's to prefer."""
        service, view = request.service, self._view
        if service.name not in self._preferences.paths:
            return
        if request.fastest or request.room_host or request.shares_host:
            return
        hosts, reports = self._working(service).hosts, view.instances.reports(service.name)
        surplus = surplus_hosts(view, service) if service.max_instances else ()
        for path, _, loss in self.within(service, admissible_ms(request.max_rtt_ms), request.avoid):
            host = path[-1]
            if (
                host in hosts
                and loss <= request.max_loss
                and host != request.exclude_host
                and request.require_host in (None, host)
                and host not in surplus
                and not (host in reports and reports[host].status == "failed")
                and not (request.room and self._is_ineligible(request, host))
            ):
                yield path

    def to_host(self, request: PlacementRequest, host: str) -> list[Path]:
        """Those that lead to a host which has been chosen already."""
        if request.fastest:
            return []
        routes = self.within(request.service, admissible_ms(request.max_rtt_ms), request.avoid)
        return [path for path, _, loss in routes if path[-1] == host and loss <= request.max_loss]

    def within(
        self, service: Service, max_rtt_ms: float | None, avoid: Set[Exclusion]
    ) -> list[Route]:
        """Those that work, meet the bound and use none of `avoid`."""
        if service.name not in self._preferences.paths:
            return []
        return [
            route
            for route in self._working(service).routes
            if (max_rtt_ms is None or route.rtt_ms <= max_rtt_ms)
            and (not avoid or avoid.isdisjoint(parts_of(route.path)))
        ]

    def _working(self, service: Service) -> _Working:
        known = self._checked.get(service.name)
        if known is None or known.service is not service:
            paths = self._preferences.paths[service.name]
            routes = [route for path in paths if (route := self._measure(service, path))]
            hosts = {x.path[-1] for x in routes if self._may_host(service, x.path[-1])}
            known = self._checked[service.name] = _Working(service, routes, hosts)
        return known

    def _measure(self, service: Service, path: Path) -> Route | None:
        """None unless it can carry the service, with no loss that the SLA monitor would leave."""
        view, graph = self._view, self._view.graph
        if path[:1] != (view.name,) or len(set(path)) < len(path):
            return None
        route = measure(graph, path)
        if route is None or not all(map(view.accepts_transit, path[1:-1])):
            return None
        if not view.unaware_of(service).isdisjoint(path[1:-1]):
            return None
        if service.protocol != "udp" and any(graph[a][b].udp_only for a, b in pairwise(path)):
            return None
        if route.loss:
            router = view.router(protocol=service.protocol)
            best = router.route(path[-1], admissible_ms(service.max_rtt_ms))
            if reroute_reason(route, best, None) in (LOSSY_PATH, LOSSY_HOST):
                return None
        return route

    def _may_host(self, service: Service, name: str) -> bool:
        node = self._view.nodes.get(name)
        if node is None or node.profile is None or name in self._view.out_of_service:
            return False
        return not why_not_host(service, name, node.profile)

    def _is_ineligible(self, request: PlacementRequest, name: str) -> bool:
        node = self._view.nodes.get(name)
        return not (node and node.profile) or bool(why_ineligible(request, name, node.profile))


def parts_of(path: Path) -> set[Exclusion]:
    """Its relays and its links."""
    return {*path[1:-1], *map(frozenset, pairwise(path))}
