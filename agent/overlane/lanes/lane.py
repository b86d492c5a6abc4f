"""A lane, as its ingress knows it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from overlane.lanes.reservations import Reservation
from overlane.model.catalog import Service


class Connection(Protocol):
    """A client's TCP connection or UDP flow. It stays with the host that it began on."""

    reservation: Reservation

    def follow(self) -> None:
        """Takes up the reservation's present path."""

    def reset(self) -> None: ...


@dataclass(eq=False)
class Lane:
    id: str
    service: Service
    reservation: Reservation
    ttl_s: float
    client: str  # the only host that may use the address
    address: str = ""
    rtt_ms: float = 0.0
    opened_at: float = field(default_factory=time.monotonic)
    used_at: float = field(default_factory=time.monotonic)
    connections: set[Connection] = field(default_factory=set)
    stop_listening: Callable[[], None] = lambda: None

    @property
    def path(self) -> tuple[str, ...]:
        return self.reservation.path

    def touch(self) -> None:
        self.used_at = time.monotonic()

    def ended(self, connection: Connection) -> None:
        self.connections.discard(connection)
        self.touch()

    def has_expired(self, now: float) -> bool:
        return not self.connections and now - self.used_at > self.ttl_s
