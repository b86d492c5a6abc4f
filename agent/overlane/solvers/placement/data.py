"""A problem by index and in arrays, which is how the methods read it.

Throughout this package `r` is the index of a request, `s` of a service and `o` of a server.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from overlane.model.resources import Resources
from overlane.policy.selection import missing_labels, need_at_host
from overlane.solvers.kind import Floats, Mask, or_infinity
from overlane.solvers.placement.network import ANY_RTT_MS, Network
from overlane.solvers.placement.problem import Placement
from overlane.solvers.placement.rounding import ROUNDING, fits
from overlane.solvers.ties import ranks


class Request(NamedTuple):
    """One client's request for one service, as indices."""

    client: int
    service: int
    place: int
    now: int | None  # its host today


class ProblemData:
    """Holds a problem's needs, limits and objective as arrays, which no method changes."""

    def __init__(self, problem: Placement) -> None:
        self.problem = problem
        self.services = services = problem.services
        self.servers = servers = problem.servers
        self.network = Network(problem)
        self.limits: Floats = np.array([server.limits for server in servers]).reshape(-1, 4)
        self.limits *= 1 + ROUNDING  # so that an exact fit survives rounding, at any magnitude
        self.lane_need: Floats = np.array([s.host_need for s in services]).reshape(-1, 4)
        self.instance_need: Floats = np.array([s.instance_need for s in services]).reshape(-1, 4)
        self.relay_need: Floats = np.array([s.relay_need for s in services]).reshape(-1, 4)
        self.host_needs = [(need_at_host(s, False), need_at_host(s, True)) for s in services]
        self.bound_ms = [(s.max_rtt_ms or ANY_RTT_MS) * (1 + ROUNDING) for s in services]
        self.max_instances = [or_infinity(service.max_instances) for service in services]
        self.max_moves = or_infinity(problem.max_moves)
        self.may_host = capabilities(problem)
        self.most_lanes = self._most_lanes()
        self.can_host: Mask = self.most_lanes > 0

        service_index = {service.name: s for s, service in enumerate(services)}
        server_index = {server.name: o for o, server in enumerate(servers)}
        self.requests: list[Request] = []
        self.of_service: list[list[int]] = [[] for _ in services]
        self.client_limits: dict[int, Resources] = {}  # only where the link can bind

        @cache
        def binding(wants: tuple[str, ...], *link_mbps: float | None) -> Resources | None:
            needs = (services[service_index[name]].client_need for name in wants)
            limits = Resources(0, 0, *map(or_infinity, link_mbps)).times(1 + ROUNDING)
            return None if fits(reduce(Resources.plus, needs, Resources()), limits) else limits

        for c, client in enumerate(problem.clients):
            place = self.network.index[client.place]
            for name in client.wants:
                s = service_index[name]
                self.of_service[s].append(len(self.requests))
                now = server_index[client.now[name]] if name in client.now else None
                self.requests.append(Request(c, s, place, now))
            if limits := binding(client.wants, client.in_mbps, client.out_mbps):
                self.client_limits[c] = limits

        # Equation 13, as what one lane of each service adds and one used server takes away.
        self.demand = np.array([len(requests) for requests in self.of_service], np.intp)
        priority = np.array([service.priority for service in services], float)
        self.gain: Floats = problem.alpha * priority / (float(priority @ self.demand) or 1)
        self.server_cost = (1 - problem.alpha) / max(len(servers), 1)

    def services_by_weighted_demand(self) -> list[int]:
        """The order of algorithms 1 and 2: by priority times requests, the largest first."""
        weights = np.array([service.priority for service in self.services]) * self.demand
        order: list[int] = np.argsort(-ranks(weights), kind="stable").tolist()
        return order

    def in_reach(self, place: int, service: int) -> Mask:
        """The servers that could serve a request if it were the only one."""
        near = self.network.fastest_ms(place) <= self.bound_ms[service]
        reach: Mask = self.can_host[service] & near
        return reach

    def in_direct_reach(self, place: int, service: int) -> Mask:
        """Equation 12."""
        near = self.network.direct_ms(place) <= self.bound_ms[service]
        reach: Mask = self.can_host[service] & near
        return reach

    def affordable(self, request: Request) -> bool:
        """Whether the client's own link could carry this lane alone."""
        limits = self.client_limits.get(request.client)
        return limits is None or fits(self.services[request.service].client_need, limits)

    def _most_lanes(self) -> Floats:
        """By service and server, how many lanes fit if nothing else is there."""
        most = np.zeros(self.may_host.shape)
        for s, lane in enumerate(self.lane_need):
            room = self.limits - self.instance_need[s]
            possible = self.may_host[s] & (room >= lane).all(axis=1) & (self.max_instances[s] > 0)
            most[s, possible] = lanes_within(room[possible], lane)
        return most


def capabilities(problem: Placement) -> Mask:
    """R of equation 2, by service and server."""
    by_labels: dict[frozenset[tuple[str, str]], list[bool]] = {}
    may_host = np.zeros((len(problem.services), len(problem.servers)), bool)
    for o, server in enumerate(problem.servers):
        if server.role == "server":
            key = frozenset(server.labels.items())
            if key not in by_labels:
                by_labels[key] = [not missing_labels(s, server.labels) for s in problem.services]
            may_host[:, o] = by_labels[key]
    return may_host


def lanes_within(room: Floats, lane: Floats) -> Floats:
    """How many lanes each row of room holds. A rounding error can only make it too many."""
    spent = lane > 0
    with np.errstate(over="ignore"):
        shares = (room[..., spent] / lane[spent]).min(axis=-1, initial=1e9)
    lanes: Floats = np.floor(shares * (1 + ROUNDING))
    return lanes
