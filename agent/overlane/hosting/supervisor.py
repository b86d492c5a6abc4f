"""Supervising one backend: starting it, checking its health, draining it and stopping it."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, Protocol

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import Backend
from overlane.hosting.health import HealthCheck
from overlane.hosting.output import Output
from overlane.model.catalog import Service
from overlane.model.run import Health
from overlane.runtime.slices import in_slices
from overlane.runtime.sockets import hasten_keepalive

MAX_CAUSE_CHARS = 400  # the cause is gossiped to every node
MAX_QUOTE_CHARS = 200  # of the backend's last output, which is gossiped with the cause
UNUSED_GRACE_S = 1.0  # the cause must reach a waiting lane before its ingress stops listening
DIAGNOSIS_S = 2.0  # and so must its diagnosis

log = logging.getLogger(__name__)


class Owner(Protocol):
    """What a supervisor asks and tells the instance that it belongs to."""

    async def may_start(self, supervisor: "Supervisor") -> None: ...

    def turned_healthy(self, supervisor: "Supervisor") -> None: ...

    def readiness_changed(self, supervisor: "Supervisor") -> None: ...

    def turned_unhealthy(self, supervisor: "Supervisor", cause: str, listens: bool) -> None: ...


class Supervisor:
    """Owns one backend from its start to its removal. A restart takes a new supervisor."""

    def __init__(self, service: Service, backend: Backend, output: Output, owner: Owner) -> None:
        self.service = service
        self.backend = backend
        self.connections = 0
        self.tcp_sockets: dict[BackendConnection, socket.socket] = {}
        self.healthy_at: float | None = None
        self.stopping = False
        self.health = HealthCheck(
            backend, service.run.health or Health(), lambda: owner.readiness_changed(self)
        )
        self._output = output
        self._owner = owner
        self._outcome: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._watchers: list[asyncio.Task[str | None]] = []
        self._drain_timer: asyncio.TimerHandle | None = None
        self._drain_cause: str | None = None
        self._began = False
        self._exited = False  # by itself, so all that it printed is its own

    @property
    def leaving(self) -> bool:
        """It is draining or stopping."""
        return self.stopping or self._drain_timer is not None

    def connection_ended(self) -> None:
        self.connections -= 1
        if self._drain_timer and not self.connections:
            self.stop(self._drain_cause)

    def drain(self, within_s: float, cause: str | None = None) -> None:
        """Stops when its last connection ends, or at the deadline. The first deadline stands."""
        if self.leaving:
            return
        self._drain_cause = cause
        self._drain_timer = asyncio.get_running_loop().call_later(within_s, self.stop, cause)
        if not self.connections:
            self.stop(cause)

    def undrain(self) -> bool:
        """Calls its drain off, if it is only being replaced and still works."""
        if self._drain_timer is None or self.stopping or self._drain_cause or not self.health.ready:
            return False
        self._drain_timer.cancel()
        self._drain_timer = None
        return True

    def stop(self, cause: str | None = None) -> None:
        """Makes `run` stop the backend and return. A cause marks it as failed."""
        self.stopping = True
        with suppress(asyncio.InvalidStateError):  # the first cause stands
            self._outcome.set_result(cause)

    async def run(self, delay_s: float) -> str | None:
        """Returns once nothing of the backend is left: with the cause, if it failed."""
        self._watch(self._serve(delay_s))
        try:
            try:
                cause = await self._outcome
            finally:
                await self._stop_watching()
            cause = cause and await self._with_diagnosis(cause)
            last_output = self._output.latest  # what follows may only answer the signal
        finally:
            grace_s = self.service.run.stop_within_s
            await self.backend.stop(grace_s if self.healthy_at else min(grace_s, UNUSED_GRACE_S))
        if not self.service.run.endpoints:  # a container's network goes before it can say so
            async for sock in in_slices(list(self.tcp_sockets.values())):
                hasten_keepalive(sock)
        if cause or self._began:
            self._output.note(f"failed: {cause}" if cause else "stopped")
        return cause and self.describe(cause, None if self._exited else last_output)

    def describe(self, cause: str, last_output: str | None = None) -> str:
        """The cause with the backend's last output, fit to be gossiped."""
        cause = cause[:MAX_CAUSE_CHARS]
        if line := self._output.last_line if last_output is None else last_output:
            cause += f"; its last output: {line[:MAX_QUOTE_CHARS]}"
        return "".join(c if c.isprintable() else " " for c in cause)

    async def _stop_watching(self) -> None:
        self.stopping = True
        if self._drain_timer:
            self._drain_timer.cancel()
        while running := [task for task in self._watchers if not task.done()]:
            for task in running:
                task.cancel()
            await asyncio.wait(running, timeout=1)

    async def _with_diagnosis(self, cause: str) -> str:
        with suppress(TimeoutError):
            async with asyncio.timeout(DIAGNOSIS_S):
                if diagnosis := await self.backend.diagnose():
                    return f"{cause}; {diagnosis}"
        return cause

    async def _serve(self, delay_s: float) -> str | None:
        await asyncio.sleep(delay_s)
        await self._owner.may_start(self)
        if self.stopping:
            return None
        self._began = True
        try:
            async with asyncio.timeout(self.service.start_timeout_s):
                await self.backend.start()
                self._watch(self._until_exit())
                if not self.service.run.endpoints:
                    await self.health.until_healthy()
                elif not await self.health.passes():  # an endpoint has no start to wait for
                    return self.health.fault
        except TimeoutError:
            fault = self.health.fault or self.backend.why_slow
            return f"it was not healthy within {self.service.start_timeout_s:g} s: {fault}"
        await self.backend.confirm_start()
        if not self.stopping:
            self.healthy_at = time.monotonic()
            self._output.note(f"healthy on {self.health.address}")
            self._owner.turned_healthy(self)
        await self.health.until_unhealthy()
        while self.service.run.endpoints:  # it cannot be replaced, and may recover
            await self.health.until_unhealthy()
        listens = not self.connections or await self.backend.why_not_listening() is None
        self._owner.turned_unhealthy(self, f"it turned unhealthy: {self.health.fault}", listens)
        return None

    async def _until_exit(self) -> str:
        cause = await self.backend.exited()
        self._exited = True
        return cause

    def _watch(self, work: Coroutine[Any, Any, str | None]) -> None:
        """The first watcher to finish with a cause says why the backend failed."""
        self._watchers.append(asyncio.create_task(work))
        self._watchers[-1].add_done_callback(self._watch_ended)

    def _watch_ended(self, task: asyncio.Task[str | None]) -> None:
        if task.cancelled():
            return
        error = task.exception()
        if error and not isinstance(error, OverlaneError):
            log.error("running %s failed", self.service.name, exc_info=error)
        if cause := (str(error) or repr(error)) if error else task.result():
            self.stop(cause)


class BackendConnection:
    """A TCP connection or UDP flow to a backend, which is drained for as long as it lasts."""

    def __init__(self, supervisor: Supervisor, ended: Callable[[], None]) -> None:
        self.address = supervisor.health.address
        self.proxy_protocol = supervisor.service.run.proxy_protocol  # of the version that it runs
        self._supervisor = supervisor
        self._ended: Callable[[], None] | None = ended
        supervisor.connections += 1

    @property
    def overdue(self) -> bool:
        """The backend has stopped, or its name has led elsewhere for longer than `drain_s`."""
        supervisor, health = self._supervisor, self._supervisor.health
        return supervisor.stopping or (
            self.address != health.address
            and time.monotonic() - health.moved_at >= supervisor.service.run.drain_within_s
        )

    @property
    def healthy(self) -> bool:
        """Whether the checks still vouch for its address."""
        return self._supervisor.health.ready and self.address == self._supervisor.health.address

    def leads_to(self, supervisor: Supervisor) -> bool:
        return supervisor is self._supervisor

    def watch(self, sock: socket.socket) -> None:
        """Makes the TCP socket fail soon after the backend has gone without closing it."""
        self._supervisor.tcp_sockets[self] = sock

    def end(self) -> None:
        if ended := self._ended:
            self._ended = None
            self._supervisor.tcp_sockets.pop(self, None)
            self._supervisor.connection_ended()
            ended()
