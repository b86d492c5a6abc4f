"""The instances on this node: started when a lane needs one, and stopped when idle."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count
from typing import Any

from overlane.errors import RefusedError
from overlane.hosting.backoff import Backoff, Failure
from overlane.hosting.drivers import Drivers
from overlane.hosting.instance import AGENT_STOPPING, Instance
from overlane.hosting.instance_reports import joint_report
from overlane.hosting.ledger import Ledger
from overlane.hosting.logs import Logs
from overlane.hosting.output import Output
from overlane.hosting.supervisor import Supervisor
from overlane.model.catalog import Service
from overlane.model.records import InstanceReport
from overlane.model.resources import Resources
from overlane.model.versions import share_a_port
from overlane.policy.selection import fits, need_at_host
from overlane.runtime.events import EventLog
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic

RECHECK_S = 0.25  # a waiting lane also needs the end of a back-off, or room that lanes give back


@dataclass(frozen=True)
class InstanceContext:
    """What `Instances` gives each instance: shared state, and callbacks for its changes."""

    node: str
    ledger: Ledger
    backoff: Backoff
    events: EventLog
    new_supervisor: Callable[[Service, Instance], Supervisor]
    port_released: Callable[[Service], Awaitable[None]]
    spawn: Callable[[Coroutine[Any, Any, None]], object]
    changed: Callable[[Instance], None]
    stopped: Callable[[Instance], None]
    canary_failed: Callable[[Instance, Service, str], None]


class Instances:
    """Owns this node's instances."""

    def __init__(
        self,
        node: str,
        drivers: Drivers,
        ledger: Ledger,
        logs: Logs,
        events: EventLog,
        tasks: Tasks,
    ) -> None:
        self.running: dict[str, list[Instance]] = {}  # by service, the oldest first; none is empty
        self.ending: set[Instance] = set()  # their backends still drain or stop
        self.isolated: dict[str, Instance] = {}  # by service: canaries that take no lanes
        self.logs = logs
        self.changed: Topic[()] = Topic()  # what `reports` says may be different
        self.stopped: Topic[Instance] = Topic()
        self.starting: Topic[Instance] = Topic()  # before it has chosen a version
        self.state_changed: Topic[Instance] = Topic()
        self.canary_failed: Topic[Instance, Service, str] = Topic()
        self._drivers = drivers
        self._ledger = ledger
        self._events = events
        self._backoff = backoff = Backoff(node)
        self._context = InstanceContext(
            node,
            ledger,
            backoff,
            events,
            self._supervisor,
            self._port_released,
            tasks.spawn,
            self._changed,
            self._stopped,
            self.canary_failed.publish,
        )
        self._state_changed = asyncio.Event()
        self._closed = False

    def of(self, service: str) -> Sequence[Instance]:
        return self.running.get(service, ())

    def all_running(self) -> list[Instance]:
        return [instance for instances in self.running.values() for instance in instances]

    def is_first(self, instance: Instance) -> bool:
        """Whether it is the one that stays if `min_instances` needs any on this node."""
        shared = (each for each in self.of(instance.service.name) if each.only_room is None)
        return instance is next(shared, None)

    def why_not_start(self, service: Service) -> str | None:
        """Why this node starts no further instance of the service for now."""
        if self._closed:
            return AGENT_STOPPING
        if failure := self._backing_off(service):
            wait_s = math.ceil(failure.back_off_left_s(time.monotonic()))
            return f"the instance keeps failing (next try in {wait_s} s): {failure.cause}"
        return None

    def worth_waiting_for(self, service: Service, running: Instance | None) -> bool:
        """Whether a lane for that instance, or a new one, is refused now but taken if it waits."""
        if self._closed:
            return False
        if failure := None if running else self._backing_off(service):
            left_s = failure.back_off_left_s(time.monotonic())
            return failure.had_started and left_s < service.start_timeout_s
        need, free = need_at_host(service, running is not None), self._ledger.free
        if fits(need, free):
            return False
        freed = (
            supervisor.service.instance_need
            for instance in (*self.of(service.name), *self.ending)
            for supervisor in instance.surplus()
            if supervisor.stopping or instance.service.name == service.name
        )
        return fits(need, reduce(Resources.plus, freed, free))

    async def next_change(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(RECHECK_S):
                await self._state_changed.wait()

    def start(self, service: Service, only_room: str | None = None) -> Instance:
        instance = self._new(service, only_room, self._context)
        self.starting.publish(instance)
        instance.begin()
        if (canary := self.isolated.get(service.name)) and share_a_port(service, canary.service):
            canary.end("a lane needs its port")
        self.running.setdefault(service.name, []).append(instance)
        self._changed(instance)
        return instance

    def start_isolated(self, candidate: Service, only_room: str | None) -> Instance:
        """A canary that takes no lanes, is in no report, and whose failures bar no other start."""
        context = replace(self._context, backoff=Backoff(self._context.node))
        instance = self._new(candidate, only_room, context)
        instance.upgrade.candidate, instance.upgrade.canary = candidate, True
        instance.begin()
        self.isolated[candidate.name] = instance
        return instance

    def forget_failures(self, service: str) -> None:
        if self._backoff.forget(service):
            self.changed.publish()

    def stop_obsolete(self, services: Mapping[str, Service]) -> None:
        """Stops what no lane may use, before a service of the same name can take its place."""
        for instance in self._all():
            service = services.get(instance.service.name)
            if service is None:
                instance.end("its service was deleted")
            elif service.protocol != instance.service.protocol:
                instance.end("its protocol was changed")
        if self._backoff.prune(services, self.running, time.monotonic()):
            self.changed.publish()

    def sweep(self, services: Mapping[str, Service], keep: Callable[[Service], bool]) -> None:
        """`keep` says whether a service's instance stays although it is idle."""
        self.stop_obsolete(services)
        now = time.monotonic()
        for instance in self.all_running():
            service = services[instance.service.name]
            if why := self._drivers.why_not_run(service):
                instance.service = service  # for its `drain_s`
                instance.end(why, drain=True)
            elif (
                instance.lanes
                or instance.rooms
                or instance.upgrade.canary
                or now - instance.idle_since < service.idle_s
                or (self.is_first(instance) and keep(service))
            ):
                instance.update(service)
            else:
                instance.end("it was idle")
        self.logs.keep_only(services)

    def reports(self) -> dict[str, InstanceReport]:
        causes = self._backoff.causes()
        failed = {
            name: InstanceReport(status="failed", error=why, count=0)
            for name, why in causes.items()
        }
        return failed | {name: joint_report(each) for name, each in self.running.items()}

    async def close(self) -> None:
        """Stops every instance, and returns when they are gone."""
        self._closed = True
        for instance in self._all():
            instance.end(AGENT_STOPPING)
        while self.ending:
            await self._state_changed.wait()

    def _all(self) -> list[Instance]:
        return [*self.all_running(), *self.isolated.values(), *self.ending]

    def _backing_off(self, service: Service) -> Failure | None:
        running = {each.number for each in self.of(service.name) if each.only_room is None}
        return self._backoff.barring_a_start(service, running, time.monotonic())

    def _new(self, service: Service, only_room: str | None, context: InstanceContext) -> Instance:
        if why := AGENT_STOPPING if self._closed else self._drivers.why_not_run(service):
            raise RefusedError(why, cause="ineligible")
        others = *self.of(service.name), *self.isolated.values(), *self.ending
        taken = {each.number for each in others if each.service.name == service.name}
        number = next(number for number in count(1) if number not in taken)
        return Instance(service, number, only_room, context)

    def _supervisor(self, service: Service, owner: Instance) -> Supervisor:
        output = Output(self.logs.of(service.name, owner.number))
        backend = self._drivers.backend(service, output, owner.only_room)
        return Supervisor(service, backend, output, owner)

    async def _port_released(self, service: Service) -> None:
        """Waits for any instance that has ended, but whose process still has the fixed port."""
        while service.run.port and any(
            supervisor.stopping and share_a_port(service, supervisor.service)
            for instance in self.ending
            for supervisor in instance.supervisors
        ):
            await self.next_change()

    def _changed(self, instance: Instance) -> None:
        name = instance.service.name
        if instance.error and instance in self.of(name):
            self.running[name].remove(instance)
            if not self.running[name]:
                del self.running[name]
            self.ending.add(instance)
        elif instance.error and instance is self.isolated.get(name):
            self.ending.add(self.isolated.pop(name))
        self._state_changed.set()
        self._state_changed = asyncio.Event()
        self.state_changed.publish(instance)
        self.changed.publish()

    def _stopped(self, instance: Instance) -> None:
        name = instance.service.name
        self.ending.remove(instance)
        self._changed(instance)
        self._events.emit("instance", f"{name} stopped: {instance.error}", service=name)
        self.stopped.publish(instance)
