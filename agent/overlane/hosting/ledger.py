"""What this node has granted. Only the ledger grants, so nothing is ever overcommitted."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from overlane.errors import RefusedError
from overlane.hosting.accounts import Accounts, Footprint, links_between, neighbours_on
from overlane.model.resources import Resources
from overlane.model.service import LaneCost
from overlane.runtime.expiring import ExpiringDict
from overlane.runtime.topic import Topic
from overlane_protocol.calls.lanes import ReservationRequest

GRANT_TTL_S = 10.0  # unless renewed; a dead ingress's resources stay reserved for this long
MAX_GRANTS = 100_000  # bounds memory when lanes cost nothing, and so are never refused
MAX_SERVICE_SHARE = 0.9  # of the grants that other services leave, so that none is shut out
RELEASE_KEPT_S = 30.0  # longer than a call is delayed; a still later one's grant would only lapse
MAX_RELEASES = 10_000  # in that time; a higher one would let a flood of lanes take more memory
_NOTHING = Footprint(Resources(), {}, carried=False)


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


def _footprint(grants: Mapping[str, Grant]) -> Footprint:
    """A lane that changes hosts has two grants for a while, but it is one client and costs once."""
    if not grants:
        return _NOTHING
    need, carried = Resources(), False
    links: dict[str, Resources] = {}
    for number, grant in enumerate(grants.values()):
        need = Resources(*map(max, need, grant.need)) if number else grant.need
        carried |= bool(grant.before or not grant.after)
        for peer, link in grant.links.items():
            links[peer] = Resources(*map(max, links[peer], link)) if peer in links else link
    return Footprint(need, links, carried)


class LeaseAccounts(Protocol):
    """What the ledger needs of the leases that this node owns: their limits, and a lane count."""

    def capacity_mbps(self, peer: str) -> float: ...

    def count_lane(self, service: str, peer: str, outward: bool, begins: bool) -> None: ...


class Ledger(Accounts):
    """Owns the grants behind the totals. It has no clock or I/O of its own."""

    def __init__(self, name: str, capacity: Resources, leases: LeaseAccounts) -> None:
        super().__init__(capacity, leases.capacity_mbps)
        self.grants: dict[str, Grant] = {}
        self.granted: Topic[Grant] = Topic()
        self.changed: Topic[()] = Topic()  # by a grant or a release
        self._lanes: dict[str, dict[str, Grant]] = {}
        self._by_service: Counter[str] = Counter()  # grants
        self._name = name
        self._leases = leases
        # Versions by id, so that a request overtaken by its release fails.
        self._released = ExpiringDict[str, int](RELEASE_KEPT_S, MAX_RELEASES)

    def links_of(self, request: ReservationRequest, lane: LaneCost) -> dict[str, Resources]:
        return links_between(*neighbours_on(request.path, self._name), lane)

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
        ends = neighbours_on(request.path, self._name)
        grant = Grant(request, need, now + GRANT_TTL_S, *ends, links_between(*ends, lane))
        siblings = self._lanes.get(grant.lane, {})
        old, new = _footprint(siblings), _footprint(siblings | {request.id: grant})
        self.require_room(new.beyond(old) if siblings else new)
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

    def _apply_change(self, grant: Grant, before: Footprint, after: Footprint) -> None:
        self.add(after)
        self.remove(before)
        service = grant.request.service
        for peer in {**before.links, **after.links}:
            if change := (peer in after.links) - (peer in before.links):
                self._leases.count_lane(service, peer, peer == grant.after, change > 0)
        self.changed.publish()
