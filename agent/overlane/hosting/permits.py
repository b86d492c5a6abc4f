"""Permits to start an instance. Gossip is too slow to count hosts that start at the same moment.

So for each service one member, its arbiter, counts them. It need remember a permit only until
gossip shows the instance, and so any member can take its place.
"""

import time
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from overlane.errors import OverlaneError, RefusedError
from overlane.hosting.instances import Instances
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.policy.selection import rendezvous_rank, why_not_host
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.instances import StartRequest

PERMIT_TTL_S = 3.0  # by then gossip has shown the instance, or it was not started
ANSWER_WITHIN_S = 2.0  # a lane may be waiting for the instance


def arbiter_of(service: str, members: Iterable[str]) -> str:
    return min(members, key=partial(rendezvous_rank, service))


def is_unfit(node: Node, service: Service) -> bool:
    """Whether it is known that the node may not host the service."""
    return node.profile is not None and bool(why_not_host(service, node.name, node.profile))


class _Permit(NamedTuple):
    """How many a node may have, until gossip can be expected to say."""

    instances: int
    until: float


class IssuedPermits:
    """An arbiter's recent permits, by what they count: a service, or one rollout of it."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._permits: dict[tuple[Hashable, str], _Permit] = {}  # with the node

    def counts(self, subject: Hashable, gossiped: Mapping[str, int]) -> Counter[str]:
        """By node in service: what gossip shows there, or what it may have if that is more."""
        view, now, counts = self._view, time.monotonic(), Counter(gossiped)
        self._permits = {key: each for key, each in self._permits.items() if each.until > now}
        for (counted, node), permit in self._permits.items():
            if counted == subject and view.is_present(node) and node not in view.out_of_service:
                counts[node] = max(counts[node], permit.instances)
        return counts

    def issue(self, subject: Hashable, node: str, instances: int) -> None:
        self._permits[subject, node] = _Permit(instances, time.monotonic() + PERMIT_TTL_S)


class StartPermits:
    """Holds services to `max_instances`: asks their arbiters, and answers where it is one."""

    def __init__(
        self, view: View, services: Mapping[str, Service], instances: Instances, rpc: Rpc
    ) -> None:
        self._view = view
        self._services = services
        self._instances = instances
        self._rpc = rpc
        self._issued = IssuedPermits(view)
        rpc.serve(calls.PERMIT_START, lambda node, name: self._permit(node, StartRequest(name, 0)))
        rpc.serve(calls.PERMIT_ANOTHER, self._permit)

    def at_limit(self, service: Service) -> bool:
        """Whether gossip shows as many instances as `max_instances` allows."""
        return self._view.instances.at_limit(service)

    async def request(self, service: Service) -> None:
        """Raises RefusedError unless this node may start one more."""
        if service.max_instances is None:
            return
        arbiter = arbiter_of(service.name, self._view.present_names())
        request = StartRequest(service.name, len(self._instances.of(service.name)))
        call = partial(self._rpc.call, arbiter, timeout_s=ANSWER_WITHIN_S)
        try:
            if request.running:
                await call(calls.PERMIT_ANOTHER, request)
            else:
                await call(calls.PERMIT_START, service.name)
        except RefusedError:
            raise
        except OverlaneError:  # it is out of reach, or of release 1.0
            self._permit(self._view.name, request)

    def _permit(self, node: str, request: StartRequest) -> None:
        name, view = request.service, self._view
        service = self._services.get(name)
        if service is None or service.max_instances is None:
            return
        reports = view.instances.reports(name)
        counts = self._issued.counts(name, {x: reports[x].count for x in view.hosts_of(name)})
        for host in list(counts):
            if view.nodes[host].failed(name) or is_unfit(view.nodes[host], service):
                del counts[host]
        counts[node] = request.running
        if counts.total() >= service.max_instances:
            where = ", ".join(sorted(+counts))
            why = f"max_instances is {service.max_instances}, and it runs on {where}"
            raise RefusedError(why, cause="max_instances")
        self._issued.issue(name, node, request.running + 1)
