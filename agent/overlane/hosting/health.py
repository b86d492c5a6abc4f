"""A service's health check: what it asks of a backend, and when."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiohttp
from aiohttp.connector import Connection

from overlane.errors import OverlaneError
from overlane.hosting.drivers.backend import Backend
from overlane.hosting.ports import NOTHING_LISTENS
from overlane.model.run import Health
from overlane_protocol.proxy_header import proxy_header

FIRST_POLL_S = 0.01  # short, because a lane is waiting for the start
MAX_POLL_S = 0.25  # the most that polling adds to a slow start
MIN_PAUSE_S = 0.1  # before a check out of turn, however many connections fail or lanes ask
UNREADY_POLL_S = 1.0  # how long a recovery may go unnoticed, whatever `every_s` is
NO_ANSWER = "its health check had no answer"


class HealthCheck:
    """Checks one backend, and keeps what it found: whether it is ready, and at which address."""

    def __init__(self, backend: Backend, health: Health, changed: Callable[[], None]) -> None:
        self.ready = False
        self.address = ""  # the latest that passed
        self.moved_at = -math.inf  # when another address took its place
        self.fault: str | None = None  # what the latest check found
        self.passed_at = -math.inf  # when the latest check that passed began
        self._backend = backend
        self._health = health
        self._changed = changed
        self._suspected = False
        self._wanted = asyncio.Event()  # a check out of turn
        self._answered = asyncio.Event()  # by the next check to begin
        backend.addresses_changed.subscribe(self._wanted.set)

    def connection_failed(self) -> None:
        """Checks out of turn. One bad check then makes it unready, unless it had no answer.

        Silence may only be a full queue, which clients wait out.
        """
        self._suspected = True
        self._wanted.set()

    def check_again(self) -> asyncio.Event:
        """Checks out of turn. The event is set when that is done."""
        self._wanted.set()
        return self._answered

    async def passes(self, *, others_first: bool = False) -> bool:
        """Whether any of the backend's addresses passes. It keeps to one while that does."""
        addresses = self._backend.addresses
        if self.address in addresses:
            first = addresses.index(self.address) + others_first
            addresses = addresses[first:] + addresses[:first]
        faults = []
        for address in addresses:
            self._backend.address, began_at = address, time.monotonic()
            if fault := await self._check_in_time():
                faults.append(fault)
                continue
            if address != self.address:
                self.address, self.moved_at = address, time.monotonic()
            self.fault, self.ready, self.passed_at = None, True, began_at
            return True
        self.fault = min(faults, key=lambda fault: fault.startswith(NOTHING_LISTENS))
        return False

    async def until_healthy(self) -> None:
        pause_s = FIRST_POLL_S
        while not await self.passes():
            await asyncio.sleep(pause_s)
            pause_s = min(pause_s * 1.2, MAX_POLL_S)

    async def until_unhealthy(self) -> None:
        """Keeps `ready` true to the checks, until `failures` of those in turn have failed."""
        failed, due_at = 0, time.monotonic() + self._health.every_s
        try:
            while failed < self._health.failures:
                in_turn = await self._pause(due_at)
                was_ready, suspected, answered = self.ready, self._suspected, self._answered
                self._suspected, self._answered = False, asyncio.Event()
                self._wanted.clear()
                try:
                    passed = await self.passes(others_first=suspected)
                finally:
                    answered.set()
                failed = 0 if passed else failed + in_turn
                confirmed = suspected and not (self.fault or "").startswith(NO_ANSWER)
                if not passed and (confirmed or failed >= self._health.failures):
                    self.ready = False
                if in_turn:
                    due_at = time.monotonic() + self._health.every_s
                if self.ready != was_ready:
                    self._changed()
        except asyncio.CancelledError:
            self._answered.set()
            raise

    async def _pause(self, due_at: float) -> bool:
        """Waits for the next check, and returns whether that is the one in turn."""
        now = time.monotonic()
        until = due_at if self.ready else min(due_at, now + UNREADY_POLL_S)
        try:
            async with asyncio.timeout(until - now):
                await self._wanted.wait()
                await asyncio.sleep(now + MIN_PAUSE_S - time.monotonic())
        except TimeoutError:
            return until == due_at
        return False

    async def _check_in_time(self) -> str | None:
        with suppress(TimeoutError):
            async with asyncio.timeout(self._health.timeout_s):
                try:
                    return await self._check()
                except OverlaneError as error:
                    return f"its health check failed: {error}"
        return f"{NO_ANSWER} in {self._health.timeout_s:g} s"

    async def _check(self) -> str | None:
        if self._health.http:
            return await _check_http(self._backend, self._health.http)
        fault = await self._backend.why_not_listening()
        if fault or not self._health.command:
            return fault
        status, last_line = await self._backend.execute(self._health.command)
        if status == 0:
            return None
        return f"its health command exited with status {status}" + (last_line and f": {last_line}")


class _ProxyProtocolConnector(aiohttp.TCPConnector):
    """Begins a connection with a PROXY header that holds the check's own addresses.

    Every server that takes the protocol knows that form, while some lack the LOCAL command.
    """

    async def connect(self, *args: Any, **kwargs: Any) -> Connection:
        connection = await super().connect(*args, **kwargs)
        if transport := connection.transport:
            own, peer = map(transport.get_extra_info, ("sockname", "peername"))
            if own and peer:  # or it was reset at once, which the request will find
                transport.write(proxy_header(own[:2], peer[:2]))
        return connection


async def _check_http(backend: Backend, path: str) -> str | None:
    address = backend.address
    url = f"http://{address}{path}"
    kind = _ProxyProtocolConnector if backend.proxy_protocol else aiohttp.TCPConnector
    try:
        async with (
            kind(force_close=True) as connector,
            aiohttp.request("GET", url, allow_redirects=False, connector=connector) as answer,
        ):
            return None if answer.status < 400 else f"GET {path} answered {answer.status}"
    except aiohttp.ClientConnectorError:
        return f"{NOTHING_LISTENS} {address}"
    except aiohttp.ClientError:
        return f"GET {path} had no HTTP answer"
