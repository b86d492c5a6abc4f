"""Supervising one backend: starting it, checking its health, draining it and stopping it."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import aiohttp

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import STOP_GRACE_S, Backend
from overlane.hosting.logs import Output
from overlane.model.catalog import Service
from overlane.model.run import Health

MAX_CAUSE_CHARS = 400  # the cause is gossiped to every node
MAX_QUOTE_CHARS = 200  # of the backend's last output, which is gossiped with the cause
UNUSED_GRACE_S = 1.0  # the cause must reach a waiting lane before its ingress stops listening
FIRST_POLL_S = 0.01  # short, because a lane is waiting for the start
MAX_POLL_S = 0.25  # the most that polling adds to a slow start
MIN_PAUSE_S = 0.05  # between checks, however many connections fail

log = logging.getLogger(__name__)


class Supervisor:
    """Owns one backend from its start to its removal. A restart takes a new supervisor."""

    def __init__(self, service: Service, backend: Backend, output: Output) -> None:
        self.service = service
        self.backend = backend
        self.connections = 0
        self.healthy_at: float | None = None
        self.stopping = False
        self._output = output
        self.health_check = HealthCheck(backend, service.run.health or Health())
        self._outcome: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._watchers: list[asyncio.Task[str]] = []
        self._drain_timer: asyncio.TimerHandle | None = None

    def begin_connection(self) -> tuple[str, Callable[[], None]]:
        """Counts a connection. Returns its address, and what to call when it ends."""
        ended = False

        def end() -> None:
            nonlocal ended
            if not ended:
                ended = True
                self.connections -= 1
                if self._drain_timer and not self.connections:
                    self.stop()

        self.connections += 1
        return self.backend.address, end

    def drain(self, within_s: float) -> None:
        """Stops when its last connection ends, or at the deadline."""
        self._drain_timer = asyncio.get_running_loop().call_later(within_s, self.stop)
        if not self.connections:
            self.stop()

    def stop(self, cause: str | None = None) -> None:
        """Makes `run` stop the backend and return. A cause marks it as failed."""
        self.stopping = True
        with suppress(asyncio.InvalidStateError):  # the first cause stands
            self._outcome.set_result(cause)

    async def run(self, delay_s: float, on_healthy: Callable[[], None]) -> str | None:
        """Returns once nothing of the backend is left: with the cause, if it failed."""
        self._watch(self._serve(delay_s, on_healthy))
        try:
            cause = await self._outcome
        finally:
            self.stopping = True
            if self._drain_timer:
                self._drain_timer.cancel()
            while running := [task for task in self._watchers if not task.done()]:
                for task in running:
                    task.cancel()
                await asyncio.wait(running, timeout=1)
            await self.backend.stop(STOP_GRACE_S if self.healthy_at else UNUSED_GRACE_S)
        self._output.note(f"failed: {cause}" if cause else "stopped")
        return cause and self._with_last_line(cause)

    async def _serve(self, delay_s: float, on_healthy: Callable[[], None]) -> str:
        await asyncio.sleep(delay_s)
        try:
            async with asyncio.timeout(self.service.start_timeout_s):
                await self.backend.start()
                self._watch(self.backend.exited())
                if not self.service.run.endpoints:
                    await self.health_check.until_healthy()
                elif not await self.health_check.passes():  # an endpoint has no start to wait for
                    return str(self.health_check.fault)
        except TimeoutError:
            fault = self.health_check.fault or self.backend.why_slow
            return f"it was not healthy within {self.service.start_timeout_s:g} s: {fault}"
        if not self.stopping:
            self.healthy_at = time.monotonic()
            self._output.note(f"healthy on {self.backend.address}")
            on_healthy()
        await self.health_check.until_unhealthy()
        return f"it turned unhealthy: {self.health_check.fault}"

    def _watch(self, work: Coroutine[Any, Any, str]) -> None:
        """The first watcher to finish says why the backend failed."""
        self._watchers.append(asyncio.create_task(work))
        self._watchers[-1].add_done_callback(self._watch_ended)

    def _watch_ended(self, task: asyncio.Task[str]) -> None:
        if task.cancelled():
            return
        error = task.exception()
        if error and not isinstance(error, OverlaneError):
            log.error("running %s failed", self.service.name, exc_info=error)
        self.stop((str(error) or repr(error)) if error else task.result())

    def _with_last_line(self, cause: str) -> str:
        cause = cause[:MAX_CAUSE_CHARS]
        if line := self._output.last_line:
            cause += f"; its last output: {line[:MAX_QUOTE_CHARS]}"
        return "".join(c if c.isprintable() else " " for c in cause)


class HealthCheck:
    """Runs a service's health check on one backend, and keeps the latest fault that it found."""

    def __init__(self, backend: Backend, health: Health) -> None:
        self.fault: str | None = None  # what the latest check found
        self._backend = backend
        self._health = health
        self._suspected = asyncio.Event()

    def check_now(self) -> None:
        """A client's connection has failed, so one bad check is proof enough."""
        self._suspected.set()

    async def passes(self) -> bool:
        try:
            async with asyncio.timeout(self._health.timeout_s):
                self.fault = await self._check()
        except TimeoutError:
            self.fault = f"its health check had no answer in {self._health.timeout_s:g} s"
        except OverlaneError as error:
            self.fault = f"its health check failed: {error}"
        return self.fault is None

    async def until_healthy(self) -> None:
        pause_s = FIRST_POLL_S
        while not await self.passes():
            await asyncio.sleep(pause_s)
            pause_s = min(pause_s * 1.2, MAX_POLL_S)

    async def until_unhealthy(self) -> None:
        failed = 0
        while failed < self._health.failures:
            await asyncio.sleep(MIN_PAUSE_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._health.every_s - MIN_PAUSE_S):
                    await self._suspected.wait()
            weight = self._health.failures if self._suspected.is_set() else 1
            self._suspected.clear()
            failed = 0 if await self.passes() else failed + weight

    async def _check(self) -> str | None:
        if self._health.http:
            return await _check_http(self._backend.address, self._health.http)
        fault = await self._backend.why_not_listening()
        if fault or not self._health.command:
            return fault
        status, last_line = await self._backend.execute(self._health.command)
        if status == 0:
            return None
        return f"its health command exited with status {status}" + (last_line and f": {last_line}")


async def _check_http(address: str, path: str) -> str | None:
    url = f"http://{address}{path}"
    try:
        async with aiohttp.request("GET", url, allow_redirects=False) as answer:
            return None if answer.status < 400 else f"GET {path} answered {answer.status}"
    except aiohttp.ClientConnectorError:
        return f"nothing listens on {address}"
    except aiohttp.ClientError:
        return f"GET {path} had no HTTP answer"
