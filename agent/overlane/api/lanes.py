"""Routes that open, renew and close lanes."""

import asyncio

from aiohttp import web
from pydantic import BaseModel, Field

from overlane.api.routes import json_body, route
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Lane
from overlane.model.base import Model, Positive, parse
from overlane.sockets import plain_host


class LaneRequest(Model):
    service: str
    ttl_s: Positive = Field(30, le=86_400)
    """An idle lane expires after this."""


class LaneAnswer(BaseModel):
    id: str
    service: str
    node: str
    path: tuple[str, ...]
    rtt_ms: float
    address: str
    ttl_s: float
    connections: int


class LaneRoutes:
    def __init__(self, ingress: Ingress) -> None:
        self._ingress = ingress

    @route("POST", "/v1/lanes", access="client", status=201, body=LaneRequest)
    async def open(self, request: web.Request) -> LaneAnswer:
        """Opens a lane, and answers once its instance is ready. A refusal is a 409."""
        local_host = plain_host(request.get_extra_info("sockname")[0])
        asked = parse(LaneRequest, await json_body(request), "the request")
        client = plain_host(request.remote or "")
        return _describe(await self._ingress.open(asked.service, asked.ttl_s, client, local_host))

    @route("GET", "/v1/lanes", access="client")
    async def lanes(self, request: web.Request) -> list[LaneAnswer]:
        """The lanes of this ingress."""
        return [_describe(lane) for lane in self._ingress.lanes.values()]

    @route("GET", "/v1/lanes/{id}", access="client")
    async def lane(self, request: web.Request) -> LaneAnswer:
        """One lane."""
        return _describe(self._ingress.lane(request.match_info["id"]))

    @route("PUT", "/v1/lanes/{id}", access="client")
    async def renew(self, request: web.Request) -> LaneAnswer:
        """Renews a lane."""
        lane = self._ingress.lane(request.match_info["id"])
        lane.touch()
        return _describe(lane)

    @route("DELETE", "/v1/lanes/{id}", access="client")
    async def close(self, request: web.Request) -> dict[str, str]:
        """Closes a lane and its connections."""
        lane = self._ingress.lane(request.match_info["id"])
        await asyncio.shield(self._ingress.close(lane))
        return {"deleted": lane.id}


def _describe(lane: Lane) -> LaneAnswer:
    return LaneAnswer(
        id=lane.id,
        service=lane.service.name,
        node=lane.path[-1],
        path=lane.path,
        rtt_ms=round(lane.rtt_ms, 3),
        address=lane.address,
        ttl_s=lane.ttl_s,
        connections=len(lane.connections),
    )
