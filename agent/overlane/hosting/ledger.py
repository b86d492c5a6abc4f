"""What this node has granted. Only the ledger grants, so nothing is ever overcommitted.

It has no clock and does no I/O, and the simulator drives it as the agent does.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from overlane.errors import RefusedError
from overlane.model.records import Claim
from overlane.model.resources import Resources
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


class Ledger:
    def __init__(self, name: str, capacity: Resources) -> None:
        self.holds: dict[str, Hold] = {}
        self.reserved = Resources()
        self.lanes = 0  # hosted or relayed here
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

    def grant(self, claim: Claim, need: Resources, now: float) -> None:
        """Idempotent by the claim's id: a later version replaces the path, and costs no more."""
        held = self.holds.get(claim.id)
        if claim.version <= self._released.get(claim.id, -1) or (
            held and claim.version < held.claim.version
        ):
            raise RefusedError("the claim is out of date", cause="stale")
        if held is None and len(self.holds) >= MAX_HOLDS:
            raise RefusedError(f"it has its limit of {MAX_HOLDS} reservations", cause="capacity")
        self.require(need.minus(held.need) if held else need)
        if held:
            self._count(held, -1)
        hold = self.holds[claim.id] = Hold(claim, need, now + HOLD_S, *self._around(claim))
        self._count(hold, +1)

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

    def _count(self, hold: Hold, sign: int) -> None:
        change = self.reserved.plus if sign > 0 else self.reserved.minus
        self.reserved = change(hold.need).rounded()
        if hold.before or not hold.after:
            self.lanes += sign
        for neighbour in filter(None, (hold.before, hold.after)):
            self.neighbours[neighbour] += sign
            if not self.neighbours[neighbour]:
                del self.neighbours[neighbour]
