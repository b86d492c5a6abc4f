"""The paths within its SLA that a stream could be steered onto, if their nodes were awake."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from overlane.model.catalog import Service
from overlane.planner.snapshot import Snapshot
from overlane.planner.what_if import Reachability
from overlane.policy.rerouting import LOSSY, VERY_LOSSY, admissible_ms
from overlane.policy.routing import Route, detour_limit_ms, measure
from overlane.policy.selection import NEAREST

CHEAPEST = 5  # hosts beyond the nearest; each adds a column for every stream
DETOURS = 2  # to one host, each by another relay

Path = tuple[str, ...]
Leases = tuple[tuple[str, bool], ...]  # as `Snapshot.leases_on` gives them


class Bottleneck(NamedTuple):
    """The node of a path that holds the fewest lanes of a service, when it is empty."""

    node: str
    lanes: float  # whole ones
    exact: float


class Candidate(NamedTuple):
    """One path, with what it crosses."""

    path: Path
    leases: Leases  # those with a capacity
    lease_price: float  # of one more Mb/s on all of those, an hour
    metered_price: float  # of one lane in use for an hour, on leases with no capacity
    bottleneck: Bottleneck


class CandidatePaths:
    """Owns the searches, which hold while the links, the members and the prices do."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._reach = Reachability(snapshot, snapshot.in_state("awake", "standby"))
        self._found: dict[object, list[Candidate]] = {}

    def hosts(self, service: Service) -> list[str]:
        return self._reach.hosts(service)

    def of(self, ingress: str, service: Service) -> list[Candidate]:
        """The nearest first."""
        terms = service.max_rtt_ms, service.protocol, service.host_need, service.instance_need
        key = ingress, (*self.hosts(service),), terms
        if key not in self._found:
            self._found[key] = [x for x in self._search(ingress, service) if x.bottleneck.lanes]
        return self._found[key]

    def if_usable(self, path: Path, service: Service) -> Candidate | None:
        """A path that is preferred or in use, unless it has left the SLA or lost a node."""
        route, bound_ms = measure(self._snapshot.graph, path), admissible_ms(service.max_rtt_ms)
        if route is None or route.rtt_ms > (bound_ms or math.inf) or route.loss >= VERY_LOSSY:
            return None
        if path[-1] not in self.hosts(service) or not self._reach.forwarders.issuperset(path[1:]):
            return None
        found = self._describe(path, service)
        return found if found.bottleneck.lanes else None

    def _search(self, ingress: str, service: Service) -> list[Candidate]:
        snapshot, router = self._snapshot, self._reach.router(ingress, service.protocol)
        bound_ms = admissible_ms(service.max_rtt_ms)
        routes = [x for host in self.hosts(service) if (x := router.route(host, bound_ms))]
        routes = [route for route in routes if route.loss < VERY_LOSSY] or routes
        routes.sort(key=lambda route: (round(route.rtt_ms), route.path))
        first = {route: self._describe(route.path, service) for route in routes}

        def price(route: Route) -> tuple[float, float]:
            cost, candidate = snapshot.nodes[route.path[-1]].profile.cost, first[route]
            by_use = cost.per_mbps_hour + candidate.lease_price + candidate.metered_price
            return by_use, cost.per_hour

        further = routes[NEAREST:]
        kept = {*routes[:NEAREST], *sorted(further, key=price)[:CHEAPEST]}
        kept.update(route for route in further if first[route].leases)
        return [
            candidate
            for route in routes
            if route in kept
            for candidate in (first[route], *self._detours(route, first[route], service))
        ]

    def _detours(self, route: Route, usual: Candidate, service: Service) -> list[Candidate]:
        """Other ways to its host, where they could be cheaper or add to a full lease or relay."""
        leases, cost = self._snapshot.leases, self._snapshot.cost_per_hour
        bounded = any(leases[name].max_mbps is not None for name, _ in usual.leases)
        relays = route.path[1:-1]
        has_choice = bounded or usual.bottleneck.node in relays or any(map(cost, relays))
        if not (has_choice or usual.lease_price or usual.metered_price):
            return []
        found = [
            (other.lease_price, other.metered_price, cost(other.path[1]), round(rtt_ms), other)
            for rtt_ms, other in self._by_one_relay(route, service)
            if has_choice
            or other.lease_price < usual.lease_price
            or other.metered_price < usual.metered_price
        ]
        return [each[-1] for each in sorted(found)[:DETOURS]]

    def _by_one_relay(self, route: Route, service: Service) -> Iterator[tuple[float, Candidate]]:
        graph, ingress, host = self._snapshot.graph, route.path[0], route.path[-1]
        bound_ms = admissible_ms(service.max_rtt_ms) or detour_limit_ms(route.rtt_ms)
        for relay in self._reach.forwarders & graph[ingress].keys() & graph[host].keys():
            links, path = (graph[ingress][relay], graph[relay][host]), (ingress, relay, host)
            rtt_ms = sum(link.rtt_ms for link in links)
            unfit = (x.loss >= LOSSY or (x.udp_only and service.protocol != "udp") for x in links)
            if rtt_ms <= bound_ms and path != route.path and not any(unfit):
                yield rtt_ms, self._describe(path, service)

    def _describe(self, path: Path, service: Service) -> Candidate:
        leases, mbps = self._snapshot.leases, service.lane.widest_mbps
        crossed = self._snapshot.leases_on(path) if mbps else []
        sized = tuple(hop for hop in crossed if leases[hop[0]].capacity_mbps is not None)
        prices = {hop: leases[hop[0]].cost_per_mbps_hour for hop in crossed}
        metered = sum(price for hop, price in prices.items() if hop not in sized)
        bottleneck = _bottleneck(self._snapshot, path, service)
        return Candidate(path, sized, sum(prices[hop] for hop in sized), metered * mbps, bottleneck)


def _bottleneck(snapshot: Snapshot, path: Path, service: Service) -> Bottleneck:
    needs = dict.fromkeys(path, service.relay_need)
    needs |= {path[0]: service.client_need, path[-1]: service.host_need}
    exact, node = math.inf, path[-1]
    for name, need in needs.items():
        free = snapshot.nodes[name].limits
        free = free.minus(service.instance_need) if name == path[-1] else free
        each = (max(has, 0) / takes for has, takes in zip(free, need, strict=True) if takes)
        if (lanes := min(each, default=math.inf) if min(free) >= 0 else 0) < exact:
            exact, node = lanes, name
    return Bottleneck(node, math.floor(exact + 1e-9) if exact < math.inf else exact, exact)
