"""The instances on this node: started when a lane needs one, and stopped when idle."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce

from overlane.errors import RefusedError
from overlane.hosting.backoff import Backoff
from overlane.hosting.drivers import Drivers
from overlane.hosting.instance import AGENT_STOPPING, Instance, InstanceContext, share_a_port
from overlane.hosting.ledger import Ledger
from overlane.hosting.logs import Log, Output
from overlane.hosting.supervisor import Owner, Supervisor
from overlane.model.catalog import Service
from overlane.model.records import InstanceReport
from overlane.model.resources import Resources
from overlane.policy.selection import fits, need_at_host
from overlane.runtime.events import EventLog
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic

RECHECK_S = 0.25  # a waiting lane also needs the end of a back-off, or room that lanes give back


class Instances:
    """Owns this node's instances, at most one running for each service, and their logs."""

    def __init__(self, drivers: Drivers, ledger: Ledger, events: EventLog, tasks: Tasks) -> None:
        self.running: dict[str, Instance] = {}
        self.ending: set[Instance] = set()  # their backends still drain or stop
        self.logs: defaultdict[str, Log] = defaultdict(Log)  # they outlast the instances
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

    def why_not_start(self, service: Service) -> str | None:
        """Why this node takes no new lanes of the service for now."""
        if self._closed:
            return AGENT_STOPPING
        if service.name in self.running:
            return None
        failure = self._backoff.of(service)
        if failure and failure.cause and (left_s := failure.back_off_left_s(time.monotonic())):
            wait_s = math.ceil(left_s)
            return f"the instance keeps failing (next try in {wait_s} s): {failure.cause}"
        return None

    def worth_waiting_for(self, service: Service) -> bool:
        """Whether a lane that would be refused now will be taken if it waits."""
        if self._closed:
            return False
        running = self.running.get(service.name)
        failure = None if running else self._backoff.of(service)
        if failure and failure.cause and (left_s := failure.back_off_left_s(time.monotonic())):
            return failure.had_started and left_s < service.start_timeout_s
        need, free = need_at_host(service, running is not None), self._ledger.free
        if fits(need, free):
            return False
        freed = (
            supervisor.service.instance_need
            for instance in filter(None, (running, *self.ending))
            for supervisor in instance.surplus()
            if supervisor.stopping or instance.service.name == service.name
        )
        return fits(need, reduce(Resources.plus, freed, free))

    async def next_change(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(RECHECK_S):
                await self._state_changed.wait()

    def start(self, service: Service) -> Instance:
        if why := AGENT_STOPPING if self._closed else self._drivers.why_not_run(service):
            raise RefusedError(why, cause="ineligible")
        instance = self.running[service.name] = Instance(service, self._context)
        self.changed.publish()
        return instance

    def stop(self, instance: Instance, why: str) -> None:
        instance.end(why)

    def stop_obsolete(self, services: Mapping[str, Service]) -> None:
        """Stops what no lane may use, before a service of the same name can take its place."""
        for instance in [*self.running.values(), *self.ending]:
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
        for name, instance in list(self.running.items()):
            service = services[name]
            if why := self._drivers.why_not_run(service):
                instance.service = service  # for its `drain_s`
                instance.end(why, drain=True)
            elif instance.lanes or now - instance.idle_since < service.idle_s or keep(service):
                instance.update(service)
            else:
                self.stop(instance, "it was idle")
        for name in [name for name in self.logs if name not in services]:
            del self.logs[name]

    def reports(self) -> dict[str, InstanceReport]:
        causes = self._backoff.causes()
        failed = {name: InstanceReport(status="failed", error=why) for name, why in causes.items()}
        return failed | {name: instance.report() for name, instance in self.running.items()}

    async def close(self) -> None:
        """Stops every instance, and returns when they are gone."""
        self._closed = True
        for instance in [*self.running.values(), *self.ending]:
            instance.end(AGENT_STOPPING)
        while self.ending:
            await self._state_changed.wait()

    def _supervisor(self, service: Service, owner: Owner) -> Supervisor:
        output = Output(self.logs[service.name])
        return Supervisor(service, self._drivers.backend(service, output), output, owner)

    async def _port_released(self, service: Service) -> None:
        """Waits for any instance that has ended, but whose process still has the fixed port."""
        while service.run.port and any(
            supervisor.stopping and share_a_port(service, supervisor.service)
            for instance in self.ending
            for supervisor in instance.supervisors
        ):
            await self.next_change()

    def _changed(self, instance: Instance) -> None:
        if instance.error and self.running.get(instance.service.name) is instance:
            del self.running[instance.service.name]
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
