"""What-if routes and capacities, to try a change on a snapshot before proposing it."""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Self

from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.planner.snapshot import Snapshot
from overlane.policy.routing import Route, Router
from overlane.policy.selection import fits, need_at_host, why_not_host


class Reachability:
    """Finds the hosts and routes that ingresses would have with only some nodes in service."""

    def __init__(self, snapshot: Snapshot, in_service: Set[str]) -> None:
        self._graph = snapshot.graph
        self._nodes = {name: node for name, node in snapshot.nodes.items() if name in in_service}
        self.forwarders = {n for n, node in self._nodes.items() if node.profile.role != "edge"}
        self._routers: dict[tuple[str, str], Router] = {}
        self._hosts: dict[str, list[str]] = {}

    def hosts(self, service: Service) -> list[str]:
        if service.name not in self._hosts:
            able = (n for n, x in self._nodes.items() if not why_not_host(service, n, x.profile))
            self._hosts[service.name] = list(able)
        return self._hosts[service.name]

    def router(self, ingress: str, protocol: str = "tcp") -> Router:
        if (key := (ingress, protocol)) not in self._routers:
            can_relay = self.forwarders.__contains__
            self._routers[key] = Router(self._graph, ingress, can_relay, protocol)
        return self._routers[key]

    def routes(self, ingress: str, service: Service, bound_ms: float | None) -> Iterator[Route]:
        """One to each host within the bound, those with the nearest direct link first."""
        links = self._graph.get(ingress, {})

        def direct_ms(host: str) -> float:
            return 0 if host == ingress else links[host].rtt_ms if host in links else math.inf

        for host in sorted(self.hosts(service), key=direct_ms):
            if route := self.router(ingress).route(host, bound_ms):
                yield route


@dataclass
class ResidualCapacity:
    """Tracks what nodes would have free as lanes are moved between them."""

    free: dict[str, Resources]
    running: set[tuple[str, str]]  # a node and a service

    @classmethod
    def current(cls, snapshot: Snapshot) -> Self:
        capacity = cls({}, set())
        for name, node in snapshot.nodes.items():
            capacity.free[name] = node.limits.minus(Resources(*node.usage.reserved))
            instances = node.usage.instances
            capacity.running |= {(name, s) for s in instances if instances[s].status != "failed"}
        return capacity

    def copy(self) -> Self:
        return type(self)(dict(self.free), set(self.running))

    def take(self, service: Service, path: Sequence[str], former: Sequence[str]) -> bool:
        """Moves a lane if it fits. The former path is not freed, as the new one is taken first."""
        host = path[-1]
        needs = dict.fromkeys(path[1:-1], service.relay_need)
        if host != former[-1]:
            running = (host, service.name) in self.running
            instances = sum(name == service.name for _, name in self.running) if not running else 0
            if service.max_instances and instances >= service.max_instances:
                return False
            needs[host] = need_at_host(service, running)
        if not all(fits(need, self.free[node]) for node, need in needs.items()):
            return False
        self.free |= {node: self.free[node].minus(need) for node, need in needs.items()}
        self.running.add((host, service.name))
        return True
