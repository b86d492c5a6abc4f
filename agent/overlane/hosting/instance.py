"""An instance: one server of a service. Its lanes stay attached while its backend is replaced.

| A backend that ...                     | leads to ...                                        |
|----------------------------------------|-----------------------------------------------------|
| turns healthy                          | new connections going to it; the one before drains  |
| fails in a canary                      | the version in force again                          |
| fails beside one that serves           | another try after a back-off                        |
| fails, and none was ever healthy       | the end of the instance                             |
| exits otherwise                        | a restart of the last version that was healthy      |
| turns unhealthy                        | the same, while it drains                           |
| turns unhealthy, and is an endpoint    | no new lanes or connections until it recovers       |
| keeps failing                          | the end of the instance                             |
"""

import asyncio
import logging
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from overlane.errors import RefusedError
from overlane.hosting.backend_set import BackendSet, why_unready
from overlane.hosting.backoff import Backoff
from overlane.hosting.supervisor import Supervisor
from overlane.hosting.upgrade import Upgrade
from overlane.model.catalog import Service
from overlane.model.versions import share_a_port
from overlane.policy.selection import fits
from overlane_protocol.calls.rooms import RoomId

if TYPE_CHECKING:
    from overlane.hosting.instances import InstanceContext

UNHEALTHY_DRAIN_SHARE = 1 / 3  # of `start_timeout_s`, if lanes must wait; the rest is for the start
AGENT_STOPPING = "the agent is stopping"


class Instance(BackendSet):
    """Owns the backends that serve one set of lanes, and restarts and replaces them."""

    def __init__(
        self, service: Service, number: int, only_room: str | None, context: "InstanceContext"
    ) -> None:
        super().__init__()
        self.service = service  # the version that it should run
        self.number = number  # among those of its service on this node, from 1
        self.only_room = only_room  # it was started for this room, and ends with it
        self.rooms: set[RoomId] = set()  # those in their grace keep it from idling
        self.error: str | None = None  # why it ended
        self.lanes: set[str] = set()
        self.served = False  # a lane has used it, so it stays for `idle_s`
        self.idle_since = time.monotonic()
        self.upgrade = Upgrade(service, context.node, context.ledger, self._held_up)
        self._context = context
        self._backoff = context.backoff if only_room is None else Backoff(context.node)
        self._down_since = 0.0
        self._restart_cause: str | None = None
        self._state_changed = asyncio.Event()

    @property
    def unavailable_s(self) -> float | None:
        """For how long it has taken no connections, if no start is on the way to change that."""
        unavailable = self.error or self.unready_endpoint
        return time.monotonic() - self._down_since if unavailable else None

    @property
    def full(self) -> bool:
        """Whether it takes no lane but those of its rooms."""
        limit = self.service.instance.max_lanes
        return self.only_room is not None or (limit is not None and len(self.lanes) >= limit)

    @property
    def why_starting(self) -> str | None:
        failure = self._backoff.of(self.service, self.number)
        return self._restart_cause or (failure.cause if failure else None)

    def surplus(self) -> set[Supervisor]:
        """The backends whose resources will be given back, and not taken again."""
        staying = None if self.error else self._starting or self.serving
        return self.supervisors - {staying}

    async def ready(self) -> None:
        """Waits for a healthy backend whose limits allow for the lanes, or raises RefusedError."""
        checked = False
        while self.address is None:
            if self.error and not any(each.stopping for each in self.supervisors):
                raise RefusedError(f"the instance did not start: {self.error}", cause="instance")
            if (endpoint := self.unready_endpoint) is None:
                await self._state_changed.wait()
            elif checked:
                raise RefusedError(why_unready(endpoint), cause="instance")
            else:
                checked = await endpoint.health.check_again().wait()
        for supervisor in (self.serving, self._starting):
            if supervisor:
                await supervisor.backend.raise_limits(len(self.lanes))

    def begin(self) -> None:
        self.service = self.upgrade.wanted
        self._launch(self.service)

    def update(self, service: Service) -> None:
        """Takes the service as it is now in force, and moves any change of backend along."""
        upgrade = self.upgrade
        upgrade.in_force = service
        self._follow_upgrade()
        old = self.serving if self.only_room is None else None  # a room keeps its version
        if not old or old.leaving or self._starting or upgrade.same(old.service, self.service):
            return
        if not self._backoff.left_s(self.service, self.number):
            match upgrade.next_step(old, self.supervisors):
                case "start":
                    self._launch(self.service)
                case "stop":
                    old.stop()

    def start_fallback(self) -> bool:
        """Has the version in force start beside a slow canary. Returns whether the two can."""
        good, starting = self.upgrade.in_force, self._starting
        if starting and not self._fallback and self._fits_beside(good, starting.service):
            with suppress(RefusedError):
                self._fallback = self._supervised(good, 0.0)
        return self._fallback is not None

    def end(self, why: str, *, drain: bool = False) -> None:
        """With `drain`, open connections get `drain_s` to finish."""
        if not self.error:
            self.error, self._down_since = why, time.monotonic()
        for supervisor in self.supervisors:
            if drain:
                supervisor.drain(self.service.run.drain_within_s)
            else:
                supervisor.stop()
        self._notify()

    async def may_start(self, supervisor: Supervisor) -> None:
        if self.upgrade.permit:  # the answer may be that another version starts instead
            await self.upgrade.permit.wait()
        await self._context.port_released(supervisor.service)

    def turned_healthy(self, supervisor: Supervisor) -> None:
        old = self._promote(supervisor)
        self._restart_cause = None
        self.upgrade.turned_healthy(supervisor.service)
        for backoff in self._backoff, self._context.backoff:
            backoff.turned_healthy(supervisor.service)
        if old:
            old.drain(self.service.run.drain_within_s)
        self._emit("has rolled out" if old else "is ready")
        self._notify()

    def readiness_changed(self, supervisor: Supervisor) -> None:
        if supervisor is not self.serving or self.error:
            return
        if supervisor.health.ready:
            self._emit("is ready")
        else:
            self._down_since = time.monotonic()
            self._emit(f"is not ready: {supervisor.health.fault}", logging.WARNING)
            if supervisor.service.run.endpoints:  # any other goes on to turn unhealthy
                self._fail_canary(supervisor, why_unready(supervisor))
                self.update(self.upgrade.in_force)
        self._notify()

    def turned_unhealthy(self, old: Supervisor, cause: str, listens: bool) -> None:
        """It may still serve its connections, so it drains beside its replacement if it can."""
        if old.leaving:
            return
        self._fail_canary(old, old.describe(cause))
        new, drain_s = self.upgrade.to_start(), self.service.run.drain_within_s
        overlaps = self._starting or self._fits_beside(new, old.service if listens else None)
        if old.connections and overlaps:
            old.drain(drain_s, cause)
            self._replace(old, old.describe(cause))
        else:
            self._restart_cause = old.describe(cause)
            old.drain(min(drain_s, new.start_timeout_s * UNHEALTHY_DRAIN_SHARE), cause)
        self._notify()

    def _fits_beside(self, new: Service, listening: Service | None) -> bool:
        clash = listening is not None and share_a_port(new, listening)
        return fits(new.instance_need, self._context.ledger.free) and not clash

    def _follow_upgrade(self) -> None:
        before, self.service = self.service, self.upgrade.wanted
        if not self.upgrade.same(before, self.service):
            self.upgrade.begin_anew()
            if self._starting:
                self._starting.stop()
            self._notify()

    def _fail_canary(self, supervisor: Supervisor, cause: str) -> bool:
        """Fails the candidate if that is what failed. Returns whether another version is next."""
        upgrade, candidate = self.upgrade, self.upgrade.candidate
        if candidate is None or not upgrade.is_canary_of(supervisor.service):
            return False
        goes_back = upgrade.reject_candidate(cause, had_started=supervisor.healthy_at is not None)
        self._follow_upgrade()
        self._context.canary_failed(self, candidate, cause)
        return goes_back

    def _launch(self, service: Service, delay_s: float = 0.0) -> None:
        for draining in self.supervisors:  # so that a version that fails cuts no older connection
            if self.upgrade.same(draining.service, service) and draining.undrain():
                self.turned_healthy(draining)
                return
        fallback = self._take_fallback(service, self._context.node)
        self._starting = fallback or self._supervised(service, delay_s)

    def _supervised(self, service: Service, delay_s: float) -> Supervisor:
        supervisor = self._context.new_supervisor(service, self)
        self._context.ledger.reserve_instance(service.instance_need)
        self.supervisors.add(supervisor)
        self._context.spawn(self._supervise(supervisor, delay_s))
        return supervisor

    async def _supervise(self, supervisor: Supervisor, delay_s: float) -> None:
        cause: str | None = "the agent failed; its log has the cause"
        try:
            await supervisor.backend.raise_limits(len(self.lanes))
            cause = await supervisor.run(delay_s)
        except asyncio.CancelledError:
            self.end(AGENT_STOPPING)
            raise
        finally:
            self._context.ledger.release_instance(supervisor.service.instance_need)
            self.supervisors.remove(supervisor)
            self._replace(supervisor, cause)
            if not self.supervisors:
                self._context.stopped(self)
            self._notify()

    def _replace(self, supervisor: Supervisor, cause: str | None) -> None:
        """Does without a backend from now on, and starts another if that leaves none."""
        was_current = supervisor in (self.serving, self._starting)
        if supervisor is self.serving:
            self.serving, self._down_since = None, time.monotonic()
        elif supervisor is self._starting:
            self._starting = None
        elif supervisor is self._fallback:
            self._fallback, self.upgrade.in_force_failed = None, True
        if cause and was_current and not self.error:
            self._failed(supervisor, cause)
        if not (self.error or self.serving or self._starting):
            self._restart()

    def _failed(self, supervisor: Supervisor, cause: str) -> None:
        now, service, upgrade = time.monotonic(), supervisor.service, self.upgrade
        if self._fail_canary(supervisor, cause):
            return
        failure = self._backoff.add(service, self.number, cause, now, supervisor.healthy_at)
        if upgrade.last_healthy and not upgrade.same(service, upgrade.last_healthy):
            if upgrade.same(service, self.service):
                upgrade.did_not_start(cause)
            return
        self._restart_cause = cause
        self._emit(f"failed: {cause}", logging.WARNING)
        upgrade.fall_forward(service)
        self._follow_upgrade()
        if self._starting or not upgrade.same(service, upgrade.to_start()):
            return  # a newer version is about to start
        never_worked = upgrade.last_healthy is None
        if never_worked and self.only_room is not None:
            self._context.backoff.add_for_room(service, self.only_room, cause, now)
        if never_worked or service.run.endpoints or failure.give_up(now - self._down_since):
            self.end(cause, drain=True)

    def _restart(self) -> None:
        service = self.upgrade.to_start()
        try:
            self._launch(service, self._backoff.left_s(service, self.number))
        except RefusedError as refusal:
            self.end(str(refusal), drain=True)

    def _held_up(self, why: str) -> None:
        self._emit(f"has not rolled out: {why}", logging.WARNING)
        self._notify()

    def _emit(self, what: str, level: int = logging.INFO) -> None:
        name = self.service.name
        self._context.events.emit("instance", f"{name} {what}", level, service=name)

    def _notify(self) -> None:
        self._state_changed.set()
        self._state_changed = asyncio.Event()
        self._context.changed(self)
