"""Watches every lane, and has it repaired once its fault has lasted long enough."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from overlane.hosting.replicas import surplus_hosts
from overlane.lanes.ingress import Ingress
from overlane.lanes.lane import Lane
from overlane.lanes.mover import LaneMover
from overlane.lanes.remedies import (
    BROKEN,
    DRAINING_HOST,
    DRAINING_RELAY,
    HOST_INELIGIBLE,
    HOST_LOST,
    HOST_UNREADY,
    Remedies,
)
from overlane.lanes.reservations import Reservation
from overlane.mesh.exit_check import ExitChecker
from overlane.mesh.view import View
from overlane.policy import rerouting
from overlane.policy.rerouting import RerouteReason
from overlane.policy.routing import measure
from overlane.policy.selection import why_not_host
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks
from overlane_protocol.windows import WindowedRatio

REPAIRS_AT_ONCE = 512  # a relay's death breaks many lanes at once, and each repair is a call
IMPROVEMENTS_AT_ONCE = 16  # these can wait, and must not hold up repairs
LONGEST_RETRY_S = 3.0  # how long a lane may stay broken after a way has come back
LAPSED_TRIES = 8  # about 15 s, for a path whose reservation lapsed in an outage
RECENT_S = 300.0  # the five minutes that the web page shows

_VIOLATIONS = (HOST_LOST, BROKEN, rerouting.PATH_TOO_SLOW, rerouting.MEASURED_LATE)


@dataclass
class _Repair:
    """A repair that is due or running, with its back-off."""

    trigger: RerouteReason
    due_at: float
    tries: int = 0
    busy: bool = False


class SlaTime:
    """For how long a service's lanes were open, and for how much of it within the SLA."""

    def __init__(self) -> None:
        self.lane_s = self.within_s = 0.0
        self.recent = WindowedRatio(RECENT_S)  # within, of all

    def add(self, within_s: float, lane_s: float, now: float) -> None:
        self.lane_s += lane_s
        self.within_s += within_s
        self.recent.add(within_s, lane_s, now)


class SlaMonitor:
    """Owns the pending repairs, and each service's time within its SLA."""

    def __init__(
        self,
        view: View,
        ingress: Ingress,
        remedies: Remedies,
        mover: LaneMover,
        exits: ExitChecker,
        tasks: Tasks,
    ) -> None:
        self.times: dict[str, SlaTime] = defaultdict(SlaTime)  # of services that have an SLA
        self._exits = exits
        self._checked_at = time.monotonic()
        self._view = view
        self._ingress = ingress
        self._remedies = remedies
        self._mover = mover
        self._tasks = tasks
        self._pending: dict[Reservation, _Repair] = {}
        self._running = 0

    async def check(self) -> None:
        now = time.monotonic()
        known: dict[object, tuple[RerouteReason | None, float | None]] = {}  # lanes share few paths
        before, self._pending = self._pending, {}
        shares_within: dict[str, list[float]] = defaultdict(list)
        async for lane in in_slices(list(self._ingress.lanes.values())):
            reservation, compliance = lane.reservation, lane.quality.compliance
            if lane.avoid and now >= lane.avoid_until:
                lane.avoid = frozenset()
            key = (
                reservation.path,
                reservation.revoked_by,
                lane.service.name,
                lane.last_mile_ms,
                lane.avoid,
                lane.per_connection,
                reservation.room is None,
                lane.has_flows(now),
            )
            if key not in known:
                known[key] = self._assess(lane, reservation)
            trigger, path_ms = known[key]
            if path_ms is not None:
                lane.rtt_ms = lane.last_mile_ms + path_ms
            if lane.service.max_rtt_ms is not None:
                within = 0.0 if trigger in _VIOLATIONS else 1 - compliance.late_share
                shares_within[lane.service.name].append(within)
            if compliance.ongoing and trigger in (None, rerouting.BETTER):
                trigger = rerouting.MEASURED_LATE
            if trigger not in _VIOLATIONS:
                lane.unrepaired = False
            if trigger is not None:
                self._schedule_repair(lane, reservation, trigger, before.get(reservation), now)
            if lane.old_reservations:
                self._check_former_hosts(lane, before, now)
        elapsed_s, self._checked_at = now - self._checked_at, now
        for name, shares in shares_within.items():
            self.times[name].add(sum(shares) * elapsed_s, len(shares) * elapsed_s, now)

    def _check_former_hosts(
        self, lane: Lane, repairs: Mapping[Reservation, _Repair], now: float
    ) -> None:
        self._mover.release_unused(lane)
        for old in list(lane.old_reservations):
            if trigger := self._failure(lane, old):
                if trigger is HOST_LOST or self._remedies.is_overdue(old):
                    old.flows_until = 0
                self._schedule_repair(lane, old, trigger, repairs.get(old), now)

    def _failure(self, lane: Lane, reservation: Reservation) -> RerouteReason | None:
        """What is wrong even for a reservation that is only kept for its last connections."""
        host, out_of_service = reservation.path[-1], self._view.out_of_service
        if reservation.revoked_by == host or not self._view.is_present(host):
            return HOST_LOST
        blocked = "tcp" in lane.service.transports and not self._view.passes_tcp(reservation.path)
        if blocked or reservation.revoked_by or self._view.why_broken(reservation.path):
            return BROKEN
        state = out_of_service.get(host)
        if state and (state.draining or not (lane.room or lane.has_flows(time.monotonic()))):
            return DRAINING_HOST
        return None if out_of_service.keys().isdisjoint(reservation.path[1:-1]) else DRAINING_RELAY

    def _assess(
        self, lane: Lane, reservation: Reservation
    ) -> tuple[RerouteReason | None, float | None]:
        current = measure(self._view.graph, reservation.path)
        trigger = self._failure(lane, reservation)
        if trigger is None and current is not None:
            host, service = reservation.path[-1], lane.service
            best = self._remedies.best_path(lane, reservation, lane.avoid)
            trigger = rerouting.reroute_reason(current, best, lane.max_path_ms)
            profile = self._view.nodes[host].profile
            ineligible = profile and why_not_host(service, host, profile)
            if not lane.pinned and (ineligible or host in surplus_hosts(self._view, service)):
                trigger = HOST_INELIGIBLE
            elif not lane.per_connection and self._view.nodes[host].failed(service.name):
                trigger = HOST_UNREADY
        return trigger, current.rtt_ms if current else None

    def _host_has_exited(self, reservation: Reservation) -> bool:
        """A host that is only silent keeps its connections, until their `resume_s` is over."""
        host, before = reservation.path[-1], reservation.path[-2:][0]  # itself, on a local lane
        return reservation.revoked_by == host or self._exits.has_exited(host, before)

    def _schedule_repair(
        self,
        lane: Lane,
        reservation: Reservation,
        trigger: RerouteReason,
        repair: _Repair | None,
        now: float,
    ) -> None:
        if repair is None or (repair.trigger != trigger and not repair.busy):
            repair = _Repair(trigger, now + trigger.hold_down_s)
        self._pending[reservation] = repair
        retiring = lane.per_connection or reservation is not lane.reservation
        if (trigger is HOST_LOST and lane.connections and self._host_has_exited(reservation)) or (
            trigger is DRAINING_HOST and retiring and self._remedies.is_overdue(reservation)
        ):
            for connection in lane.connections_on(reservation):
                connection.reset()
        limit = IMPROVEMENTS_AT_ONCE if trigger is rerouting.BETTER else REPAIRS_AT_ONCE
        if now >= repair.due_at and not repair.busy and self._running < limit:
            repair.busy = True
            self._running += 1
            self._tasks.spawn(self._run_repair(lane, reservation, repair))

    async def _run_repair(self, lane: Lane, reservation: Reservation, repair: _Repair) -> None:
        try:
            if lane.id not in self._ingress.lanes:
                return
            repaired = await self._remedies.apply(lane, reservation, repair.trigger)
            violating = not repaired and repair.trigger in _VIOLATIONS
            # It was preempted, or cannot be had again: what it had now belongs to another.
            hopeless = repair.trigger is BROKEN and repair.tries >= LAPSED_TRIES
            if lost := reservation.revoked_by and (hopeless or not reservation.lapsed):
                for connection in lane.connections_on(reservation):
                    connection.reset()
            if reservation is lane.reservation and (
                lost or (repair.trigger is HOST_LOST and self._host_has_exited(reservation))
            ):
                for connection in lane.connections_on(None):  # they have nothing to wait for
                    connection.reset()
            if reservation is lane.reservation and violating and not lane.unrepaired:
                self._mover.emit(lane, "has no way that meets its SLA", logging.WARNING)
            lane.unrepaired |= violating and reservation not in lane.old_reservations
        finally:
            self._running -= 1
            repair.busy = False
            repair.tries += 1
            pause_s = min(LONGEST_RETRY_S, 0.2 * 2 ** min(repair.tries, 8))
            repair.due_at = time.monotonic() + max(pause_s, repair.trigger.hold_down_s)
