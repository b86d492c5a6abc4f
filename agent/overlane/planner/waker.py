"""Waking standby nodes on demand, between plans."""

import time
from collections.abc import Mapping
from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.lanes.ingress import Ingress, Refusal
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.planner.planner import Planner
from overlane.policy.routing import Router
from overlane.policy.selection import fits, need_at_host, why_not_host
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks

PAUSE_S = 1.0  # between wakes for one service, so that one burst of refusals wakes one node
BOOT_S = 60.0  # the same pause, if the machine has to start
_IGNORED_CAUSES = ("busy", "max_instances", "room", "unprofitable")  # one more node would not help


class StandbyWaker:
    """Watches this ingress's refused and broken lanes, and has the planner wake a node for them."""

    def __init__(self, view: View, ingress: Ingress, planner: Planner, tasks: Tasks) -> None:
        self._view = view
        self._lanes = ingress.lanes
        self._planner = planner
        self._tasks = tasks
        self._paused_until: dict[str, float] = {}
        ingress.lane_refused.subscribe(self._refused)

    def _refused(self, refusal: Refusal) -> None:
        if self._view.out_of_service and refusal.cause not in _IGNORED_CAUSES:
            self._wake_for(refusal.service, refusal.causes, "was refused")

    async def check(self) -> None:
        if self._view.out_of_service:
            async for lane in in_slices([x for x in self._lanes.values() if x.unrepaired]):
                self._wake_for(lane.service, None, "has no way that meets its SLA")

    def _wake_for(self, service: Service, causes: Mapping[str, str] | None, what: str) -> None:
        now = time.monotonic()
        if now < self._paused_until.get(service.name, 0):
            return
        self._paused_until = {name: at for name, at in self._paused_until.items() if at > now}
        names = self._needed(service, causes)
        self._paused_until[service.name] = now + (BOOT_S if names else PAUSE_S)
        if names:
            self._tasks.spawn(self._wake(service.name, names, f"a lane of {service.name} {what}"))

    async def _wake(self, service: str, names: list[str], reason: str) -> None:
        pause_s = 5 * PAUSE_S
        with suppress(OverlaneError):  # the planner reports it, and a later refusal tries again
            for name in names:
                await self._planner.wake(name, reason)
            pause_s = PAUSE_S if all(map(self._view.is_present, names)) else BOOT_S
        self._paused_until[service] = time.monotonic() + pause_s

    def _needed(self, service: Service, causes: Mapping[str, str] | None) -> list[str]:
        """The cheapest set of standby hosts and relays that gives a route within the SLA."""
        view = self._view
        standby = {name for name, state in view.out_of_service.items() if not state.draining}
        router = Router(
            view.graph, view.name, lambda name: name in standby or view.accepts_transit(name)
        )
        need, options = need_at_host(service, running=False), []
        for node in view.present():
            if not node.profile or why_not_host(service, node.name, node.profile):
                continue
            if node.name in standby:
                able = fits(need, node.profile.capacity.limits)
            else:
                too_far = causes is None or causes.get(node.name) in ("sla", "unreachable")
                able = too_far and node.name not in view.out_of_service
            if able and (route := router.route(node.name, service.max_rtt_ms)):
                options.append(sorted(standby & {*route.path[1:], node.name}))
        # A machine that was stopped has no links to judge it by, so it comes last.
        stopped = [[name] for name in sorted(standby) if self._might_host(service, name)]
        return min(list(filter(None, options)) or stopped, key=self._cost, default=[])

    def _might_host(self, service: Service, name: str) -> bool:
        node = self._view.nodes.get(name)
        unfit = node and node.profile and why_not_host(service, name, node.profile)
        return not (unfit or self._view.is_present(name))

    def _cost(self, names: list[str]) -> float:
        nodes = (self._view.nodes.get(name) for name in names)
        return sum(node.profile.cost.per_hour for node in nodes if node and node.profile)
