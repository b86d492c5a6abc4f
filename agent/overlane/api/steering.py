"""Routes that show and undo what plans have told this ingress to prefer."""

from dataclasses import dataclass

from aiohttp import web

from overlane.api.bodies import json_list
from overlane.api.routes import Deleted, route
from overlane.model.base import Model
from overlane.planner.steering_table import SteeringTable


class Steering(Model):
    """The paths that a service's new lanes try first, in turn."""

    service: str
    paths: tuple[tuple[str, ...], ...]


@dataclass
class SteeringRoutes:
    """Serves `/v1/steering`, for this agent alone."""

    table: SteeringTable

    @route("GET", "/v1/steering", answer=list[Steering])
    async def list_steering(self, request: web.Request) -> web.Response:
        """The services that a plan has steered at this ingress."""
        rows = sorted(self.table.paths.items())
        return await json_list(Steering(service=name, paths=paths) for name, paths in rows)

    @route("DELETE", "/v1/steering/{service}")
    async def clear(self, request: web.Request) -> Deleted:
        """Forgets a service's preferred paths at this ingress, until a plan steers it again."""
        await self.table.clear(service := request.match_info["service"])
        return {"deleted": service}
