"""An instance: one server of a service. Its lanes stay attached while its backend is replaced.

| A backend that ...                     | leads to ...                                        |
|----------------------------------------|-----------------------------------------------------|
| turns healthy                          | new connections going to it; the one before drains  |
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
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from overlane.errors import RefusedError
from overlane.hosting.backoff import Backoff, same_backend
from overlane.hosting.ledger import Ledger
from overlane.hosting.supervisor import BackendConnection, Supervisor
from overlane.model.catalog import Service
from overlane.model.records import InstanceReport
from overlane.policy.selection import fits, shortfall
from overlane.runtime.events import EventLog
from overlane_protocol.calls import RoomId

MAX_FAILURES = 4  # consecutive; a fifth start would keep the lanes waiting through 8 s of back-off
STABLE_S = 60.0  # a failure after this long in good health resets the count
RESTART_DEADLINE_S = 10.0  # lanes without a backend for this long are better placed elsewhere
UNHEALTHY_DRAIN_SHARE = 1 / 3  # of `start_timeout_s`, if lanes must wait; the rest is for the start
AGENT_STOPPING = "the agent is stopping"


@dataclass(frozen=True)
class InstanceContext:
    """What `Instances` gives each instance: shared state, and callbacks for its changes."""

    ledger: Ledger
    backoff: Backoff
    events: EventLog
    new_supervisor: Callable[[Service, "Instance"], Supervisor]
    port_released: Callable[[Service], Awaitable[None]]
    spawn: Callable[[Coroutine[Any, Any, None]], object]
    changed: Callable[["Instance"], None]
    stopped: Callable[["Instance"], None]


class Instance:
    """Owns the backends that serve one set of lanes, and decides on restarts and rollouts."""

    def __init__(
        self, service: Service, number: int, only_room: str | None, context: InstanceContext
    ) -> None:
        self.service = service
        self.number = number  # among those of its service on this node, from 1
        self.only_room = only_room  # it was started for this room, and ends with it
        self.rooms: set[RoomId] = set()  # those in their grace keep it from idling
        self.error: str | None = None  # why it ended
        self.lanes: set[str] = set()
        self.served = False  # a lane has used it, so it stays for `idle_s`
        self.idle_since = time.monotonic()
        self.supervisors: set[Supervisor] = set()  # each has resources reserved in the ledger
        self._context = context
        self._serving: Supervisor | None = None
        self._starting: Supervisor | None = None
        self._last_healthy: Service | None = None  # a version of the service
        self._down_since = 0.0
        self._restart_cause: str | None = None
        self._rollout_error: str | None = None  # why the latest version is not the one that serves
        self._no_room_since: float | None = None
        self._rollout_failed = False  # the latest version has failed to start
        self._state_changed = asyncio.Event()
        self._launch(service)

    @property
    def address(self) -> str | None:
        """The address of the healthy backend, if there is one."""
        serving = self._serving
        return serving.health.address if serving and _is_ready(serving) else None

    @property
    def unavailable_s(self) -> float | None:
        """For how long it has taken no connections, if no start is on the way to change that."""
        unavailable = self.error or self._unready_endpoint()
        return time.monotonic() - self._down_since if unavailable else None

    @property
    def full(self) -> bool:
        """Whether it takes no lane but those of its rooms."""
        limit = self.service.instance.max_lanes
        return self.only_room is not None or (limit is not None and len(self.lanes) >= limit)

    def surplus(self) -> set[Supervisor]:
        """The backends whose resources will be given back, and not taken again."""
        staying = None if self.error else self._starting or self._serving
        return self.supervisors - {staying}

    def connect(
        self, ended: Callable[[], None] = lambda: None, beside: BackendConnection | None = None
    ) -> BackendConnection | None:
        """Counts a new connection or flow. None unless there is a healthy backend.

        It goes where the open connection `beside` went, for as long as that backend drains.
        """
        if beside and (old := next(filter(beside.leads_to, self.supervisors), None)):
            return BackendConnection(old, ended) if old.health.ready and not old.stopping else None
        return BackendConnection(self._serving, ended) if self._serving and self.address else None

    def connection_failed(self) -> None:
        if self._serving:
            self._serving.health.connection_failed()

    async def ready(self) -> None:
        """Waits for a healthy backend whose limits allow for the lanes, or raises RefusedError."""
        checked = False
        while self.address is None:
            if self.error and not any(each.stopping for each in self.supervisors):
                raise RefusedError(f"the instance did not start: {self.error}", cause="instance")
            if (endpoint := self._unready_endpoint()) is None:
                await self._state_changed.wait()
            elif checked:
                raise RefusedError(_why_unready(endpoint), cause="instance")
            else:
                checked = await endpoint.health.check_again().wait()
        for supervisor in (self._serving, self._starting):
            if supervisor:
                await supervisor.backend.raise_limits(len(self.lanes))

    def report(self) -> InstanceReport:
        if self.address:
            return InstanceReport(status="ready", lanes=len(self.lanes), error=self._rollout_error)
        if endpoint := self._unready_endpoint():
            why = _why_unready(endpoint)
            return InstanceReport(status="failed", lanes=len(self.lanes), error=why)
        failure = self._context.backoff.of(self.service)
        cause = self._restart_cause or (failure.cause if failure else None)
        return InstanceReport(status="starting", lanes=len(self.lanes), error=cause)

    def update(self, service: Service) -> None:
        """Takes the service as the catalog now has it, and moves any rollout along."""
        if not same_backend(service, self.service):
            self._rollout_error, self._no_room_since, self._rollout_failed = None, None, False
            if self._starting:
                self._starting.stop()
            self._notify()
        self.service = service
        old = self._serving if self.only_room is None else None  # a match ends as it began
        if old and not (old.leaving or self._starting or same_backend(old.service, service)):
            self._roll_out(old)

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
        await self._context.port_released(supervisor.service)

    def turned_healthy(self, supervisor: Supervisor) -> None:
        old, self._serving, self._starting = self._serving, supervisor, None
        self._last_healthy, self._restart_cause = supervisor.service, None
        if failure := self._context.backoff.of(supervisor.service):
            failure.cause = None
        if same_backend(supervisor.service, self.service):
            self._rollout_error, self._rollout_failed = None, False
        if old:
            old.drain(self.service.run.drain_within_s)
        self._emit("has rolled out" if old else "is ready")
        self._notify()

    def readiness_changed(self, supervisor: Supervisor) -> None:
        if supervisor is not self._serving or self.error:
            return
        if supervisor.health.ready:
            self._emit("is ready")
        else:
            self._down_since = time.monotonic()
            self._emit(f"is not ready: {supervisor.health.fault}", logging.WARNING)
        self._notify()

    def turned_unhealthy(self, old: Supervisor, cause: str, listens: bool) -> None:
        """It may still serve its connections, so it drains beside its replacement if it can."""
        if old.leaving:
            return
        new, drain_s = self._version_to_start(), self.service.run.drain_within_s
        clash = listens and share_a_port(new, old.service)
        room = self._starting or (fits(new.instance_need, self._context.ledger.free) and not clash)
        if old.connections and room:
            old.drain(drain_s, cause)
            self._replace(old, old.describe(cause))
        else:
            self._restart_cause = old.describe(cause)
            old.drain(min(drain_s, new.start_timeout_s * UNHEALTHY_DRAIN_SHARE), cause)
        self._notify()

    def _unready_endpoint(self) -> Supervisor | None:
        serving = self._serving
        if serving and serving.service.run.endpoints and not (serving.leaving or self._starting):
            return None if serving.health.ready else serving
        return None

    def _roll_out(self, old: Supervisor) -> None:
        """Starts the new version beside the old one, or stops the old first if both cannot run."""
        now, new = time.monotonic(), self.service
        failure = self._context.backoff.of(new)
        if failure and failure.back_off_left_s(now):
            return
        need, free = new.instance_need, self._context.ledger.free
        clash = any(share_a_port(new, supervisor.service) for supervisor in self.supervisors)
        if fits(need, free) and not clash:
            self._launch(new)
        elif self._rollout_failed or len(self.supervisors) > 1:
            return  # it is not worth a second outage, or a draining backend will soon make room
        elif not fits(need, room := free.plus(old.service.instance_need)):
            self._set_rollout_error(f"the changed service does not fit: {shortfall(need, room)}")
        else:
            self._no_room_since = self._no_room_since or now
            lack = f"both need port {new.run.port}" if clash else shortfall(need, free)
            why = f"no room for the new server beside the old, which stops first: {lack}"
            self._set_rollout_error(why)
            if not old.connections or now - self._no_room_since >= new.run.drain_within_s:
                old.stop()

    def _launch(self, service: Service, delay_s: float = 0.0) -> None:
        supervisor = self._context.new_supervisor(service, self)
        self._context.ledger.reserve_instance(service.instance_need)
        self.supervisors.add(supervisor)
        self._starting = supervisor
        self._context.spawn(self._supervise(supervisor, delay_s))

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
        was_current = supervisor in (self._serving, self._starting)
        if supervisor is self._serving:
            self._serving, self._down_since = None, time.monotonic()
        elif supervisor is self._starting:
            self._starting = None
        if cause and was_current and not self.error:
            self._failed(supervisor, cause)
        if not (self.error or self._serving or self._starting):
            self._restart()

    def _failed(self, supervisor: Supervisor, cause: str) -> None:
        now, service = time.monotonic(), supervisor.service
        stable = supervisor.healthy_at is not None and now - supervisor.healthy_at >= STABLE_S
        failure = self._context.backoff.add(service, cause, now, reset_count=stable)
        failure.had_started = supervisor.healthy_at is not None
        if self._last_healthy and not same_backend(service, self._last_healthy):
            if same_backend(service, self.service):
                self._rollout_failed = True
                self._set_rollout_error(f"the changed service did not start: {cause}")
            return
        self._restart_cause = cause
        self._emit(f"failed: {cause}", logging.WARNING)
        if self._starting or not same_backend(service, self._version_to_start()):
            return  # a newer version is about to start
        if self._last_healthy is None or service.run.endpoints:
            self.end(cause, drain=True)
        elif failure.count >= MAX_FAILURES or now - self._down_since > RESTART_DEADLINE_S:
            failure.count = max(failure.count, MAX_FAILURES)
            self.end(cause, drain=True)

    def _version_to_start(self) -> Service:
        """The latest, unless it has failed or does not fit and an earlier one worked."""
        need, free = self.service.instance_need, self._context.ledger.free
        usable = not self._rollout_failed and fits(need, free)
        return self.service if usable else self._last_healthy or self.service

    def _restart(self) -> None:
        service = self._version_to_start()
        failure = self._context.backoff.of(service)
        try:
            self._launch(service, failure.back_off_left_s(time.monotonic()) if failure else 0.0)
        except RefusedError as refusal:
            self.end(str(refusal), drain=True)

    def _set_rollout_error(self, why: str) -> None:
        if why != self._rollout_error:
            self._rollout_error = why
            self._emit(f"has not rolled out: {why}", logging.WARNING)
            self._notify()

    def _emit(self, what: str, level: int = logging.INFO) -> None:
        name = self.service.name
        self._context.events.emit("instance", f"{name} {what}", level, service=name)

    def _notify(self) -> None:
        self._state_changed.set()
        self._state_changed = asyncio.Event()
        self._context.changed(self)


def _is_ready(supervisor: Supervisor) -> bool:
    return supervisor.health.ready and not supervisor.leaving


def _why_unready(endpoint: Supervisor) -> str:
    return endpoint.describe(f"it turned unhealthy: {endpoint.health.fault}")


def share_a_port(a: Service, b: Service) -> bool:
    return a.run.port is not None and a.run.port == b.run.port and not (a.run.image or b.run.image)
