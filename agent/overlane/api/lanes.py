"""Routes that open, renew and close lanes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

from overlane.api.bodies import json_list
from overlane.api.routes import ACCESS, Deleted, parse_body, route
from overlane.lanes.client_addresses import Caller
from overlane.lanes.dispatcher import LaneDispatcher, LaneRequest, describe
from overlane.lanes.lane import Lane
from overlane.runtime.sockets import plain_host
from overlane_protocol.address import split_address
from overlane_protocol.calls.lanes import LaneAction, LaneAnswer


@dataclass
class LaneRoutes:
    """Serves `/v1/lanes`, by handing each request to the dispatcher."""

    dispatcher: LaneDispatcher
    lanes: Mapping[str, Lane]

    @route("POST", "/v1/lanes", access="client", status=201, body=LaneRequest)
    async def open(self, request: web.Request) -> LaneAnswer:
        """Opens a lane, and answers once its instance is ready. A refusal is a 409."""
        local_ip = plain_host(request.get_extra_info("sockname")[0])
        dialled = request.headers.get("Host", "")
        with suppress(ValueError):  # it has no port
            dialled = split_address(dialled)[0]
        caller = Caller(plain_host(request.remote or ""), local_ip, dialled)
        return await self.dispatcher.open(await parse_body(request, LaneRequest), caller)

    @route("GET", "/v1/lanes", access="client", answer=list[LaneAnswer])
    async def list_lanes(self, request: web.Request) -> web.Response:
        """The lanes of this ingress. A client token sees only those of its own address."""
        operator, client = request[ACCESS] == "operator", plain_host(request.remote or "")
        lanes = [lane for lane in self.lanes.values() if operator or client in lane.clients]
        return await json_list(map(describe, lanes))

    @route("GET", "/v1/lanes/{id}", access="client")
    async def show(self, request: web.Request) -> LaneAnswer:
        """One lane."""
        return await self.dispatcher.act(LaneAction(request.match_info["id"], "show"))

    @route("PUT", "/v1/lanes/{id}", access="client")
    async def renew(self, request: web.Request) -> LaneAnswer:
        """Renews a lane."""
        return await self.dispatcher.act(LaneAction(request.match_info["id"], "renew"))

    @route("DELETE", "/v1/lanes/{id}", access="client")
    async def close(self, request: web.Request) -> Deleted:
        """Closes a lane and its connections."""
        lane = await self.dispatcher.act(LaneAction(request.match_info["id"], "close"))
        return {"deleted": lane.id}
