"""What mends each fault of a lane: the smallest change that will do.

problem                     first           then                        last
a broken or slow path       another path    another host                the fastest there is
measured over the SLA       another path    another host, if most samples are late
a draining relay            another path    another host                at its deadline, the fastest
a lost or ineligible host                   another host                if lost, the fastest
an unready endpoint                         another host
a draining host                             another host                at its deadline, the fastest
heavy loss on every path                    a host with a clean path
a cleaner or better path    that path

A lane in a room changes its host only if that is lost, unready or draining.
"""

import time
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from overlane.errors import RefusedError
from overlane.lanes.lane import Lane
from overlane.lanes.mover import LaneMover
from overlane.lanes.path_selection import PathSelector
from overlane.lanes.placement import PlacementRequest
from overlane.lanes.preferred_paths import PreferredPaths
from overlane.lanes.reservations import Reservation
from overlane.mesh.base_view import Exclusion
from overlane.mesh.view import View
from overlane.policy import rerouting
from overlane.policy.rerouting import RerouteReason
from overlane.policy.routing import Route

AVOID_S = 60.0  # a link that made a lane late is not tried again for so long

HOST_LOST = RerouteReason("host_lost", 0)
BROKEN = RerouteReason("broken", 0)
DRAINING_HOST = RerouteReason("draining", 0)
DRAINING_RELAY = RerouteReason("draining_relay", 0)
HOST_INELIGIBLE = RerouteReason("unfit", 1.0)
HOST_UNREADY = RerouteReason("unready", 0.5)  # gossip may lag behind a recovery
_NEEDS_ANOTHER_HOST = (
    HOST_LOST,
    DRAINING_HOST,
    HOST_INELIGIBLE,
    HOST_UNREADY,
    rerouting.LOSSY_HOST,
)
_MOVES_A_ROOM = (HOST_LOST, DRAINING_HOST, HOST_UNREADY)


class Remedies:
    """Tries the remedies for one fault in turn, when the SLA monitor says that it is time."""

    def __init__(
        self, view: View, paths: PathSelector, preferred: PreferredPaths, mover: LaneMover
    ) -> None:
        self._view = view
        self._paths = paths
        self._preferred = preferred
        self._mover = mover

    def best_path(
        self, lane: Lane, reservation: Reservation, avoid: frozenset[Exclusion]
    ) -> Route | None:
        """A path that the plan prefers is the best, for as long as it holds the SLA."""
        for route in self._preferred.within(lane.service, lane.max_path_ms, avoid):
            if route.path == reservation.path:
                return route
        bound_ms = rerouting.admissible_ms(lane.max_path_ms)
        host = reservation.path[-1]
        return self._paths.choose(
            lane.service, host, bound_ms, avoid=avoid, current_path=reservation.path
        )

    def is_overdue(self, reservation: Reservation) -> bool:
        return any(self._view.past_deadline(node) for node in reservation.path)

    async def apply(self, lane: Lane, reservation: Reservation, trigger: RerouteReason) -> bool:
        """Whether the lane now has a path within its SLA."""
        mover, reason, host = self._mover, trigger.reason, reservation.path[-1]
        request = PlacementRequest(
            lane.service, lane.max_path_ms, may_preempt=trigger in (HOST_LOST, BROKEN)
        )
        if trigger is rerouting.MEASURED_LATE:
            return await self._leave_late_path(lane, reservation, request)
        if trigger in (rerouting.BETTER, rerouting.LOSSY_PATH):
            request = replace(request, avoid=lane.avoid)
        if trigger is rerouting.LOSSY_HOST:
            request = replace(request, max_loss=rerouting.VERY_LOSSY / 3)
        keeps_host = trigger not in _NEEDS_ANOTHER_HOST
        best = self.best_path(lane, reservation, request.avoid)
        if keeps_host and best and await mover.reroute(lane, reservation, request, reason):
            return True
        if trigger in (rerouting.BETTER, rerouting.LOSSY_PATH):
            return True
        movable = lane.can_leave(reservation) and (not lane.room or trigger in _MOVES_A_ROOM)
        if trigger is DRAINING_HOST and (room := lane.room):
            overdue = self.is_overdue(reservation)
            request = replace(request, draining=True, whole_room=not overdue)
            # One ingress moves it, and the others follow when their lanes are revoked.
            movable &= overdue or (room.may_leave and min(room.ingresses) == self._view.name)
        # A host that took the reservation back may grant a new one; an ineligible one may not.
        elsewhere = replace(request, exclude_host=None if trigger is HOST_LOST else host)
        if movable and await self._relocated(lane, elsewhere, reason):
            return True
        if trigger in (HOST_INELIGIBLE, HOST_UNREADY, rerouting.LOSSY_HOST) or (
            trigger in (DRAINING_HOST, DRAINING_RELAY) and not self.is_overdue(reservation)
        ):
            return False
        under_ms = None
        if trigger is rerouting.PATH_TOO_SLOW:
            under_ms = rerouting.switch_below_ms(lane.rtt_ms - lane.last_mile_ms)
        fallback = replace(elsewhere, max_rtt_ms=under_ms, fastest=True)
        router = self._view.router(protocol=lane.service.protocol)
        fastest = router.fastest(host) if keeps_host else None
        if fastest and (under_ms is None or fastest.rtt_ms < under_ms):
            await mover.reroute(lane, reservation, fallback, reason)  # later passes try other hosts
        elif movable:
            await self._relocated(lane, fallback, reason)
        return False

    async def _leave_late_path(
        self, lane: Lane, reservation: Reservation, request: PlacementRequest
    ) -> bool:
        """Gossip sees nothing wrong, so any link may be at fault: avoid all, or else each one."""
        links: list[Exclusion] = [frozenset(ends) for ends in pairwise(reservation.path)]
        reason, host = rerouting.MEASURED_LATE.reason, reservation.path[-1]
        for avoid in dict.fromkeys(lane.avoid.union(x) for x in (links, *([y] for y in links))):
            if self.best_path(lane, reservation, avoid) and await self._mover.reroute(
                lane, reservation, replace(request, avoid=avoid), reason
            ):
                break
        else:
            avoid = lane.avoid.union(links[-1:])
            movable = (
                not lane.room
                and lane.can_leave(reservation)
                and lane.quality.compliance.mostly_late
            )
            elsewhere = replace(request, exclude_host=host, avoid=avoid)
            if not (movable and await self._relocated(lane, elsewhere, reason)):
                return False
        lane.avoid, lane.avoid_until = avoid, time.monotonic() + AVOID_S
        return True

    async def _relocated(self, lane: Lane, request: PlacementRequest, reason: str) -> bool:
        with suppress(RefusedError):
            await self._mover.relocate(lane, request, reason)
            return True
        return False
