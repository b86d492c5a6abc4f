"""The route that runs this agent's checks."""

from collections.abc import Awaitable, Callable

from aiohttp import web

from overlane.api.routes import route
from overlane.doctor.finding import Report


class DoctorRoutes:
    def __init__(self, examine: Callable[[], Awaitable[Report]]) -> None:
        self._examine = examine

    @route("GET", "/v1/doctor")
    async def doctor(self, request: web.Request) -> Report:
        """Checks ports, reachability, seeds, keys, clocks, drivers and services, from here."""
        return await self._examine()
