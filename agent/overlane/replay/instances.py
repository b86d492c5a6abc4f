"""A replay's instances: started for a lane or for `min_instances`, and stopped when idle."""

import math
from collections.abc import Mapping
from functools import partial

from overlane.errors import RefusedError
from overlane.hosting.replicas import surplus_hosts
from overlane.mesh.base_view import BaseView
from overlane.mesh.coverage import Coverage
from overlane.model.catalog import Service
from overlane.model.versions import one_per_node
from overlane.policy.selection import fits, need_at_host, rendezvous_rank, why_not_host
from overlane.replay.clock import VirtualClock, run_at_once
from overlane.replay.nodes import VirtualInstance, VirtualNode

SHORTAGE_RETRY_S = 10.0  # while no server has room for `min_instances`; each try reads them all


class VirtualInstances:
    """Decides for all nodes at once what each one's replica controller and sweep would."""

    def __init__(
        self,
        nodes: Mapping[str, VirtualNode],
        services: Mapping[str, Service],
        view: BaseView,
        coverage: Coverage,
        clock: VirtualClock,
    ) -> None:
        self.due_s = 0.0  # the time of the next sweep that may change anything
        self._nodes = nodes
        self._services = services
        self._view = view
        self._coverage = coverage
        self._clock = clock

    def choose(self, node: VirtualNode, service: Service) -> VirtualInstance | None:
        """The oldest with a place, or None if one may start. Raises RefusedError otherwise."""
        running = node.instances.get(service.name, ())
        for instance in running:
            if instance.lanes != instance.max_lanes:
                return instance
        if running and one_per_node(service):
            raise RefusedError("its only instance is full", cause="full")
        node.accounts.require(need_at_host(service, running=False))
        if self._view.instances.at_limit(service):
            raise RefusedError(f"max_instances is {service.max_instances}", cause="max_instances")
        return None

    def start(self, node: VirtualNode, service: Service) -> VirtualInstance:
        node.accounts.reserve_instance(service.instance_need)
        instance = VirtualInstance(service, service.instance.max_lanes, self._clock.now_s)
        node.instances.setdefault(service.name, []).append(instance)
        self.index(node)
        if service.min_instances:  # an idle one that was kept may go now
            self.due_s = self._clock.now_s
        return instance

    def note_idle(self, node: VirtualNode, instance: VirtualInstance) -> None:
        instance.idle_since_s = self._clock.now_s
        self.due_s = min(self.due_s, self._stops_at_s(node, instance))

    def index(self, node: VirtualNode) -> None:
        node.forget_usage()
        in_service = node.name not in self._view.out_of_service
        self._view.instances.update(node.name, node.usage.instances, in_service=in_service)

    def sweep(self) -> None:
        self.due_s = math.inf
        for service in self._services.values():
            self._start_missing(service)
            hosts = self._view.instances.reports(service.name)
            # Of idle instances, `min_instances` keeps those that rank first.
            for name in sorted(hosts, key=partial(rendezvous_rank, service.name), reverse=True):
                self._stop_idle(self._nodes[name], service)

    def _start_missing(self, service: Service) -> None:
        missing = service.min_instances - self._view.instances.host_count(service.name)
        if missing <= 0:
            return
        able = [name for name, node in self._nodes.items() if self._can_start(node, service)]
        able.sort(key=partial(rendezvous_rank, service.name))
        if service.max_instances == 1:
            able.sort(key=run_at_once(self._coverage.rank(service, able)).__getitem__)
        for name in able[:missing]:
            self.start(self._nodes[name], service)
        if len(able) < missing:
            self.due_s = min(self.due_s, self._clock.now_s + SHORTAGE_RETRY_S)

    def _can_start(self, node: VirtualNode, service: Service) -> bool:
        return (
            node.profile is not None
            and not why_not_host(service, node.name, node.profile)
            and node.name not in self._view.out_of_service
            and service.name not in node.instances
            and fits(service.instance_need, node.accounts.free)
        )

    def _stop_idle(self, node: VirtualNode, service: Service) -> None:
        running = node.instances[service.name]
        for instance in [each for each in reversed(running) if not each.lanes]:
            others = sum(host != node.name for host in self._view.hosts_of(service.name))
            if instance is running[0] and others < service.min_instances:
                continue
            if (stops_at_s := self._stops_at_s(node, instance)) > self._clock.now_s:
                self.due_s = min(self.due_s, stops_at_s)
                continue
            running.remove(instance)
            if not running:
                del node.instances[service.name]
            node.accounts.release_instance(service.instance_need)
            self.index(node)

    def _stops_at_s(self, node: VirtualNode, instance: VirtualInstance) -> float:
        view, service = self._view, instance.service
        unwanted = node.name in view.out_of_service or node.name in surplus_hosts(view, service)
        return instance.idle_since_s + (0 if unwanted else service.idle_s)
