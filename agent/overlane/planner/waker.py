"""Getting capacity between plans, for this ingress's lanes: by a wake, or by a plan at once."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from overlane.config import PlanConfig
from overlane.errors import OverlaneError
from overlane.lanes.ingress import CapacityWait, Ingress
from overlane.lanes.lane import Lane
from overlane.lanes.placement import NoHostError, PlacementRequest
from overlane.lanes.steering import Preferences
from overlane.mesh.view import View
from overlane.planner.booting import BOOT_S, BootingNodes, has_joined
from overlane.planner.planner import Planner
from overlane.planner.plans import Plans, Settings
from overlane.planner.shortage import (
    INCURABLE,
    Response,
    might_host,
    needs_larger_lease,
    nodes_to_wake,
    respond,
)
from overlane.planner.surprise import SurpriseDetector
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane.state.catalog import LiveCatalog
from overlane_protocol import revisions

MAX_ASKS = 4  # of one lane: those that shared its wait may have filled the node that was woken
REPLAN_WAIT_S = 10.0  # enough to start a worker and call a quick hook
RETRY_S = 5.0  # after a wake has failed, during which lanes are refused at once
REPAIR_S = 1.0  # between wakes for open lanes, which need that long to move to the first
POLL_S = 0.02  # of the view, while lanes wait
PAUSE_S = 0.2  # between a lane's tries at a node that is settling; each is a call to it
MAX_REMEMBERED = 256  # responses; an overload refuses many lanes for the same causes


class StandbyWaker:
    """Carries out what `shortage` decides. The lanes of a service share one wait."""

    def __init__(
        self,
        config: PlanConfig,
        view: View,
        catalog: LiveCatalog,
        ingress: Ingress,
        preferences: Preferences,
        plans: Plans,
        planner: Planner,
        booting: BootingNodes,
        tasks: Tasks,
    ) -> None:
        self._own_settings = Settings.of(config)
        self._view = view
        self._catalog = catalog
        self._lanes = ingress.lanes
        self._preferences = preferences
        self._plans = plans
        self._planner = planner
        self._booting = booting
        self._tasks = tasks
        self._detector = SurpriseDetector(config.every_s)
        self._waits: dict[str, asyncio.Task[bool]] = {}  # these three by service
        self._failed_until: dict[str, float] = {}
        self._repairing_until: dict[str, float] = {}
        self._failed_at: dict[str, float] = {}  # by node: when a wake of it last failed
        self._responses: dict[object, Response] = {}
        ingress.capacity_wanted.subscribe(self._offer_wait)
        ingress.placed_at_once.subscribe(lambda x: self._detector.admitted(x, time.monotonic()))
        view.updated.subscribe(lambda _: self._responses.clear())
        view.links_changed.subscribe(self._responses.clear)
        catalog.changed.subscribe(self._follow_catalog)

    def _offer_wait(self, wait: CapacityWait, error: NoHostError) -> None:
        if any(self._booting.is_settling(*each) for each in error.causes.items()):
            wait.retry = self._tasks.spawn(asyncio.sleep(PAUSE_S, True))
        else:
            wait.retry = self._request_capacity(wait.request, error, wait.asks)
            wait.asks += 1

    def _request_capacity(
        self, request: PlacementRequest, error: NoHostError, asks: int
    ) -> asyncio.Future[bool] | None:
        """None refuses the lane."""
        name, now = request.service.name, time.monotonic()
        if error.cause in INCURABLE or asks >= MAX_ASKS or name not in self._catalog.services:
            return None
        if wait := self._waits.get(name):
            return wait
        service, nodes = request.service, self._view.nodes
        if booting := tuple(x for x in self._booting.names() if might_host(service, nodes.get(x))):
            return self._share(name, self._await_joining(booting))
        limit = service.max_blocking_or(self._settings().max_blocking)
        response = self._respond(request, error, self._detector.allows_refusal(name, limit))
        if response.wake and now >= self._failed_until.get(name, now):
            return self._share(name, self._wake(name, response.wake, "has no server with room"))
        if asks:  # the detector hears of each lane once
            return None
        if response.asks_for_plan(self._detector, name, limit, now):
            return self._share(name, self._replan(name))
        return None

    async def check(self) -> None:
        """Does the same for open lanes that have lost their way. They repair themselves."""
        if self._view.out_of_service or self._catalog.leases:
            async for lane in in_slices([x for x in self._lanes.values() if x.unrepaired]):
                self._help_repair(lane, time.monotonic())

    def _help_repair(self, lane: Lane, now: float) -> None:
        name, pauses = lane.service.name, (self._failed_until, self._repairing_until)
        if name in self._waits or any(now < until.get(name, now) for until in pauses):
            return
        self._repairing_until[name] = now + REPAIR_S
        view, leases, need = self._view, self._catalog.leases, (lane.service, lane.max_path_ms)
        if names := nodes_to_wake(view, leases, *need, None, self._failed_at):
            self._share(name, self._wake(name, names, "has no way that meets its SLA"))
        elif (
            self._replans()
            and (nodes_to_wake(view, {}, *need, None) or needs_larger_lease(view, leases, *need))
            and self._detector.may_replan(name, now)
        ):
            self._share(name, self._replan(name))

    def _settings(self) -> Settings:
        """Those that count are the planner's, and an ingress's own config may say nothing."""
        settings = self._plans.settings or self._own_settings
        self._detector.every_s = settings.every_s
        return settings

    def _replans(self) -> bool:
        if self._settings().apply != "auto":
            return False
        planner = self._view.nodes.get(self._planner.elected())
        return planner is not None and planner.speaks(revisions.STEERING)

    def _respond(self, request: PlacementRequest, error: NoHostError, allowed: bool) -> Response:
        service, replans = request.service, self._replans()
        preferred = self._preferences.paths.get(service.name, ())
        refusal = request.max_rtt_ms, tuple(error.causes.items())
        key = service.name, refusal, preferred, replans, allowed
        if key not in self._responses:
            if len(self._responses) >= MAX_REMEMBERED:
                self._responses.clear()
            self._responses[key] = respond(
                self._view,
                self._catalog.leases,
                service,
                request.max_rtt_ms,
                error.cause,
                error.causes,
                preferred,
                replans,
                allowed,
                self._failed_at,
            )
        return self._responses[key]

    def _share(self, service: str, work: Coroutine[Any, Any, bool]) -> asyncio.Task[bool]:
        def ended(task: asyncio.Task[bool]) -> None:
            del self._waits[service]
            self._repairing_until[service] = time.monotonic() + REPAIR_S

        task = self._waits[service] = self._tasks.spawn(work)
        task.add_done_callback(ended)
        return task

    async def _wake(self, service: str, names: tuple[str, ...], what: str) -> bool:
        try:
            for name in names:
                await self._planner.wake(name, f"a lane of {service} {what}")
        except OverlaneError:  # the planner reports it
            woken = False
        else:
            woken = await self._await_joining(names)
        if not woken:
            self._failed_until[service] = time.monotonic() + RETRY_S
            self._failed_at |= dict.fromkeys(names, time.monotonic())
            self._responses.clear()
        return woken

    async def _replan(self, service: str) -> bool:
        async def ask() -> tuple[str, ...] | None:
            try:
                return await self._planner.replan(service)
            except OverlaneError:  # the back-off decides when it is asked again
                return None

        # Not cancelled when time is up: if this node is the planner, that would stop the plan.
        asking = self._tasks.spawn(ask())
        await asyncio.wait([asking], timeout=REPLAN_WAIT_S)
        woken = asking.result() if asking.done() else None
        return woken is not None and await self._await_joining(woken)

    async def _await_joining(self, names: tuple[str, ...]) -> bool:
        view = self._view

        def in_service() -> bool:
            return view.out_of_service.keys().isdisjoint(names)

        def settled() -> bool:
            """A node that is drained, or put back on standby, ends the wait too."""
            reachable = (has_joined(view, x) and view.router().fastest(x) for x in names)
            return not in_service() or all(reachable)

        return await _until(in_service, RETRY_S) and await _until(settled, BOOT_S)

    def _follow_catalog(self) -> None:
        self._responses.clear()
        self._failed_at = {x: at for x, at in self._failed_at.items() if x in self._catalog.nodes}
        for table in (self._detector.services, self._failed_until, self._repairing_until):
            for name in table.keys() - self._catalog.services.keys():
                del table[name]


async def _until(condition: Callable[[], bool], within_s: float) -> bool:
    deadline = time.monotonic() + within_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(POLL_S)
    return True
