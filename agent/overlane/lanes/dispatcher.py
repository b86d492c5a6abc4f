"""Takes clients' requests about lanes, and passes each to the ingress that it belongs at."""

import asyncio
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Annotated

from pydantic import Field

from overlane.errors import InputError, OverlaneError, RefusedError, suggest
from overlane.hosting.admission import CATALOG_WAIT_S
from overlane.lanes.client_addresses import Caller, host_for, host_for_remote, sources_of
from overlane.lanes.ingress import Ingress, lane_prefix
from overlane.lanes.lane import Lane, RoomRequest
from overlane.lanes.lane_listeners import LaneListeners
from overlane.lanes.room_entry import PATIENCE_S, RoomEntry
from overlane.mesh.node import Node
from overlane.mesh.view import View
from overlane.model.base import Amount, Model, Name, Positive
from overlane.model.catalog import Service
from overlane.policy.routing import Router
from overlane.policy.selection import why_not_host
from overlane.state.catalog import LiveCatalog
from overlane.transport.rpc import Rpc
from overlane_protocol import calls, revisions
from overlane_protocol.address import join_address, split_address
from overlane_protocol.calls.lanes import LaneAction, LaneAnswer, LaneOpening
from overlane_protocol.calls.rooms import RoomId, RoomLaneOpening
from overlane_protocol.reach import Way

INGRESSES_TRIED = 3  # in turn, so each one more lengthens the wait for a refusal
INGRESSES_COMPARED = 12  # the client's nearest; each costs a search of the graph


class RemoteClient(Model):
    """A client that may enter the overlay at another node than the one it asks."""

    rtt_ms: dict[str, Amount] = Field(default_factory=dict, max_length=4096)
    """The client's own round trips to nodes. It is sent to the best of them."""


class LaneRequest(Model):
    """A client's request for a lane."""

    service: str
    ttl_s: Annotated[Positive, Field(le=86_400)] = 30
    """An idle lane expires after this."""
    client: RemoteClient | None = None
    room: Name | None = None
    """Lanes of a service with the same room reach the same instance, from any ingress."""
    near: tuple[str, ...] = Field((), max_length=4096)
    """The room's other ingresses. A new room's host is chosen for them; if none, for all."""


def describe(lane: Lane) -> LaneAnswer:
    quality = lane.quality
    return LaneAnswer(
        id=lane.id,
        service=lane.service.name,
        protocol=lane.service.protocol,
        node=lane.path[-1],
        path=lane.path,
        rtt_ms=round(lane.rtt_ms, 3),
        max_rtt_ms=lane.service.max_rtt_ms,
        violating=lane.violating,
        address=lane.address,
        ttl_s=lane.ttl_s,
        connections=len(lane.connections),
        p50_ms=_rounded(quality.p50_ms, 3),
        p99_ms=_rounded(quality.p99_ms, 3),
        loss=_rounded(quality.loss, 5),
        residual_loss=_rounded(quality.residual_loss, 5),
        rate_mbps=round(quality.rate_mbps, 4),
        backup_path=lane.backup.path if lane.backup else None,
        room=lane.room.id.name if lane.room and not lane.room.id.of_client else None,
    )


def _room_request(service: str, room: str | None, near: Iterable[str]) -> RoomRequest:
    return RoomRequest(RoomId(service, room) if room else None, frozenset(near))


def _rounded(figure: float | None, digits: int) -> float | None:
    return None if figure is None else round(figure, digits)


class LaneDispatcher:
    """Serves the API's lane routes, here or by a call to the lane's own ingress."""

    def __init__(
        self,
        listen_ip: str,
        view: View,
        catalog: LiveCatalog,
        ingress: Ingress,
        listeners: LaneListeners,
        entry: RoomEntry,
        rpc: Rpc,
    ) -> None:
        self._listen_ip = listen_ip
        self._view = view
        self._catalog = catalog
        self._ingress = ingress
        self._listeners = listeners
        self._entry = entry
        self._rpc = rpc
        rpc.serve(calls.OPEN_LANE, lambda peer, opening: self._open_for(peer, opening, "", ()))
        rpc.serve(calls.OPEN_ROOM_LANE, lambda peer, opening: self._open_for(peer, *opening))
        rpc.serve(calls.ACT_ON_LANE, self._act_here)

    async def open(self, asked: LaneRequest, caller: Caller) -> LaneAnswer:
        await self._entry.require_known(asked.near)
        room = _room_request(asked.service, asked.room, asked.near)
        open_here = partial(self._open_here, room, caller.local_ip, host_for(caller, self._me))
        if asked.client is None or not asked.client.rtt_ms:
            return await open_here(LaneOpening(0, asked.service, asked.ttl_s, (caller.ip,), 0))
        service, clients = self._catalog.service(asked.service), sources_of(caller, self._me)
        refusal = None
        for name in await self._best_ingresses(service, asked.client.rtt_ms, room):
            stamp_ms, last_mile_ms = self._catalog.stamp_ms(service.key), asked.client.rtt_ms[name]
            opening = LaneOpening(stamp_ms, service.name, asked.ttl_s, clients, last_mile_ms)
            try:
                if name == self._view.name:
                    return await open_here(opening)
                return await self._open_at(name, opening, asked, 2 * service.start_timeout_s + 10)
            except RefusedError as error:
                refusal = refusal or error
            except OverlaneError as error:
                refusal = refusal or RefusedError("No ingress answered.", {name: str(error)})
        reasons = dict.fromkeys(asked.client.rtt_ms, "it takes no clients now")
        for name in reasons.keys() & self._view.present_names() if asked.room else ():
            if not self._knows_rooms(name):
                reasons[name] = "its release is too old for rooms"
        raise refusal or RefusedError("None of those nodes can be the ingress.", reasons)

    async def act(self, asked: LaneAction) -> LaneAnswer:
        if asked.id not in self._ingress.lanes:
            for name in self._view.present_names():
                if name != self._view.name and asked.id.startswith(lane_prefix(name)):
                    return await self._rpc.call(name, calls.ACT_ON_LANE, asked)
        return await self._act_here(self._view.name, asked)

    @property
    def _me(self) -> Node:
        return self._view.nodes[self._view.name]

    async def _open_here(
        self, room: RoomRequest, listen_ip: str, told_ip: str, opening: LaneOpening
    ) -> LaneAnswer:
        """The lane's port is bound at `listen_ip`, and its client is told to go to `told_ip`."""
        _, service, ttl_s, clients, last_mile_ms = opening
        lane = await self._listeners.open(
            service, ttl_s, frozenset(clients), last_mile_ms, listen_ip, room
        )
        lane.address = join_address(told_ip, split_address(lane.address)[1])
        return describe(lane)

    async def _open_at(
        self, ingress: str, opening: LaneOpening, asked: LaneRequest, timeout_s: float
    ) -> LaneAnswer:
        undo = partial(self._close_at, ingress)
        if asked.room is None and not (asked.near and self._knows_rooms(ingress)):
            return await self._rpc.call(
                ingress, calls.OPEN_LANE, opening, timeout_s=timeout_s, undo=undo
            )
        in_room = RoomLaneOpening(opening, asked.room or "", asked.near)
        return await self._rpc.call(
            ingress, calls.OPEN_ROOM_LANE, in_room, timeout_s=timeout_s + PATIENCE_S, undo=undo
        )

    def _knows_rooms(self, name: str) -> bool:
        return self._view.nodes[name].speaks(revisions.ROOMS)

    async def _close_at(self, ingress: str, lane: LaneAnswer) -> None:
        await self._rpc.call(ingress, calls.ACT_ON_LANE, LaneAction(lane.id, "close"))

    async def _act_here(self, caller: str, asked: LaneAction) -> LaneAnswer:
        lane = self._ingress.lane(asked.id)
        if asked.action == "renew":
            lane.touch()
        elif asked.action == "close" and (released := self._ingress.close(lane)):
            await asyncio.shield(released)
        return describe(lane)

    async def _open_for(
        self, caller: str, opening: LaneOpening, room: str, near: Iterable[str]
    ) -> LaneAnswer:
        service, client = opening.service, opening.clients[0]
        await self._catalog.catch_up(f"service/{service}", opening.service_stamp_ms, CATALOG_WAIT_S)
        on_lan = self._view.way(self._view.name, caller) is Way.LAN
        told_ip = host_for_remote(client, self._listen_ip, self._me, asked_on_lan=on_lan)
        in_room = _room_request(service, room, near)
        return await self._open_here(in_room, self._listen_ip, told_ip, opening)

    async def _best_ingresses(
        self, service: Service, last_miles_ms: Mapping[str, float], room: RoomRequest
    ) -> list[str]:
        """Those with the shortest way, last mile included, to a node that may host the service."""
        view, room_host = self._view, room.id and await self._entry.find(room.id)
        if not last_miles_ms.keys() & view.nodes.keys():
            name = next(iter(last_miles_ms))
            hint = suggest(name, view.nodes)
            raise InputError(f"the request: client.rtt_ms: there is no node {name!r}{hint}")
        profiles = {
            n.name: n.profile
            for n in view.present()
            if n.profile and n.name not in view.out_of_service
        }
        hosts = [name for name, p in profiles.items() if not why_not_host(service, name, p)]
        hosts = [room_host] if room_host else hosts

        def total_ms(name: str) -> tuple[float, float]:
            router = Router(view.graph, name, view.accepts_transit, service.protocol)
            onward = (route.rtt_ms for host in hosts if (route := router.fastest(host)))
            return last_miles_ms[name] + min(onward, default=math.inf), last_miles_ms[name]

        able = profiles.keys() - view.unaware_of(service)
        willing = [n for n in last_miles_ms if n in able and profiles[n].role != "relay"]
        willing = [name for name in willing if room.id is None or self._knows_rooms(name)]
        nearest = sorted(willing, key=last_miles_ms.__getitem__)[:INGRESSES_COMPARED]
        return sorted(nearest, key=total_ms)[:INGRESSES_TRIED]
