"""A node's totals against its limits: its own capacity, and each lease that it owns."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from overlane.errors import RefusedError
from overlane.model.resources import Resources
from overlane.model.service import LaneCost
from overlane.policy.selection import TOLERANCE, shortfall

UNITS = 10**9  # in a core, a MiB or a Mb/s; totals are whole, so no rounding error builds up

_shortfall = lru_cache(256)(shortfall)  # each lane that overflows a full lease is told the same


def neighbours_on(path: Sequence[str], node: str) -> tuple[str | None, str | None]:
    """The node before it and the node after it."""
    padded = (None, *path, None)
    here = padded.index(node)
    return padded[here - 1], padded[here + 1]


def links_between(before: str | None, after: str | None, lane: LaneCost) -> dict[str, Resources]:
    """The bandwidth that a lane takes to and from each neighbour."""
    links = {}
    if before:
        links[before] = Resources(in_mbps=lane.request_mbps, out_mbps=lane.reply_mbps)
    if after:
        links[after] = Resources(in_mbps=lane.reply_mbps, out_mbps=lane.request_mbps)
    return links


class Footprint:
    """What one lane, or one instance, takes of a node."""

    __slots__ = ("carried", "link_units", "links", "need", "units")

    def __init__(self, need: Resources, links: Mapping[str, Resources], carried: bool) -> None:
        self.need = need
        self.links = links
        self.carried = carried  # a lane that is hosted or relayed, rather than only entering
        self.units = [round(amount * UNITS) for amount in need]
        self.link_units = [
            (peer, round(link.in_mbps * UNITS), round(link.out_mbps * UNITS))
            for peer, link in links.items()
        ]

    def beyond(self, held: "Footprint") -> "Footprint":
        links = {p: link.minus(held.links.get(p, Resources())) for p, link in self.links.items()}
        return Footprint(self.need.minus(held.need), links, self.carried)


class Accounts:
    """Adds footprints up, and refuses one that does not fit. It knows nothing of whose they are."""

    def __init__(self, capacity: Resources, lease_mbps: Callable[[str], float]) -> None:
        """`lease_mbps` gives the limit to a peer, which is infinite unless this node owns one."""
        self.lanes = 0  # hosted or relayed here
        self.neighbours: dict[str, int] = {}  # next to this node on the paths of so many lanes
        self._capacity = capacity
        self._limits = [(limit + TOLERANCE) * UNITS for limit in capacity]
        self._lease_mbps = lease_mbps
        self._used = 0, 0, 0, 0
        self._link_used: dict[str, tuple[int, int]] = {}  # in and out, by neighbour

    @property
    def reserved(self) -> Resources:
        cpu, memory, inward, outward = self._used
        return Resources(cpu / UNITS, memory / UNITS, inward / UNITS, outward / UNITS)

    @property
    def free(self) -> Resources:
        return self._capacity.minus(self.reserved)

    @property
    def links(self) -> dict[str, Resources]:
        """The bandwidth granted to and from each neighbour."""
        used = self._link_used.items()
        return {peer: Resources(0, 0, into / UNITS, out / UNITS) for peer, (into, out) in used}

    def use_of_link(self, peer: str) -> tuple[float, float]:
        """In Mb/s to the peer, and from it."""
        inward, outward = self._link_used.get(peer, (0, 0))
        return outward / UNITS, inward / UNITS

    def use_of_leases(self, owns: Callable[[str], bool]) -> dict[str, tuple[float, float]]:
        return {peer: (x.out_mbps, x.in_mbps) for peer, x in self.links.items() if owns(peer)}

    def free_on(self, peer: str) -> Resources:
        limit, (out_mbps, in_mbps) = self._lease_mbps(peer), self.use_of_link(peer)
        return Resources(0, 0, max(0, limit - in_mbps), max(0, limit - out_mbps))

    def require(self, need: Resources) -> None:
        self.require_room(Footprint(need, {}, carried=False))

    def require_room(self, more: Footprint) -> None:
        """Raises RefusedError unless it fits the node and its leases."""
        need, used, limits = more.units, self._used, self._limits
        if (
            used[0] + need[0] > limits[0]
            or used[1] + need[1] > limits[1]
            or used[2] + need[2] > limits[2]
            or used[3] + need[3] > limits[3]
        ):
            raise RefusedError(shortfall(more.need, self.free), cause="capacity")
        for peer, inward, outward in more.link_units:
            limit = (self._lease_mbps(peer) + TOLERANCE) * UNITS
            used_in, used_out = self._link_used.get(peer, (0, 0))
            # A lease may have been lowered under its lanes, which then may still take no more.
            if (inward > 0 and used_in + inward > limit) or (
                outward > 0 and used_out + outward > limit
            ):
                why = _shortfall(more.links[peer], self.free_on(peer))
                raise RefusedError(f"its lease to {peer} has {why}", {peer: why}, cause="lease")

    def add(self, footprint: Footprint, sign: int = 1) -> None:
        need, used = footprint.units, self._used
        self._used = (
            used[0] + sign * need[0],
            used[1] + sign * need[1],
            used[2] + sign * need[2],
            used[3] + sign * need[3],
        )
        self.lanes += sign * footprint.carried
        for peer, inward, outward in footprint.link_units:
            if lanes := self.neighbours.get(peer, 0) + sign:
                used_in, used_out = self._link_used.get(peer, (0, 0))
                self._link_used[peer] = used_in + sign * inward, used_out + sign * outward
                self.neighbours[peer] = lanes
            else:
                del self.neighbours[peer], self._link_used[peer]

    def remove(self, footprint: Footprint) -> None:
        self.add(footprint, -1)

    def reserve_instance(self, need: Resources) -> None:
        """Reserves what an instance needs for itself, apart from its lanes."""
        self.require_room(footprint := Footprint(need, {}, carried=False))
        self.add(footprint)

    def release_instance(self, need: Resources) -> None:
        self.remove(Footprint(need, {}, carried=False))
