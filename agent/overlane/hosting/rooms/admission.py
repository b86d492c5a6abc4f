"""This node's answers to requests for a lane in a room."""

from overlane.errors import RefusedError
from overlane.hosting.admission import AdmissionControl
from overlane.hosting.assignment import InstanceAssigner, Wanted
from overlane.hosting.ledger import Ledger
from overlane.hosting.rooms.causes import NOT_HERE, undecided
from overlane.hosting.rooms.expected import ExpectedLanes
from overlane.hosting.rooms.hosted import HostedRooms
from overlane.hosting.rooms.room import Room
from overlane.model.catalog import Service
from overlane.model.resources import Resources
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.lanes import ReservationRequest
from overlane_protocol.calls.rooms import RoomClaim, RoomReservation


class RoomAdmission:
    """Puts the room's claim around what `AdmissionControl` does for any lane."""

    def __init__(
        self,
        admission: AdmissionControl,
        assigner: InstanceAssigner,
        rooms: HostedRooms,
        ledger: Ledger,
        rpc: Rpc,
    ) -> None:
        self._admission = admission
        self._assigner = assigner
        self._rooms = rooms
        self._ledger = ledger
        self._expected = ExpectedLanes(ledger, rooms.by_id)
        rooms.closed.subscribe(lambda room, _: self._expected.drop_unless_open(room.id))
        rpc.serve(calls.RESERVE_IN_ROOM, self._reserve)

    async def _reserve(self, ingress: str, asked: RoomReservation) -> None:
        request, claim, may_open, start_first = asked
        service = await self._admission.service_for(ingress, request, as_host=True)
        earlier = self._ledger.grants.get(request.id)
        if earlier and earlier.request.path[0] == ingress:  # a try whose answer was lost on its way
            self._admission.release(request.id, request.version - 1)
        if claim.room.service != service.name or self._admission.hosts(request.id):
            raise RefusedError("the lane is another service's, or is here already", cause="stale")
        try:
            if not self._rooms.takes_lanes(claim.room):
                if not may_open:
                    raise RefusedError("it does not have the room", cause=NOT_HERE)
                service = await self._require_place_for_all(request, service, claim)
                if start_first:
                    await self._start_then_claim(request, service, claim)
                    return
            async with self._rooms.entering(claim, may_open=may_open) as room:
                self._release_former_places(request, room)
                instance = await self._admission.admit(request, service, Wanted(claim, room))
                await self._admission.await_ready(request, instance)
                if room.closed:
                    raise undecided("the room has moved")
        finally:
            self._expected.drop_unless_open(claim.room)

    async def _require_place_for_all(
        self, request: ReservationRequest, service: Service, claim: RoomClaim
    ) -> Service:
        """Others are sent here once the room is claimed, so it is claimed only if it fits."""
        self._admission.require_in_service()
        self._assigner.stop_instance_in_the_way(service, wanted := Wanted(claim))
        service = await self._admission.await_place(request, service, wanted)
        starts = self._assigner.choose(service, wanted) is None
        self._expected.add(claim, service, service.instance_need if starts else Resources())
        return service

    async def _start_then_claim(
        self, request: ReservationRequest, service: Service, claim: RoomClaim
    ) -> None:
        """The claim ends the room where it still works, so it waits for a ready server."""
        instance = await self._admission.admit(request, service, Wanted(claim))
        try:
            with self._assigner.keeping_place(instance, claim):
                await self._admission.await_ready(request, instance)
                async with self._rooms.entering(claim, may_open=True) as room:
                    self._admission.put_in_room(request, room)
        except BaseException:
            self._admission.release(request.id, request.version, unused=True)
            raise

    def _release_former_places(self, request: ReservationRequest, room: Room) -> None:
        """A lane that left while this node was away must not find the room full of itself."""
        for id in list(room.lanes) if request.lane else ():
            grant = self._ledger.grants[id]
            if grant.lane == request.lane and grant.request.path[0] == request.path[0]:
                self._admission.release(id, grant.request.version)
