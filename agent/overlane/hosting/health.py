"""Whether a server works. Each check returns what is wrong, or None."""

import asyncio

import aiohttp

from overlane.errors import OverlaneError
from overlane.hosting.drivers.server import Server
from overlane.model.run import Health

FIRST_PAUSE_S = 0.01
LONGEST_PAUSE_S = 0.25


class Checker:
    def __init__(self, server: Server, health: Health) -> None:
        self.fault: str | None = None  # what the latest check found
        self._server = server
        self._health = health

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
        """Checks often at first, because a lane is waiting."""
        pause_s = FIRST_PAUSE_S
        while not await self.passes():
            await asyncio.sleep(pause_s)
            pause_s = min(pause_s * 1.2, LONGEST_PAUSE_S)

    async def until_unhealthy(self) -> None:
        failed = 0
        while failed < self._health.failures:
            await asyncio.sleep(self._health.every_s)
            failed = 0 if await self.passes() else failed + 1

    async def _check(self) -> str | None:
        if self._health.http:
            return await _get(self._server.address, self._health.http)
        fault = await self._server.why_not_listening()
        if fault or not self._health.command:
            return fault
        status, said = await self._server.execute(self._health.command)
        if status == 0:
            return None
        return f"its health command exited with status {status}" + (said and f": {said}")


async def _get(address: str, path: str) -> str | None:
    try:
        async with aiohttp.request(
            "GET", f"http://{address}{path}", allow_redirects=False
        ) as answer:
            return None if answer.status < 400 else f"GET {path} answered {answer.status}"
    except aiohttp.ClientConnectorError:
        return f"nothing listens on {address}"
    except aiohttp.ClientError:
        return f"GET {path} had no HTTP answer"
