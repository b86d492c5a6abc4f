"""Which nodes can go on standby now, without harm to any lane that is open."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set

from overlane.model.catalog import Service
from overlane.planner.snapshot import OpenLane, Snapshot
from overlane.planner.what_if import Reachability, ResidualCapacity

MAX_STANDBYS = 5  # in one plan, which bounds the harm of a wrong one
MAX_TRIED = 20  # candidates with lanes, as each is checked by routing those again


def can_sleep(
    snapshot: Snapshot, unwanted: Set[str], awake: Set[str], sizes: Mapping[str, float]
) -> list[str]:
    """Those whose lanes have gone, or can move to the nodes and leases that stay. Dearest first."""
    if not unwanted:
        return []
    cost, found, tried = snapshot.cost_per_hour, list[str](), 0
    spare = _SpareCapacity(snapshot, awake - unwanted, sizes)
    for name in sorted(filter(cost, unwanted), key=lambda name: (-cost(name), name)):
        lanes = [lane for lane in snapshot.lanes if name in lane.path]
        tried += bool(lanes)
        if not lanes or (tried <= MAX_TRIED and spare.take_all(lanes)):
            found.append(name)
    return found[:MAX_STANDBYS]


class _SpareCapacity:
    """Tracks what nodes and leases would have free as lanes move onto them."""

    def __init__(self, snapshot: Snapshot, awake: Set[str], sizes: Mapping[str, float]) -> None:
        self._snapshot = snapshot
        self._reach = Reachability(snapshot, awake)
        self._nodes = ResidualCapacity.current(snapshot)
        self._free_mbps = {name: mbps - snapshot.used_mbps(name) for name, mbps in sizes.items()}

    def take_all(self, lanes: Sequence[OpenLane]) -> bool:
        """All of them, or none."""
        before = self._nodes.copy(), dict(self._free_mbps)
        if all(map(self._take, lanes)):
            return True
        self._nodes, self._free_mbps = before
        return False

    def _take(self, lane: OpenLane) -> bool:
        service, fixed = self._snapshot.services[lane.service], lane.pinned or lane.connected
        if fixed and lane.path[-1] not in self._reach.forwarders:
            return False
        for route in self._reach.routes(lane.path[0], service, lane.max_path_ms):
            more = self._leased_mbps(service, route.path) - self._leased_mbps(service, lane.path)
            if (
                (route.path[-1] == lane.path[-1] or not fixed)
                and all(mbps <= self._free_mbps[name] + 1e-9 for name, mbps in more.items())
                and self._nodes.take(service, route.path, lane.path)
            ):
                self._free_mbps |= {name: self._free_mbps[name] - x for name, x in more.items()}
                return True
        return False

    def _leased_mbps(self, service: Service, path: Sequence[str]) -> Counter[str]:
        names = (name for name, _ in self._snapshot.leases_on(path) if name in self._free_mbps)
        return Counter(dict.fromkeys(names, service.lane.widest_mbps))
