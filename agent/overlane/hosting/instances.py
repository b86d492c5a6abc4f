"""The instances on this node: started when a lane needs one, and stopped when idle."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from overlane.errors import OverlaneError, RefusedError
from overlane.events import Events
from overlane.hosting.drivers import Server, start_server
from overlane.hosting.ledger import Ledger
from overlane.model.catalog import Service
from overlane.model.instance import InstanceReport
from overlane.tasks import Tasks
from overlane_protocol.address import split_address


class Instance:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.address: str | None = None  # once it is healthy
        self.error: str | None = None
        self.lanes: set[str] = set()
        self.served = False
        self.idle_since = time.monotonic()
        self.settled = asyncio.Event()
        self.unwanted = asyncio.Event()

    def use(self) -> tuple[str, Callable[[], None]] | None:
        """Where a new connection goes, and what to call when it ends. None unless healthy."""
        return (self.address, lambda: None) if self.address else None

    async def ready(self) -> None:
        await self.settled.wait()
        if self.address is None:
            raise RefusedError(f"the instance did not start: {self.error}", cause="instance")


class Instances:
    def __init__(self, node: str, ledger: Ledger, events: Events, tasks: Tasks) -> None:
        self.running: dict[str, Instance] = {}
        self.on_change: Callable[[], None] = lambda: None
        self.on_lost: Callable[[Instance], None] = lambda instance: None
        self.keep: Callable[[Service], bool] = lambda service: False  # even when idle
        self._node = node
        self._ledger = ledger
        self._events = events
        self._tasks = tasks

    def why_not_start(self, service: Service) -> str | None:
        """Why this node takes no new lanes of the service for now."""
        return None

    def start(self, service: Service) -> Instance:
        instance = Instance(service)
        self._ledger.allot(instance, service.instance_need)
        self.running[service.name] = instance
        self._tasks.spawn(self._live(instance))
        return instance

    def stop(self, instance: Instance, why: str) -> None:
        if self.running.get(instance.service.name) is instance:
            del self.running[instance.service.name]
        instance.error = instance.error or why
        instance.unwanted.set()

    def sweep(self, services: Mapping[str, Service]) -> None:
        now = time.monotonic()
        for instance in list(self.running.values()):
            if services.get(instance.service.name) != instance.service:
                self.stop(instance, "its service was changed or deleted")
            elif instance.lanes or self.keep(instance.service):
                continue
            elif now - instance.idle_since >= instance.service.idle_s:
                self.stop(instance, "it was idle")

    def reports(self) -> dict[str, InstanceReport]:
        return {
            name: InstanceReport(status="ready" if x.address else "starting", lanes=len(x.lanes))
            for name, x in self.running.items()
        }

    async def _live(self, instance: Instance) -> None:
        name = instance.service.name
        server = None
        try:
            server = await start_server(instance.service, self._node)
            watches = [
                asyncio.create_task(watch)
                for watch in (server.exited(), self._serve(instance, server))
            ]
            try:
                done, _ = await asyncio.wait(watches, return_when=asyncio.FIRST_COMPLETED)
                self.stop(instance, done.pop().result())
            finally:
                for watch in watches:
                    watch.cancel()
        except OverlaneError as error:
            self.stop(instance, str(error))
        finally:
            instance.address = None
            if server is not None:
                await server.stop()
            self._ledger.vacate(instance)
            self.on_lost(instance)
            instance.settled.set()
            self.on_change()
        self._events.emit(
            "instance", f"{name} stopped: {instance.error}", logging.INFO, service=name
        )

    async def _serve(self, instance: Instance, server: Server) -> str:
        service = instance.service
        deadline = time.monotonic() + service.start_timeout_s
        while not await _accepts(server.address):
            if service.run.endpoints or instance.unwanted.is_set() or time.monotonic() > deadline:
                return f"nothing listens on {server.address}"
            await asyncio.sleep(0.02)
        instance.address = server.address
        instance.settled.set()
        self.on_change()
        self._events.emit("instance", f"{service.name} is ready", service=service.name)
        await instance.unwanted.wait()
        return "it is not wanted"


async def _accepts(address: str) -> bool:
    with suppress(OSError):
        _, writer = await asyncio.wait_for(asyncio.open_connection(*split_address(address)), 2)
        writer.close()
        return True
    return False
