"""Sorts a problem by its content, so that no method's answer depends on order or names.

The methods break every tie by index, and this order gives the indices their meaning.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray

from overlane.solvers.kind import Indices, SolverRun, or_infinity
from overlane.solvers.placement.data import capabilities
from overlane.solvers.placement.network import Network
from overlane.solvers.placement.problem import (
    Client,
    PlacedLane,
    PlacedService,
    Placement,
    PlacementResult,
    Refusal,
)
from overlane.solvers.refinement import Graph, Refinement, coloured, hashed, numbered
from overlane.solvers.ties import ranks

Method = Callable[[Placement, SolverRun], PlacementResult]
Keys = list[NDArray[Any]]  # to sort by, the most significant first


def in_content_order(method: Method) -> Method:
    """The method gets the sorted problem, and its result is listed in the problem's own order."""

    @wraps(method)
    def ordered(problem: Placement, run: SolverRun) -> PlacementResult:
        result = method(sorted_by_content(problem), run)
        _list_as_in(problem, result)
        return result

    return ordered


def sorted_by_content(problem: Placement) -> Placement:
    content = _Content(problem)
    services = [problem.services[s] for s in content.service_order()]
    position = {service.name: s for s, service in enumerate(services)}

    def with_sorted_wants(client: Client) -> Client:
        if len(client.wants) < 2:
            return client
        wants = tuple(sorted(client.wants, key=position.__getitem__))
        return client.model_copy(update={"wants": wants})

    servers = content.server_order()
    clients = (problem.clients[c] for c in content.client_order(servers).tolist())
    parts = {
        "services": tuple(services),
        "servers": tuple(problem.servers[o] for o in servers.tolist()),
        "clients": tuple(map(with_sorted_wants, clients)),
    }
    return problem.model_copy(update=parts)


class _Content:
    """Holds a problem as ranks, and as a graph whose colours decide what the ranks leave tied."""

    def __init__(self, problem: Placement) -> None:
        network = Network(problem)
        self._site, self._link = network.site, ranks(network.link_ms)
        self._place = np.array([network.index[c.place] for c in problem.clients], np.intp)
        self._service_keys = _ranked([_terms(service) for service in problem.services])
        capacities = _ranked([server.limits for server in problem.servers])
        self._server_keys: Keys = [*(-key for key in capacities), ~network.relays]
        links = [(or_infinity(c.in_mbps), or_infinity(c.out_mbps)) for c in problem.clients]
        self._client_keys = _ranked(links)

        requests = _requests(problem)
        parts = (problem.services, problem.servers, problem.clients, network.index, requests)
        vertices = numbered(*map(len, parts))
        self._services, self._servers, self._clients, self._places, self._requests = vertices
        self._refinement = Refinement(self._graph(problem, requests))
        # Once these differ, whatever else has one colour is interchangeable.
        hosts_today = self._servers[np.unique(requests[requests[:, 2] >= 0, 2])]
        sites = self._places[: self._link.shape[1]]
        self._refinement.separate(np.concatenate([self._services, sites, hosts_today]))

    def service_order(self) -> Indices:
        """The highest priority, then the smallest needs, then the tightest SLA."""
        if not self._service_keys:
            return self._services
        priority, *terms = self._service_keys
        return _sorted([-priority, *terms, *self._structure(self._services)])

    def server_order(self) -> Indices:
        """The largest capacities, then the nearest to the clients."""
        distance = np.bincount(self._place, minlength=len(self._link)) @ self._link
        at_site = [distance[self._site], *self._structure(self._places[self._site])]
        return _sorted([*self._server_keys, *at_site, *self._structure(self._servers)])

    def client_order(self, servers: Indices) -> Indices:
        """The nearest to the servers, then by which server is nearest. Places stay together."""
        distance = self._link @ np.bincount(self._site, minlength=self._link.shape[1])
        keys: Keys = [distance]
        if len(servers):
            sites = list(dict.fromkeys(self._site[servers].tolist()))
            keys.append(self._link[:, sites].argmin(axis=1))
        place_position = _sorted([*keys, *self._structure(self._places)]).argsort()
        own = [*self._client_keys, *self._structure(self._clients)]
        return _sorted([place_position[self._place], *own])

    def _structure(self, vertices: Indices) -> Keys:
        return [self._refinement.chosen_at[vertices], self._refinement.colours[vertices]]

    def _graph(self, problem: Placement, requests: Indices) -> Graph:
        colours = [
            coloured(0, len(self._services), self._service_keys),
            coloured(1, len(self._servers), self._server_keys),
            coloured(2, len(self._clients), self._client_keys),
            coloured(3, len(self._places)),
            coloured(4, len(self._requests)),
        ]
        client, service, now = requests.T
        edges = [
            (self._servers, self._places[self._site]),
            (self._clients, self._places[self._place]),
            (self._requests, self._clients[client]),
            (self._requests, self._services[service]),
            (self._requests[now >= 0], self._servers[now[now >= 0]]),
        ]
        blocks = [
            (self._places, self._places[: self._link.shape[1]], hashed(self._link)),
            (self._services, self._servers, capabilities(problem).astype(np.uint64)),
        ]
        tails, heads = map(np.concatenate, zip(*edges, strict=True))
        return Graph(np.concatenate(colours), tails, heads, blocks)


def _terms(service: PlacedService) -> tuple[float, ...]:
    limits = map(or_infinity, (service.max_rtt_ms, service.max_instances))
    return service.priority, *service.host_need, *service.instance_need, *limits


def _requests(problem: Placement) -> Indices:
    """A row for each request: its client, its service, and its host today or -1."""
    service = {service.name: s for s, service in enumerate(problem.services)}
    server = {server.name: o for o, server in enumerate(problem.servers)}
    rows = [
        (c, service[name], server[client.now[name]] if name in client.now else -1)
        for c, client in enumerate(problem.clients)
        for name in client.wants
    ]
    return np.array(rows, np.intp).reshape(-1, 3)


def _ranked(rows: Sequence[Sequence[float]]) -> Keys:
    return [ranks(column) for column in np.array(rows, float).T]


def _sorted(keys: Keys) -> Indices:
    order: Indices = np.lexsort(keys[::-1])
    return order


def _list_as_in(problem: Placement, result: PlacementResult) -> None:
    clients = {client.name: (c, client.wants) for c, client in enumerate(problem.clients)}
    services = {service.name: s for s, service in enumerate(problem.services)}

    def position(answer: PlacedLane | Refusal) -> tuple[int, int]:
        c, wants = clients[answer.client]
        return c, wants.index(answer.service)

    result.lanes.sort(key=position)
    result.refused.sort(key=position)
    result.instances = {
        server.name: sorted(result.instances[server.name], key=services.__getitem__)
        for server in problem.servers
        if server.name in result.instances
    }
