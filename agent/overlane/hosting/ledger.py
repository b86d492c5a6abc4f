"""What this node has granted. Only the ledger grants, so nothing is ever overcommitted."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from overlane.errors import RefusedError
from overlane.model.resources import Resources
from overlane.model.service import LaneCost
from overlane.policy.selection import fits, shortfall
from overlane.runtime.expiring import ExpiringDict
from overlane.runtime.topic import Topic
from overlane_protocol.calls import ReservationRequest

GRANT_TTL_S = 10.0  # unless renewed; a dead ingress's resources stay reserved for this long
MAX_GRANTS = 100_000  # bounds memory when lanes cost nothing, and so are never refused
MAX_SERVICE_SHARE = 0.9  # of the grants that other services leave, so that none is shut out
RELEASE_KEPT_S = 30.0  # longer than a call is delayed; a still later one's grant would only lapse
MAX_RELEASES = 10_000  # in that time; a higher one would let a flood of lanes take more memory
_NOTHING = Resources()


@dataclass(slots=True)
class Grant:
    """This node's part of one reservation."""

    request: ReservationRequest
    need: Resources
    expires_at: float
    before: str | None  # the neighbours on its path
    after: str | None
    links: dict[str, Resources]  # the bandwidth that it takes to and from each

    @property
    def lane(self) -> str:
        return self.request.lane or self.request.id


class _Footprint(NamedTuple):
    """What one lane takes of this node, over all of its grants."""

    need: Resources
    links: Mapping[str, Resources]
    carried: bool  # hosted or relayed, rather than only entering


def _footprint(grants: Mapping[str, Grant]) -> _Footprint:
    """A lane that changes hosts has two grants for a while, but it is one client and costs once."""
    need, carried = _NOTHING, False
    links: dict[str, Resources] = {}
    for number, grant in enumerate(grants.values()):
        need = Resources(*map(max, need, grant.need)) if number else grant.need
        carried |= bool(grant.before or not grant.after)
        for peer, link in grant.links.items():
            links[peer] = Resources(*map(max, links[peer], link)) if peer in links else link
    return _Footprint(need, links, carried)


class LeaseAccounts(Protocol):
    """What the ledger needs of the leases that this node owns: their limits, and a lane count."""

    def capacity_mbps(self, peer: str) -> float: ...

    def count_lane(self, grant: Grant, peer: str, begins: bool) -> None: ...


class Ledger:
    """Owns the grants and their totals. It has no clock or I/O, so the simulator runs it too."""

    def __init__(self, name: str, capacity: Resources, leases: LeaseAccounts) -> None:
        self.grants: dict[str, Grant] = {}
        self.reserved = Resources()
        self.lanes = 0  # hosted or relayed here
        self.links: dict[str, Resources] = {}  # the bandwidth granted to and from each neighbour
        self.granted: Topic[Grant] = Topic()
        self.changed: Topic[()] = Topic()  # by a grant or a release
        self.neighbours: Counter[str] = Counter()  # next to this node on the grants' paths
        self._lanes: dict[str, dict[str, Grant]] = {}
        self._by_service: Counter[str] = Counter()  # grants
        self._name = name
        self._capacity = capacity
        self._leases = leases
        # Versions by id, so that a request overtaken by its release fails.
        self._released = ExpiringDict[str, int](RELEASE_KEPT_S, MAX_RELEASES)

    @property
    def free(self) -> Resources:
        return self._capacity.minus(self.reserved)

    def require(self, need: Resources) -> None:
        if not fits(need, self.free):
            raise RefusedError(shortfall(need, self.free), cause="capacity")

    def free_on(self, peer: str) -> Resources:
        limit, used = self._leases.capacity_mbps(peer), self.links.get(peer, _NOTHING)
        return Resources(0, 0, max(0, limit - used.in_mbps), max(0, limit - used.out_mbps))

    def links_of(self, request: ReservationRequest, lane: LaneCost) -> dict[str, Resources]:
        before, after = self._neighbours_on(request)
        links = {}
        if before:
            links[before] = Resources(in_mbps=lane.request_mbps, out_mbps=lane.reply_mbps)
        if after:
            links[after] = Resources(in_mbps=lane.reply_mbps, out_mbps=lane.request_mbps)
        return links

    def grant(
        self, request: ReservationRequest, need: Resources, lane: LaneCost, now: float
    ) -> None:
        """Idempotent by the request's id: a later version replaces the path, and costs no more."""
        self._released.expire(now)
        existing = self.grants.get(request.id)
        released = request.version <= self._released.get(request.id, -1)
        if released or (existing and request.version < existing.request.version):
            raise RefusedError("the reservation request is out of date", cause="stale")
        kin = existing, next(iter(self._lanes.get(request.lane or request.id, {}).values()), None)
        if any(each and each.request.path[0] != request.path[0] for each in kin):
            raise RefusedError("the reservation is another ingress's", cause="stale")
        if existing is None:
            held = self._by_service[request.service]
            if held >= MAX_SERVICE_SHARE * (MAX_GRANTS - len(self.grants) + held):
                why = f"the service has its share of the limit of {MAX_GRANTS} reservations"
                raise RefusedError(why, cause="capacity")
        links = self.links_of(request, lane)
        grant = Grant(request, need, now + GRANT_TTL_S, *self._neighbours_on(request), links)
        siblings = self._lanes.get(grant.lane, {})
        old, new = _footprint(siblings), _footprint(siblings | {request.id: grant})
        self.require(new.need.minus(old.need))
        for peer, link in new.links.items():
            if not fits(more := link.minus(old.links.get(peer, _NOTHING)), self.free_on(peer)):
                why = shortfall(more, self.free_on(peer))
                raise RefusedError(f"its lease to {peer} has {why}", {peer: why}, cause="lease")
        self.grants[request.id] = self._lanes.setdefault(grant.lane, {})[request.id] = grant
        self._by_service[request.service] += existing is None
        self._apply_change(grant, old, new)
        self.granted.publish(grant)

    def siblings(self, grant: Grant) -> Iterable[Grant]:
        """All the grants of its lane on this node, itself included."""
        return self._lanes[grant.lane].values()

    def renew(self, ids: Iterable[str], now: float) -> list[str]:
        """Returns the ids that have no grant."""
        unknown = []
        for id in ids:
            if grant := self.grants.get(id):
                grant.expires_at = now + GRANT_TTL_S
            else:
                unknown.append(id)
        return unknown

    def release(self, id: str, version: int) -> Grant | None:
        self._released[id] = max(version, self._released.get(id, version))
        grant = self.grants.get(id)
        if grant is None or grant.request.version > version:
            return None
        siblings = self._lanes[grant.lane]
        old = _footprint(siblings)
        del self.grants[id], siblings[id]
        self._by_service[grant.request.service] -= 1
        if not self._by_service[grant.request.service]:
            del self._by_service[grant.request.service]
        if not siblings:
            del self._lanes[grant.lane]
        self._apply_change(grant, old, _footprint(siblings))
        return grant

    def expired(self, now: float) -> list[ReservationRequest]:
        return [grant.request for grant in self.grants.values() if grant.expires_at <= now]

    def reserve_instance(self, need: Resources) -> None:
        """Reserves what an instance needs for itself, apart from its lanes."""
        self.require(need)
        self.reserved = self.reserved.plus(need).rounded()

    def release_instance(self, need: Resources) -> None:
        self.reserved = self.reserved.minus(need).rounded()

    def _neighbours_on(self, request: ReservationRequest) -> tuple[str | None, str | None]:
        padded = (None, *request.path, None)
        here = padded.index(self._name)
        return padded[here - 1], padded[here + 1]

    def _apply_change(self, grant: Grant, before: _Footprint, after: _Footprint) -> None:
        if before.need != after.need:
            self.reserved = self.reserved.plus(after.need).minus(before.need).rounded()
        self.lanes += after.carried - before.carried
        for peer in {**before.links, **after.links}:
            used = self.links.get(peer, _NOTHING).plus(after.links.get(peer, _NOTHING))
            self.links[peer] = used.minus(before.links.get(peer, _NOTHING)).rounded()
            if change := (peer in after.links) - (peer in before.links):
                self.neighbours[peer] += change
                self._leases.count_lane(grant, peer, change > 0)
            if not self.neighbours[peer]:
                del self.neighbours[peer], self.links[peer]
        self.changed.publish()
