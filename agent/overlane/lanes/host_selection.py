"""Chooses a lane's host, and reserves a path to it.

The plan's preferred paths come first, and then the servers as the gossiped view ranks them.
Each owner then grants or declines.
"""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

from overlane.errors import RefusedError
from overlane.hosting.permits import PERMIT_TTL_S
from overlane.hosting.rooms.causes import ABOUT_THE_ROOM
from overlane.lanes.denials import Denial, Denials
from overlane.lanes.host_ranking import HostRanker, worth_asking
from overlane.lanes.path_selection import PathSelector
from overlane.lanes.placement import HostRefusals, NoHostError, PlacementRequest
from overlane.lanes.preferred_paths import PreferredPaths
from overlane.lanes.reservations import NodeRefusedError, Reservation, RoomTerms
from overlane.mesh.base_view import BaseView
from overlane.mesh.node import Node
from overlane.model.catalog import Service
from overlane.policy.rerouting import admissible_ms
from overlane.transport.peers import Path

PATHS_PER_HOST = 4  # each try costs a round trip, and the next host may do
PERMIT_RETRY_S = 0.25  # each try is a call to every near host, and by each to the arbiter


class Reserver(Protocol):
    """What asks the owners along a path: `Reservations`, or a replay's nodes."""

    def new_id(self) -> str: ...

    async def reserve(
        self,
        reservation: Reservation,
        service: Service,
        path: Path,
        preempt: bool,
        terms: RoomTerms | None,
    ) -> None:
        """Sets the reservation's path, or raises NodeRefusedError."""


class HostSelector:
    """Tries the best servers in turn, for the ingress and the mover."""

    def __init__(
        self,
        view: BaseView,
        services: Mapping[str, Service],
        preferred: PreferredPaths,
        paths: PathSelector,
        reservations: Reserver,
        ranker: HostRanker,
    ) -> None:
        self._view = view
        self._services = services
        self._preferred = preferred
        self._paths = paths
        self._reservations = reservations
        self._ranker = ranker

    async def select_host(self, request: PlacementRequest) -> Reservation:
        """Reserves at the first candidate that agrees, or says what each one lacked."""
        if request.lanes > 1:
            try:
                return await self._select(replace(request, may_preempt=False))
            except NoHostError as error:
                if request.whole_room or {"capacity", "lease"}.isdisjoint(error.causes.values()):
                    raise
            request = replace(request, alone=True)
        return await self._select(request)

    async def _select(self, request: PlacementRequest) -> Reservation:
        deadline = time.monotonic() + PERMIT_TTL_S + PERMIT_RETRY_S
        while True:
            try:
                return await self.select_once(request)
            except NoHostError as error:
                if time.monotonic() > deadline or not self._permit_is_due(request, error.causes):
                    raise
            await asyncio.sleep(PERMIT_RETRY_S)

    def _permit_is_due(self, request: PlacementRequest, causes: Mapping[str, str]) -> bool:
        """Whether a new lane met `max_instances` only because of an instance on its way out."""
        if request.first_id or "max_instances" not in causes.values():
            return False
        name = request.service.name
        hosts = (n for n in self._view.hosts_of(name) if causes.get(n) != "ineligible")
        running = sum(self._view.instances.reports(name)[host].count for host in hosts)
        return running < (request.service.max_instances or 0)

    async def select_once(self, request: PlacementRequest) -> Reservation:
        """One pass of `select_host`, which waits for nothing but the owners' answers."""
        refusals, denials = HostRefusals(), Denials()
        # One that looks full is asked too, or a stale view would send the lane to a dearer one.
        for path in self._preferred.for_lane(request):
            if why := self._why_unprofitable(request, path):
                refusals.note(path[-1], why, "unprofitable")
                continue
            request.on_ask(path[-1])
            reservation = self._new_reservation(request)
            if (denial := await self._ask(reservation, request, path, denials)) is None:
                return reservation
            _note(refusals, path[-1], denial)
        return await self._select_ranked(request, refusals, denials)

    async def _select_ranked(
        self, request: PlacementRequest, refusals: HostRefusals, denials: Denials
    ) -> Reservation:
        nearest = await self._ranker.rank(request, refusals)
        candidates = worth_asking(request, nearest, refusals)
        reservation = await self._try_each(request, candidates, refusals, denials)
        outranked = filter(request.service.outranks, self._services.values())
        if reservation is None and request.may_preempt and any(outranked):
            full = [n for n in nearest if refusals.causes[n.name] in ("capacity", "lease")]
            preempting = replace(request, preempt=True, require_profit=False)
            reservation = await self._try_each(preempting, full, refusals, Denials())
        if reservation is None:
            raise refusals.error(request.service.name)
        return reservation

    async def reserve_path(
        self, reservation: Reservation, request: PlacementRequest, host: str
    ) -> None:
        """Takes the best path to the host that every owner on it agrees to."""
        if denial := await self._try_paths(reservation, request, host, Denials()):
            raise denial.error(host)

    async def _try_each(
        self, request: PlacementRequest, nodes: list[Node], refusals: HostRefusals, denials: Denials
    ) -> Reservation | None:
        for node in nodes:
            request.on_ask(host := node.name)
            reservation = self._new_reservation(request)
            if (denial := await self._try_paths(reservation, request, host, denials)) is None:
                return reservation
            _note(refusals, host, denial)
        return None

    async def _try_paths(
        self, reservation: Reservation, request: PlacementRequest, host: str, denials: Denials
    ) -> Denial | None:
        """The preferred paths to the host, and then the best of the rest."""
        first, avoid = None, request.avoid
        for path in self._preferred.to_host(request, host):
            if not self._why_unprofitable(request, path):
                denial = await self._ask(reservation, request, path, denials)
                if denial is None or denial.final:
                    return denial
                first, avoid = first or denial, avoid | denial.exclusions
        bound_ms, tried = self._bound_ms(request, host), set[Path]()
        while len(tried) < PATHS_PER_HOST:
            try:
                route = self._paths.choose(
                    request.service,
                    host,
                    bound_ms,
                    avoid=avoid | denials.exclusions,
                    current_path=reservation.path,
                    require_profit=request.require_profit,
                )
            except RefusedError as error:
                return Denial(host, str(error), error.cause)
            if route is None or route.path in tried:
                break
            tried.add(route.path)
            denial = await self._ask(reservation, request, route.path, denials)
            if denial is None or denial.final:
                return denial
            first, avoid = first or denial, avoid | denial.exclusions
        if first is None:  # what was denied on the way to other hosts may have left no path
            router = self._view.router(request.avoid, request.service.protocol)
            first = denials.on(best.path) if (best := router.route(host, bound_ms)) else None
        return first or Denial(host, "no path leads there", "unreachable")

    async def _ask(
        self, reservation: Reservation, request: PlacementRequest, path: Path, denials: Denials
    ) -> Denial | None:
        if known := denials.on(path):
            return known
        try:
            await self._reservations.reserve(
                reservation, request.service, path, request.preempt, request.room_terms
            )
        except NodeRefusedError as error:
            return denials.note(path, error)
        return None

    def _new_reservation(self, request: PlacementRequest) -> Reservation:
        return Reservation(self._reservations.new_id(), request.first_id, room=request.room)

    def _why_unprofitable(self, request: PlacementRequest, path: Path) -> str | None:
        if not request.require_profit:
            return None
        return self._paths.why_unprofitable(request.service, path)

    def _bound_ms(self, request: PlacementRequest, host: str) -> float | None:
        if request.fastest:
            router = self._view.router(protocol=request.service.protocol)
            if best := router.fastest(host):
                return best.rtt_ms * 1.05 + 1  # one about as fast with fewer hops will do
        return admissible_ms(request.max_rtt_ms)


def _note(refusals: HostRefusals, host: str, denial: Denial) -> None:
    if denial.cause in ABOUT_THE_ROOM:  # no other host would say otherwise
        raise denial.error(host)
    refusals.note(host, denial.why(host), denial.cause)
