"""The instances on this node: started when a lane needs one, and stopped when idle."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import count

from overlane.errors import RefusedError
from overlane.hosting.backoff import Backoff
from overlane.hosting.drivers import Drivers
from overlane.hosting.instance import AGENT_STOPPING, Instance, InstanceContext, share_a_port
from overlane.hosting.ledger import Ledger
from overlane.hosting.logs import Logs, Output
from overlane.hosting.supervisor import Supervisor
from overlane.model.catalog import Service
from overlane.model.records import InstanceReport
from overlane.model.resources import Resources
from overlane.policy.selection import fits, need_at_host
from overlane.runtime.events import EventLog
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic

RECHECK_S = 0.25  # a waiting lane also needs the end of a back-off, or room that lanes give back


class Instances:
    """Owns this node's instances."""

    def __init__(
        self, drivers: Drivers, ledger: Ledger, logs: Logs, events: EventLog, tasks: Tasks
    ) -> None:
        self.running: dict[str, list[Instance]] = {}  # by service, the oldest first; none is empty
        self.ending: set[Instance] = set()  # their backends still drain or stop
        self.logs = logs
        self.changed: Topic[()] = Topic()  # what `reports` says may be different
        self.stopped: Topic[Instance] = Topic()
        self._drivers = drivers
        self._ledger = ledger
        self._events = events
        self._backoff = backoff = Backoff()
        self._context = InstanceContext(
            ledger,
            backoff,
            events,
            self._supervisor,
            self._port_released,
            tasks.spawn,
            self._changed,
            self._stopped,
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
        failure = self._backoff.of(service)
        if failure and failure.cause and (left_s := failure.back_off_left_s(time.monotonic())):
            wait_s = math.ceil(left_s)
            return f"the instance keeps failing (next try in {wait_s} s): {failure.cause}"
        return None

    def worth_waiting_for(self, service: Service, running: Instance | None) -> bool:
        """Whether a lane for that instance, or a new one, is refused now but taken if it waits."""
        if self._closed:
            return False
        failure = None if running else self._backoff.of(service)
        if failure and failure.cause and (left_s := failure.back_off_left_s(time.monotonic())):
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
        if why := AGENT_STOPPING if self._closed else self._drivers.why_not_run(service):
            raise RefusedError(why, cause="ineligible")
        others = *self.of(service.name), *self.ending
        taken = {each.number for each in others if each.service.name == service.name}
        number = next(number for number in count(1) if number not in taken)
        instance = Instance(service, number, only_room, self._context)
        self.running.setdefault(service.name, []).append(instance)
        self.changed.publish()
        return instance

    def stop(self, instance: Instance, why: str) -> None:
        instance.end(why)

    def stop_obsolete(self, services: Mapping[str, Service]) -> None:
        """Stops what no lane may use, before a service of the same name can take its place."""
        for instance in [*self.all_running(), *self.ending]:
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
                or now - instance.idle_since < service.idle_s
                or (self.is_first(instance) and keep(service))
            ):
                instance.update(service)
            else:
                self.stop(instance, "it was idle")
        self.logs.keep_only(services)

    def reports(self) -> dict[str, InstanceReport]:
        causes = self._backoff.causes()
        failed = {
            name: InstanceReport(status="failed", error=why, count=0)
            for name, why in causes.items()
        }
        return failed | {name: _joint_report(each) for name, each in self.running.items()}

    async def close(self) -> None:
        """Stops every instance, and returns when they are gone."""
        self._closed = True
        for instance in [*self.all_running(), *self.ending]:
            instance.end(AGENT_STOPPING)
        while self.ending:
            await self._state_changed.wait()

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
        self._state_changed.set()
        self._state_changed = asyncio.Event()
        self.changed.publish()

    def _stopped(self, instance: Instance) -> None:
        name = instance.service.name
        self.ending.remove(instance)
        self._changed(instance)
        self._events.emit("instance", f"{name} stopped: {instance.error}", service=name)
        self.stopped.publish(instance)


def _joint_report(instances: Sequence[Instance]) -> InstanceReport:
    reports = [instance.report() for instance in instances]
    best = min(reports, key=lambda report: (report.status != "ready", report.error is None))
    lanes, full = sum(report.lanes for report in reports), all(each.full for each in instances)
    return best.model_copy(update={"lanes": lanes, "count": len(instances), "full": full})
