"""What this node has granted. Only the ledger grants, so nothing is ever overcommitted.

It has no clock and does no I/O, and the simulator drives it as the agent does.
"""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass

from overlane.errors import RefusedError
from overlane.model.records import Claim
from overlane.model.resources import Resources
from overlane.model.service import LaneCost
from overlane.policy.selection import fits, shortfall

HOLD_S = 10.0
MAX_HOLDS = 100_000
MAX_REMEMBERED_RELEASES = 20_000


@dataclass(slots=True)
class Hold:
    claim: Claim
    need: Resources
    expires_at: float
    before: str | None  # the neighbours on its path
    after: str | None
    links: dict[str, Resources]  # the bandwidth that it takes to and from each


class Ledger:
    def __init__(self, name: str, capacity: Resources) -> None:
        self.holds: dict[str, Hold] = {}
        self.reserved = Resources()
        self.lanes = 0  # hosted or relayed here
        self.links: dict[str, Resources] = {}  # the bandwidth granted to and from each neighbour
        self.lease_mbps: Callable[[str], float] = lambda peer: math.inf  # if this node owns one
        self.on_cross: Callable[[Hold, str, bool], None] = lambda hold, peer, begins: None
        self.neighbours: Counter[str] = Counter()  # next to this node on the holds' paths
        self._name = name
        self._capacity = capacity
        self._allotted: dict[object, Resources] = {}
        self._released: dict[str, int] = {}  # so that a claim overtaken by its release fails

    @property
    def free(self) -> Resources:
        return self._capacity.minus(self.reserved)

    def require(self, need: Resources) -> None:
        if not fits(need, self.free):
            raise RefusedError(shortfall(need, self.free), cause="capacity")

    def free_on(self, peer: str) -> Resources:
        limit_mbps, used = self.lease_mbps(peer), self.links.get(peer, Resources())
        return Resources(
            0, 0, max(0, limit_mbps - used.in_mbps), max(0, limit_mbps - used.out_mbps)
        )

    def links_of(self, claim: Claim, lane: LaneCost) -> dict[str, Resources]:
        before, after = self._around(claim)
        links = {}
        if before:
            links[before] = Resources(in_mbps=lane.request_mbps, out_mbps=lane.reply_mbps)
        if after:
            links[after] = Resources(in_mbps=lane.reply_mbps, out_mbps=lane.request_mbps)
        return links

    def grant(self, claim: Claim, need: Resources, lane: LaneCost, now: float) -> None:
        """Idempotent by the claim's id: a later version replaces the path, and costs no more."""
        held = self.holds.get(claim.id)
        if claim.version <= self._released.get(claim.id, -1) or (
            held and claim.version < held.claim.version
        ):
            raise RefusedError("the claim is out of date", cause="stale")
        if held is None and len(self.holds) >= MAX_HOLDS:
            raise RefusedError(f"it has its limit of {MAX_HOLDS} reservations", cause="capacity")
        self.require(need.minus(held.need) if held else need)
        links, had = self.links_of(claim, lane), held.links if held else {}
        for peer, link in links.items():
            if not fits(more := link.minus(had.get(peer, Resources())), self.free_on(peer)):
                why = shortfall(more, self.free_on(peer))
                message = f"its lease to {peer} has {why}"
                raise RefusedError(message, {peer: why}, cause="lease")
        hold = self.holds[claim.id] = Hold(claim, need, now + HOLD_S, *self._around(claim), links)
        if held:
            self._count(held, -1, but=links)
        self._count(hold, +1, but=had)

    def renew(self, ids: Iterable[str], now: float) -> list[str]:
        """Returns the ids that are not held."""
        unknown = []
        for id in ids:
            if hold := self.holds.get(id):
                hold.expires_at = now + HOLD_S
            else:
                unknown.append(id)
        return unknown

    def release(self, id: str, version: int) -> Hold | None:
        self._released[id] = max(version, self._released.pop(id, version))
        if len(self._released) > MAX_REMEMBERED_RELEASES:
            self._released = dict(list(self._released.items())[MAX_REMEMBERED_RELEASES // 2 :])
        hold = self.holds.get(id)
        if hold is None or hold.claim.version > version:
            return None
        del self.holds[id]
        self._count(hold, -1)
        return hold

    def expired(self, now: float) -> list[Claim]:
        return [hold.claim for hold in self.holds.values() if hold.expires_at <= now]

    def allot(self, instance: object, need: Resources) -> None:
        """Sets an instance's own needs aside until `vacate`."""
        self.require(need)
        self._allotted[instance] = need
        self.reserved = self.reserved.plus(need).rounded()

    def vacate(self, instance: object) -> None:
        self.reserved = self.reserved.minus(self._allotted.pop(instance, Resources())).rounded()

    def _around(self, claim: Claim) -> tuple[str | None, str | None]:
        padded = (None, *claim.path, None)
        here = padded.index(self._name)
        return padded[here - 1], padded[here + 1]

    def _count(self, hold: Hold, sign: int, but: Container[str] = ()) -> None:
        """`but` names links that the lane was on before and stays on."""
        change = Resources.plus if sign > 0 else Resources.minus
        if any(hold.need):
            self.reserved = change(self.reserved, hold.need).rounded()
        if hold.before or not hold.after:
            self.lanes += sign
        for peer, link in hold.links.items():
            self.neighbours[peer] += sign
            self.links[peer] = change(self.links.get(peer, Resources()), link).rounded()
            if not self.neighbours[peer]:
                del self.neighbours[peer], self.links[peer]
            if peer not in but:
                self.on_cross(hold, peer, sign > 0)
