"""Keeps each service between `min_instances` and `max_instances`, with no leader.

All nodes rank each other alike for a service, so each can tell whether it should start an instance.
"""

import time
from bisect import bisect_left
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, islice

from overlane.errors import RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.instances import Instances
from overlane.hosting.permits import PERMIT_TTL_S, StartPermits, is_unfit
from overlane.mesh.base_view import BaseView
from overlane.mesh.coverage import Coverage
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import Profile
from overlane.policy.selection import fits, rendezvous_rank, why_not_host
from overlane.runtime.slices import in_slices

SETTLE_S = 1.0  # a shortage may only be a view that is still filling


@dataclass
class _Shortage:
    """A service with too few instances, and what is known of this node's turn to start one."""

    service: Service
    profile: Profile | None  # this node's
    may_host: bool  # by that profile
    ahead: set[str] = field(default_factory=set)  # nodes that can start one, and rank before this
    turn_since: float | None = None


class ReplicaController:
    """Starts and stops this node's share of the instances."""

    def __init__(
        self,
        view: View,
        coverage: Coverage,
        services: Mapping[str, Service],
        instances: Instances,
        permits: StartPermits,
    ) -> None:
        self._view = view
        self._coverage = coverage
        self._services = services
        self._instances = instances
        self._permits = permits
        self._shortages: dict[str, _Shortage] = {}
        self._changed_nodes: set[str] = set()  # since the last step
        self._out_of_service: set[str] = set()  # at the last step
        view.updated.subscribe(lambda item: self._changed_nodes.add(item.name))

    async def step(self) -> None:
        view, count = self._view, self._view.instances.host_count
        changed = self._changed_nodes | (view.out_of_service.keys() - self._out_of_service)
        self._changed_nodes, self._out_of_service = set(), set(view.out_of_service)
        me, before, self._shortages = view.nodes[view.name], self._shortages, {}
        running = self._instances.running
        short = [
            service
            for name, service in self._services.items()
            if service.min_instances and name not in running and count(name) < service.min_instances
        ]
        async for service in in_slices(short):
            shortage = before.get(service.name)
            if (
                shortage is None
                or shortage.service is not service
                or shortage.profile is not me.profile
            ):
                shortage = _Shortage(service, me.profile, _may_host(me, service))
            self._shortages[service.name] = shortage
            if not shortage.may_host or self._services.get(service.name) is not service:
                continue
            if service.max_instances == 1:
                await self._start_the_only_one(shortage)
            else:
                self._start_in_turn(shortage, changed)
        async for instance in in_slices(self._instances.all_running()):
            idle = not (instance.lanes or instance.error)
            if idle and (why := self._why_surplus(instance.service)):
                instance.end(why)

    def _start_in_turn(self, shortage: _Shortage, changed: set[str]) -> None:
        service, now = shortage.service, time.monotonic()
        shortage.ahead -= {n for n in shortage.ahead & changed if not self._can_start(n, service)}
        if not self._has_turn(shortage):
            shortage.turn_since = None
        elif shortage.turn_since is None:
            shortage.turn_since = now
        elif now - shortage.turn_since >= SETTLE_S:
            with suppress(RefusedError):  # gossip then shows us full, so the next node tries
                self._instances.start(service)

    async def _start_the_only_one(self, shortage: _Shortage) -> None:
        """The host that suits the most ingresses goes first.

        Nodes may differ on which that is, so each waits by its own place, and takes a permit.
        """
        view, service, now = self._view, shortage.service, time.monotonic()
        if self._instances.why_not_start(service) or not self._can_start(view.name, service):
            shortage.turn_since = None
            return
        shortage.turn_since = shortage.turn_since or now
        if now - shortage.turn_since < SETTLE_S:
            return
        able = [name for name in view.nodes if self._can_start(name, service)]
        ranks = await self._coverage.rank(service, able)
        able.sort(key=lambda name: (ranks[name], rendezvous_rank(service.name, name)))
        if now - shortage.turn_since >= SETTLE_S + PERMIT_TTL_S * able.index(view.name):
            with suppress(RefusedError):
                await self._permits.request(service)
                current = self._services.get(service.name) is service
                if current and service.name not in self._instances.running:
                    self._instances.start(service)

    def _has_turn(self, shortage: _Shortage) -> bool:
        """The nodes are searched only when too few of those found ahead can still start one."""
        view, service, ahead = self._view, shortage.service, shortage.ahead
        missing = service.min_instances - view.instances.host_count(service.name)
        if len(ahead) >= missing or service.name in self._instances.running:
            return False
        if self._instances.why_not_start(service) or not self._can_start(view.name, service):
            return False
        if missing >= len(view.nodes) - view.instances.host_count(service.name):
            return True  # every other node together would be too few
        own_rank = rendezvous_rank(service.name, view.name)
        found = (
            name
            for name in view.nodes
            if name not in ahead
            and rendezvous_rank(service.name, name) < own_rank
            and self._can_start(name, service)
        )
        ahead.update(list(islice(found, missing - len(ahead))))
        return len(ahead) < missing

    def _can_start(self, name: str, service: Service) -> bool:
        node = self._view.nodes.get(name)
        return (
            node is not None
            and node.member.present
            and name not in self._view.out_of_service
            and service.name not in node.usage.instances
            and fits(service.instance_need, node.free)
            and _may_host(node, service)
        )

    def needs(self, instance: Instance) -> bool:
        return self._instances.is_first(instance) and self.keeps(instance.service)

    def keeps(self, service: Service) -> bool:
        """Whether `min_instances` needs the instance here. So a drain waits for replacements."""
        view, name = self._view, service.name
        if not service.min_instances:
            return False
        if view.instances.host_count(name) < service.min_instances:
            return True
        hosts, reports = view.hosts_of(name), view.instances.reports(name)
        if len(hosts) == service.min_instances and view.name in hosts:
            return True
        # The instances in service are kept first; of those the busy ones, and then by rank.
        leaving = view.name in view.out_of_service
        idle = not (view.name in reports and reports[view.name].lanes)
        place = bisect_left(
            hosts, rendezvous_rank(name, view.name), key=partial(rendezvous_rank, name)
        )
        preferred = sum(
            leaving or (not report.lanes, number) < (idle, place)
            for number, host in enumerate(hosts)
            if host != view.name and (report := reports[host]).status == "ready"
        )
        return preferred < service.min_instances

    def _why_surplus(self, service: Service) -> str | None:
        view, profile = self._view, self._view.nodes[self._view.name].profile
        if profile and (why := why_not_host(service, view.name, profile)):
            return f"this node may no longer host it: {why}"
        if (state := view.out_of_service.get(view.name)) and not self.keeps(service):
            return state.why.replace("it is", "this node is")
        if view.name in surplus_hosts(view, service):
            return f"max_instances is {service.max_instances}"
        return None


def surplus_hosts(view: BaseView, service: Service) -> list[str]:
    """Those beyond `max_instances`. A host that no longer fits is leaving, and does not count."""
    hosts, limit = view.hosts_of(service.name), service.max_instances
    if limit is None or view.instances.instance_count(service.name) <= limit:
        return []
    fit = [name for name in hosts if not is_unfit(view.nodes[name], service)]
    reports = view.instances.reports(service.name)
    ahead = accumulate((reports[name].count for name in fit), initial=0)
    return [name for name, count in zip(fit, ahead, strict=False) if count >= limit]


def _may_host(node: Node, service: Service) -> bool:
    return node.profile is not None and not why_not_host(service, node.name, node.profile)
