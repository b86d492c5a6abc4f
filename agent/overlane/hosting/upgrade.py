"""Which version one instance should run, and how it gets from the one that it runs to that."""

import asyncio
import time
from collections.abc import Callable, Collection
from typing import Literal

from overlane.hosting.ledger import Ledger
from overlane.hosting.supervisor import Supervisor
from overlane.model.catalog import Service
from overlane.model.versions import same_backend, share_a_port
from overlane.policy.selection import fits, shortfall

CANARY_WAIT_S = 3.0  # most servers start by then; one that hangs would take `start_timeout_s`


class Upgrade:
    """Owns an instance's versions. The instance asks it what to start, and tells it the result."""

    def __init__(
        self, service: Service, node: str, ledger: Ledger, held_up: Callable[[str], None]
    ) -> None:
        self.in_force = service
        self.candidate: Service | None = None  # the version that awaits its outcome
        self.canary = False  # it runs the candidate, or is about to
        self.permit: asyncio.Event | None = None  # it has asked to be one; set by the answer
        self.last_healthy: Service | None = None
        self.error: str | None = None  # why the wanted version is not the one that serves
        self.stuck = False  # and waiting will not change that
        self.canary_error: str | None = None  # why it went back to the version in force
        self.in_force_failed = False  # at the instance's first start
        self._node = node
        self._began_at = time.monotonic()
        self._ledger = ledger
        self._held_up = held_up
        self._blocked_since: float | None = None
        self._failed = False  # the wanted version has failed to start

    @property
    def wanted(self) -> Service:
        return self.candidate if self.canary and self.candidate else self.in_force

    def same(self, a: Service, b: Service) -> bool:
        return same_backend(a, b, self._node)

    def is_canary_of(self, service: Service) -> bool:
        return self.canary and self.same(service, self.wanted)

    def begin_anew(self) -> None:
        self.error, self.stuck, self._blocked_since, self._failed = None, False, None, False

    def to_start(self) -> Service:
        """The wanted one, unless it has failed or does not fit and an earlier one worked."""
        usable = not self._failed and fits(self.wanted.instance_need, self._ledger.free)
        return self.wanted if usable else self.last_healthy or self.wanted

    def turned_healthy(self, service: Service) -> None:
        self.last_healthy = service
        if self.is_canary_of(service):
            self.canary_error = None
        if self.same(service, self.wanted):
            self.begin_anew()

    def fall_forward(self, failed: Service) -> None:
        """If the version in force has never worked here, the candidate may be what mends it."""
        if self.candidate and self.last_healthy is None and self.same(failed, self.in_force):
            self.canary = self.in_force_failed = True

    def is_slow_to_begin(self, since: float) -> bool:
        """Whether waiting lanes need the version in force to start, too or instead."""
        if self.last_healthy or self.in_force_failed:
            return False
        waited_s = time.monotonic() - max(self._began_at, since)
        return waited_s > min(CANARY_WAIT_S, self.in_force.start_timeout_s / 2)

    def did_not_start(self, cause: str) -> None:
        self._failed = True
        self._hold_up(f"the changed service did not start: {cause}", stuck=True)

    def reject_candidate(self, cause: str, *, had_started: bool) -> bool:
        """Returns whether that leaves another version to go back to."""
        failed, self.candidate, self.canary = self.wanted, None, False
        if self.same(failed, self.in_force):
            return False
        self.last_healthy = self.last_healthy and self.in_force
        what = "failed" if had_started else "did not start"
        self.canary_error = f"the changed service {what}: {cause}"
        return True

    def next_step(
        self, old: Supervisor, supervisors: Collection[Supervisor]
    ) -> Literal["start", "stop", "wait"]:
        """The new version starts beside the old one, or the old stops first if both cannot run."""
        now, new = time.monotonic(), self.wanted
        need, free = new.instance_need, self._ledger.free
        clash = any(share_a_port(new, supervisor.service) for supervisor in supervisors)
        if fits(need, free) and not clash:
            return "start"
        if self._failed or len(supervisors) > 1:
            return "wait"  # it is not worth a second outage, or a draining backend will make room
        if not fits(need, freed := free.plus(old.service.instance_need)):
            self._hold_up(f"the changed service does not fit: {shortfall(need, freed)}", stuck=True)
            return "wait"
        self._blocked_since = self._blocked_since or now
        lack = f"both need port {new.run.port}" if clash else shortfall(need, free)
        why = f"no room for the new server beside the old, which stops first: {lack}"
        self._hold_up(why, stuck=False)
        overdue = now - self._blocked_since >= new.run.drain_within_s
        return "stop" if overdue or not old.connections else "wait"

    def _hold_up(self, why: str, *, stuck: bool) -> None:
        if why != self.error:
            self.error, self.stuck = why, stuck
            self._held_up(why)
