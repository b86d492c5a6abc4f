"""A room, as its host knows it."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from overlane.errors import RefusedError
from overlane.hosting.instance import Instance
from overlane.hosting.supervisor import BackendConnection
from overlane_protocol.calls.rooms import RoomClaim, RoomId, RoomMembers, RoomReport


def places_for(claim: RoomClaim) -> int:
    """Of an instance's `max_lanes`. Whoever opens a room expects one more at least."""
    return max(claim.lanes, 1 if claim.room.of_client else 2)


@dataclass(eq=False)
class Room:
    """The lanes that meet in one instance. It is held from the moment that it is claimed."""

    id: RoomId
    expected_lanes: int  # its instance keeps places for so many
    claim: asyncio.Task[RefusedError | None]
    instance: Instance | None = None  # until its first lane is granted
    lanes: dict[str, str] = field(default_factory=dict)  # the ingress of each reservation
    entering: int = 0  # requests that are neither granted nor refused yet
    # And flows, the latest last.
    connections: dict[object, BackendConnection] = field(default_factory=dict)
    opened_at: float = field(default_factory=time.monotonic)
    used_at: float | None = None  # when a lane was last served, or left
    may_leave: bool = False  # its host drains, and would let it go now
    closed: bool = False

    @property
    def awaited_lanes(self) -> int:
        return max(0, self.expected_lanes - len(self.lanes))

    @property
    def is_empty(self) -> bool:
        return not (self.lanes or self.entering)

    @property
    def instance_is_down(self) -> bool:
        return self.instance is not None and self.instance.unavailable_s is not None

    def connect(self, ended: Callable[[], None]) -> BackendConnection | None:
        """Leads to the backend that the room's open connections do, even if that is draining."""

        def forget() -> None:
            del self.connections[key]
            ended()

        if self.instance is None or self.closed:
            return None
        key, latest = object(), next(reversed(self.connections.values()), None)
        if connection := self.instance.connect(forget, beside=latest):
            self.connections[key] = connection
        return connection

    def members(self) -> RoomMembers:
        return RoomMembers(self.id, self._ingresses(), len(self.lanes), self.may_leave)

    def report(self) -> RoomReport:
        number = self.instance.number if self.instance else 0
        age_s = time.monotonic() - self.opened_at
        return RoomReport(self.id, self._ingresses(), len(self.lanes), age_s, number)

    def _ingresses(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.lanes.values())))
