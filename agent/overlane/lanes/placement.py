"""A request for a host, and the reasons why none was found."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from overlane.errors import RefusedError
from overlane.lanes.reservations import JoinedRoom, RoomTerms
from overlane.mesh.base_view import BaseView, Exclusion
from overlane.model.catalog import Service
from overlane_protocol.calls.rooms import RoomClaim

MAX_REASONS = 64  # in one refusal, which is sent to the client and logged
_GENERIC_CAUSES = ("sla", "standby", "draining", "ineligible")  # the least informative last


@dataclass(frozen=True)
class PlacementRequest:
    """What a new or moving lane needs of its host and its path."""

    service: Service
    max_rtt_ms: float | None
    require_profit: bool = False  # only a new lane is refused on price
    may_preempt: bool = False  # it has no working path, so others may be preempted as a last resort
    first_id: str = ""  # of the lane's first reservation, if it has had one
    max_loss: float = 1.0
    require_host: str | None = None
    exclude_host: str | None = None
    fastest: bool = False  # the SLA is out of reach: take the fastest host and path, not OSP's
    preempt: bool = False
    avoid: frozenset[Exclusion] = frozenset()
    room: JoinedRoom | None = None
    room_host: str | None = None  # it has the room, so no other is asked
    draining: bool = False  # the room's host is, and still serves it
    whole_room: bool = False  # it may stay where it is, so only a host for all its lanes will do
    alone: bool = False  # no host has capacity for all the room's lanes, so this one will do
    near: frozenset[str] = frozenset()  # the ingresses that a shared host should suit; if none, all
    on_ask: Callable[[str], object] = field(default=lambda host: None, compare=False)

    @property
    def lanes(self) -> int:
        """How many lanes the host should have room for."""
        if self.room is None or self.room_host or self.alone:
            return 1
        expected = 1 if self.draining else len(self.near)  # a dead host's last word may be old
        return max(1, expected, self.room.lanes if self.first_id else 0)

    @property
    def shares_host(self) -> bool:
        """Whether other ingresses must use the same instance."""
        in_room = self.room is not None and not self.room.id.of_client
        return in_room or self.service.max_instances == 1

    @property
    def room_terms(self) -> RoomTerms | None:
        if self.room is None:
            return None
        return RoomTerms(RoomClaim(self.room.id, self.lanes), not self.room_host, self.draining)


class NoHostError(RefusedError):
    """No server granted the lane."""

    causes: Mapping[str, str]  # by server, in the order in which they were tried


@dataclass
class HostRefusals:
    """Collects why each server was passed over or declined."""

    reasons: dict[str, str] = field(default_factory=dict)
    causes: dict[str, str] = field(default_factory=dict)

    def note(self, node: str, why: str, cause: str) -> None:
        self.reasons[node], self.causes[node] = why, cause

    def error(self, service: str) -> NoHostError:
        counts = Counter(self.causes.values())
        specific = [cause for cause, _ in counts.most_common() if cause not in _GENERIC_CAUSES]
        cause = next(iter(specific + [c for c in _GENERIC_CAUSES if c in counts]), "ineligible")
        reasons = dict(list(self.reasons.items())[-MAX_REASONS:])
        message = "No server can take a lane of" if reasons else "The overlay has no server for"
        tail = ": it would be unprofitable" if cause == "unprofitable" else ""
        error = NoHostError(f"{message} {service}{tail}.", reasons, cause=cause)
        error.causes = self.causes
        return error


def refused_path(view: BaseView, service: Service, causes: Mapping[str, str]) -> tuple[str, ...]:
    """The path that a refused lane would have taken, if a lease's room or price stopped it."""
    host = next((n for n, cause in causes.items() if cause in ("lease", "unprofitable")), None)
    route = view.router(protocol=service.protocol).route(host, service.max_rtt_ms) if host else None
    return route.path if route else ()
