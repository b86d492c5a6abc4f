"""A lane, as its ingress knows it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from overlane.lanes.reservations import JoinedRoom, Reservation
from overlane.mesh.base_view import Exclusion
from overlane.model.catalog import Service
from overlane.policy.rerouting import SlaCompliance
from overlane_protocol.calls.rooms import RoomId


class Connection(Protocol):
    """A client's TCP connection. It stays with the host that accepted it."""

    @property
    def reservation(self) -> Reservation | None:
        """None while it waits for an instance to accept it."""

    def use_current_path(self) -> None:
        """Takes up the reservation's present path."""

    def reset(self) -> None: ...


class Quality(NamedTuple):
    """What a lane's client gets, as measured. None is not measured yet."""

    p50_ms: float | None = None
    p99_ms: float | None = None
    loss: float | None = None
    residual_loss: float | None = None
    rate_mbps: float = 0.0
    compliance: SlaCompliance = SlaCompliance()


class RoomRequest(NamedTuple):
    """Which other lanes a lane must meet, and where they are expected to enter."""

    id: RoomId | None = None
    near: frozenset[str] = frozenset()


NO_ROOM = RoomRequest()


@dataclass(eq=False)
class Lane:
    """One client's reservation, with its connections and its measured quality."""

    id: str
    service: Service
    reservation: Reservation
    ttl_s: float
    clients: frozenset[str]  # the only hosts that may use the address
    last_mile_ms: float = 0.0
    near: frozenset[str] = frozenset()  # where its client expects the others in its room
    per_connection: bool = False  # it is one TCP connection, and ends with it
    expires: bool = True  # after `ttl_s`; if not, `ClientLanes` closes it
    address: str = ""
    rtt_ms: float = 0.0
    quality: Quality = field(default_factory=Quality)
    unrepaired: bool = False  # no way within the SLA could be found
    avoid: frozenset[Exclusion] = frozenset()  # links that looked fine, and made it late
    avoid_until: float = 0.0
    backup: Reservation | None = None
    opened_at: float = field(default_factory=time.monotonic)
    used_at: float = field(default_factory=time.monotonic)
    connections: set[Connection] = field(default_factory=set)
    # At former hosts, kept for their last connections.
    old_reservations: list[Reservation] = field(default_factory=list)
    cleanups: list[Callable[[], object]] = field(default_factory=list)  # close its ports and flows

    @property
    def path(self) -> tuple[str, ...]:
        return self.reservation.path

    @property
    def room(self) -> JoinedRoom | None:
        return self.reservation.room

    @property
    def room_request(self) -> RoomRequest:
        """For its next host, which should suit whoever is in the room by now."""
        if self.room is None:
            return RoomRequest(None, self.near)
        return RoomRequest(self.room.id, self.near | self.room.ingresses)

    @property
    def pinned(self) -> bool:
        """It changes its host only if that dies or drains."""
        return self.per_connection or self.room is not None

    @property
    def violating(self) -> bool:
        return self.unrepaired or self.quality.compliance.violating

    @property
    def max_path_ms(self) -> float | None:
        """What the SLA leaves for the overlay."""
        limit_ms = self.service.max_rtt_ms
        return None if limit_ms is None else limit_ms - self.last_mile_ms

    def has_flows(self, now: float) -> bool:
        """Whether a UDP client has used its present host lately."""
        return now - self.reservation.flow_used_at < self.service.udp_idle_s

    def can_leave(self, reservation: Reservation) -> bool:
        """Whether another host would have anything to serve."""
        accepted = self.per_connection and any(self.connections_on(reservation))
        return reservation is self.reservation and not accepted

    def connections_on(self, reservation: Reservation | None) -> Iterator[Connection]:
        return (each for each in list(self.connections) if each.reservation is reservation)

    def touch(self) -> None:
        self.used_at = time.monotonic()

    def has_expired(self, now: float) -> bool:
        return self.expires and not self.connections and now - self.used_at > self.ttl_s
