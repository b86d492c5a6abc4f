"""Chooses a lane's host, and reserves a path to it.

The gossiped view only ranks the candidates. Each owner then grants or declines.
"""

import asyncio
import secrets
import time
from collections.abc import Mapping
from dataclasses import replace

from overlane.errors import RefusedError
from overlane.hosting.replicas import PERMIT_TTL_S
from overlane.hosting.rooms.hosted import ABOUT_THE_ROOM
from overlane.lanes.host_ranking import HostRanker, worth_asking
from overlane.lanes.path_selection import PathSelector
from overlane.lanes.placement import HostRefusals, NoHostError, PlacementRequest
from overlane.lanes.reservations import NodeRefusedError, Reservation, Reservations
from overlane.mesh.node import Node
from overlane.mesh.view import Exclusion, View
from overlane.model.catalog import Service
from overlane.policy.rerouting import admissible_ms

PATHS_PER_HOST = 4  # each try costs a round trip, and the next host may do
PERMIT_RETRY_S = 0.25  # each try is a call to every near host, and by each to the arbiter


class HostSelector:
    """Tries the best servers in turn, for the ingress and the mover."""

    def __init__(
        self,
        view: View,
        services: Mapping[str, Service],
        paths: PathSelector,
        reservations: Reservations,
        ranker: HostRanker,
    ) -> None:
        self._view = view
        self._services = services
        self._paths = paths
        self._reservations = reservations
        self._ranker = ranker

    async def select_host(
        self, request: PlacementRequest, tried: list[str] | None = None
    ) -> Reservation:
        """Reserves at the first candidate that agrees, or says what each one lacked.

        Each host is added to `tried` as it is asked.
        """
        tried = [] if tried is None else tried
        if request.lanes > 1:
            try:
                return await self._select(replace(request, may_preempt=False), tried)
            except NoHostError as error:
                if request.whole_room or {"capacity", "lease"}.isdisjoint(error.causes.values()):
                    raise
            request = replace(request, alone=True)
        return await self._select(request, tried)

    async def _select(self, request: PlacementRequest, tried: list[str]) -> Reservation:
        deadline = time.monotonic() + PERMIT_TTL_S + PERMIT_RETRY_S
        while True:
            try:
                return await self._select_once(request, tried)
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

    async def _select_once(self, request: PlacementRequest, tried: list[str]) -> Reservation:
        refusals = HostRefusals()
        nearest = await self._ranker.rank(request, refusals)
        candidates = worth_asking(request, nearest, refusals)
        reservation = await self._try_each(request, candidates, refusals, tried)
        outranked = filter(request.service.outranks, self._services.values())
        if reservation is None and request.may_preempt and any(outranked):
            full = [n for n in nearest if refusals.causes[n.name] in ("capacity", "lease")]
            reservation = await self._try_each(
                replace(request, preempt=True), full, refusals, tried
            )
        if reservation is None:
            raise refusals.error(request.service.name)
        return reservation

    async def reserve_path(
        self, reservation: Reservation, request: PlacementRequest, host: str
    ) -> None:
        """Takes the best path to the host that every owner on it agrees to."""
        avoid = set(request.avoid)
        tried: set[tuple[str, ...]] = set()
        first = None  # as text, since an error that is kept makes a cycle with its traceback
        while len(tried) < PATHS_PER_HOST:
            route = self._paths.choose(
                request.service,
                host,
                self._bound_ms(request, host),
                avoid=avoid,
                current_path=reservation.path,
                require_profit=request.require_profit and not request.preempt,
            )
            if route is None or route.path in tried:
                break
            tried.add(route.path)
            try:
                await self._reservations.reserve(
                    reservation, request.service, route.path, request.preempt, request.room_terms
                )
            except NodeRefusedError as error:
                who = "" if error.node == host else f"{error.node}, on the way: "
                first = first or (f"{who}{error}", error.cause)
                exclusions = _exclusions_after(route.path, error)
                if not exclusions and error.cause != "unreachable":
                    raise RefusedError(f"{who}{error}", error.reasons, cause=error.cause) from None
                avoid |= exclusions
            else:
                return
        why, cause = first or ("no path leads there", "unreachable")
        raise RefusedError(why, cause=cause)

    async def _try_each(
        self, request: PlacementRequest, nodes: list[Node], refusals: HostRefusals, tried: list[str]
    ) -> Reservation | None:
        for node in nodes:
            tried.append(node.name)
            reservation = Reservation(secrets.token_hex(8), request.first_id, room=request.room)
            try:
                await self.reserve_path(reservation, request, node.name)
            except RefusedError as error:
                if error.cause in ABOUT_THE_ROOM:
                    raise
                refusals.note(node.name, str(error), error.cause)
            else:
                return reservation
        return None

    def _bound_ms(self, request: PlacementRequest, host: str) -> float | None:
        router = self._view.router(protocol=request.service.protocol)
        best = router.fastest(host) if request.fastest else None
        return best.rtt_ms * 1.05 + 1 if best else admissible_ms(request.max_rtt_ms)


def _exclusions_after(path: tuple[str, ...], error: NodeRefusedError) -> set[Exclusion]:
    """What to avoid after a node of the path declined."""
    relays = path[1:-1]
    if error.lease_to:
        return {frozenset((error.node, error.lease_to))}
    if error.node in relays:
        return {error.node}
    return set(relays) if error.cause == "unreachable" else set()
