"""Keeps a second, disjoint path for each lane of a service with `recovery: dual`."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from overlane.errors import RefusedError
from overlane.lanes.host_selection import HostSelector
from overlane.lanes.lane import Lane
from overlane.lanes.placement import PlacementRequest
from overlane.lanes.preferred_paths import parts_of
from overlane.lanes.reservations import Reservation, Reservations
from overlane.mesh.view import View
from overlane.runtime.slices import in_slices
from overlane.runtime.tasks import Tasks

RETRY_S = 1.0  # about how long gossip takes to show a new link
# After the lane changes paths its backup is left alone for so long: until the new channel is up,
# the backup is all that carries the lane.
SETTLE_S = 3.0
AT_ONCE = 64  # reservations; backups are optional, so they must not crowd out new lanes


@dataclass
class _BackupState:
    """When a lane last changed paths, and when a backup may next be tried for it."""

    path: tuple[str, ...]  # the lane's
    changed_at: float = 0.0
    retry_at: float = 0.0


class BackupPaths:
    """Reserves, replaces and releases `Lane.backup`. The two ends find it in their ledgers."""

    def __init__(
        self,
        view: View,
        lanes: Mapping[str, Lane],
        selector: HostSelector,
        reservations: Reservations,
        tasks: Tasks,
    ) -> None:
        self._view = view
        self._lanes = lanes
        self._selector = selector
        self._reservations = reservations
        self._tasks = tasks
        self._states: dict[str, _BackupState] = {}
        self._busy: set[str] = set()

    async def sweep(self) -> None:
        now, before, self._states = time.monotonic(), self._states, {}
        lanes = [x for x in self._lanes.values() if x.backup or x.service.recovery == "dual"]
        async for lane in in_slices(lanes):
            if lane.id not in self._lanes:
                continue
            if lane.service.recovery != "dual" or lane.reservation.key is None:
                if lane.backup:
                    self._replace(lane, None)
                continue
            state = self._states[lane.id] = before.get(lane.id) or _BackupState(lane.path)
            if state.path != lane.path or self._view.why_broken(lane.path):
                state.path, state.changed_at = lane.path, now
            if lane.backup and self._is_useless(lane, lane.backup):
                self._replace(lane, None)
            settling = lane.backup and now - state.changed_at < SETTLE_S
            due = now >= state.retry_at and lane.id not in self._busy and len(self._busy) < AT_ONCE
            if due and len(lane.path) > 1 and not (settling or self._has_usable_backup(lane)):
                state.retry_at = now + RETRY_S
                self._busy.add(lane.id)
                self._tasks.spawn(self._reserve(lane))

    def _is_useless(self, lane: Lane, backup: Reservation) -> bool:
        stale = backup.backup_for != lane.reservation.id
        return bool(stale or backup.revoked_by or self._view.why_broken(backup.path))

    def _has_usable_backup(self, lane: Lane) -> bool:
        if lane.backup is None:
            return False
        draining = self._view.out_of_service.keys() & lane.backup.path[1:-1]
        return not draining and not parts_of(lane.path) & parts_of(lane.backup.path)

    async def _reserve(self, lane: Lane) -> None:
        primary = lane.reservation
        legacy = filter(self._view.is_legacy, self._view.nodes)
        avoid = frozenset({*parts_of(primary.path), *legacy})
        found = None
        try:
            # One that is over the SLA still loses nothing.
            for bound_ms in dict.fromkeys((lane.max_path_ms, None)):
                reservation = Reservation(self._reservations.new_id(), primary.lane_key, primary.id)
                with suppress(RefusedError):
                    request = PlacementRequest(lane.service, bound_ms, avoid=avoid)
                    await self._selector.reserve_path(reservation, request, primary.path[-1])
                    found = reservation
                    break
        finally:
            self._busy.discard(lane.id)
        if lane.id in self._lanes:
            self._replace(lane, found)
        elif found:
            self._reservations.release(found)

    def _replace(self, lane: Lane, backup: Reservation | None) -> None:
        if lane.backup:
            self._reservations.release(lane.backup)
        lane.backup = backup
