"""The route that lists the rooms of the whole overlay."""

from dataclasses import dataclass

from aiohttp import web
from pydantic import BaseModel

from overlane.api.bodies import json_list
from overlane.api.routes import route
from overlane.hosting.rooms.arbiters import RoomArbiters
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.rooms import RoomReport

CALL_TIMEOUT_S = 1.5  # the rooms of a host that takes longer are left out


class RoomAnswer(BaseModel):
    """A room, as its host describes it."""

    service: str
    room: str
    node: str
    lanes: int  # none while it waits out its grace
    instance: int  # its number among those of the service on that node
    ingresses: tuple[str, ...]
    age_s: float


@dataclass
class RoomRoutes:
    """Serves `/v1/rooms` by asking every server."""

    arbiters: RoomArbiters
    rpc: Rpc

    @route("GET", "/v1/rooms", answer=list[RoomAnswer])
    async def list_rooms(self, request: web.Request) -> web.Response:
        """Every room, with its host and how many lanes are in it."""
        answers, _ = await self.rpc.call_all(
            calls.LIST_ROOMS, False, names=list(self.arbiters.servers), timeout_s=CALL_TIMEOUT_S
        )
        held = [(x, host) for host, answer in answers.items() for x in answer.rooms if x.instance]
        return await json_list(_describe(*each) for each in sorted(held))


def _describe(report: RoomReport, host: str) -> RoomAnswer:
    return RoomAnswer(
        service=report.room.service,
        room=report.room.name,
        node=host,
        lanes=report.lanes,
        instance=report.instance,
        ingresses=report.ingresses,
        age_s=round(report.age_s, 1),
    )
