"""A placement in the making: its lanes, and what they leave free."""

import copy

import numpy as np

from overlane.policy.selection import TOLERANCE, fits
from overlane.solvers.placement.case import Case
from overlane.solvers.placement.network import Floats, Mask, Path


class Layout:
    """It starts with the lanes that are validly placed now. Those may move, but are never lost."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.paths: dict[int, Path] = {}  # by request
        self.free: Floats = case.limits.copy()
        self.client_free = dict(case.client_limits)
        self.lanes = np.zeros(case.may_host.shape, np.intp)  # by service and host
        self.hosted = [0] * len(case.servers)
        self.carried = np.zeros(len(case.servers), np.intp)  # lanes hosted or relayed
        self.instances = [0] * len(case.services)
        self.moves = 0
        self._keep_what_stands()
        self.standing = frozenset(self.paths)

    def copy(self) -> "Layout":
        twin = copy.copy(self)
        for part in ("paths", "free", "client_free", "lanes", "hosted", "carried", "instances"):
            setattr(twin, part, getattr(self, part).copy())
        return twin

    @property
    def objective(self) -> float:
        """Equation 13."""
        earned = self.case.gain @ self.lanes.sum(axis=1)
        return float(earned - self.case.server_cost * np.count_nonzero(self.carried))

    def beats(self, other: "Layout", *, on_ties: bool = False) -> bool:
        """By the objective, then by fewer moves."""
        lead = self.objective - other.objective
        if abs(lead) > 1e-13:
            return lead > 0
        return self.moves < other.moves + on_ties

    def unserved(self) -> list[int]:
        return [r for r in range(len(self.case.requests)) if r not in self.paths]

    def client_has_room(self, r: int) -> bool:
        """Equations 8 and 9."""
        request = self.case.requests[r]
        free = self.client_free.get(request.client)
        return free is None or fits(self.case.services[request.service].client_need, free)

    def may_move(self, r: int, host: int) -> bool:
        return self.moves < self.case.max_moves or self.case.requests[r].now in (None, host)

    def runs(self, s: int, host: int) -> bool:
        return self.lanes.item(s, host) > 0

    def has_room(self, s: int, host: int) -> bool:
        """Equations 2, 6, 7, 10 and 11."""
        case = self.case
        running = self.runs(s, host)
        if not running and not (
            case.may_host[s, host] and self.instances[s] < case.max_instances[s]
        ):
            return False
        return fits(case.host_needs[s][running], self.free[host].tolist())

    def hosts_with_room(self, s: int) -> Mask:
        """`has_room`, for every server at once."""
        case = self.case
        room: Mask = self.lanes[s] > 0
        room &= self._holds(case.lane_need[s])
        if self.instances[s] < case.max_instances[s]:
            room |= case.may_host[s] & self._holds(case.lane_need[s] + case.instance_need[s])
        return room

    def relays_with_room(self, s: int) -> Mask:
        """Equations 15 and 16."""
        return self.case.network.relays & self._holds(self.case.relay_need[s])

    def route(self, r: int, host: int, *, thrifty: bool = False) -> Path | None:
        """A path within the SLA. `thrifty` takes more hops, if that opens no server."""
        _, s, place, _ = self.case.requests[r]
        network, bound_ms = self.case.network, self.case.bound_ms[s]
        if network.link_ms.item(place, network.site.item(host)) <= bound_ms:
            return (host,)
        relays = self.relays_with_room(s)
        if thrifty and (path := network.route(place, host, bound_ms, relays & (self.carried > 0))):
            return path
        return network.route(place, host, bound_ms, relays)

    def admits(self, r: int, path: Path) -> bool:
        """Whether there is room for a lane on a path that meets its SLA."""
        s = self.case.requests[r].service
        need = self.case.services[s].relay_need
        return (
            self.client_has_room(r)
            and self.may_move(r, path[-1])
            and self.has_room(s, path[-1])
            and all(fits(need, self.free[relay].tolist()) for relay in path[:-1])
        )

    def opening_cost(self, path: Path) -> float:
        return self.case.server_cost * sum(not self.carried[server] for server in path)

    def add(self, r: int, path: Path) -> None:
        self.paths[r] = path
        self._count(r, path, 1)

    def remove(self, r: int) -> Path:
        path = self.paths.pop(r)
        self._count(r, path, -1)
        return path

    def _count(self, r: int, path: Path, sign: int) -> None:
        case = self.case
        client, s, _, now = case.requests[r]
        host = path[-1]
        before = self.lanes.item(s, host)
        self.lanes[s, host] = before + sign
        self.hosted[host] += sign
        self.moves += sign * (now not in (None, host))
        free, spend = self.free[host], np.subtract if sign > 0 else np.add
        spend(free, case.lane_need[s], out=free)
        if before == 0 or before + sign == 0:
            self.instances[s] += sign
            spend(free, case.instance_need[s], out=free)
        for server in path:
            self.carried[server] = carried = self.carried.item(server) + sign
            if not carried:
                self.free[server] = case.limits[server]  # sheds rounding errors
            elif server != host:
                self.free[server] -= sign * case.relay_need[s]
        if (left := self.client_free.get(client)) is not None:
            need = case.services[s].client_need
            self.client_free[client] = left.minus(need) if sign > 0 else left.plus(need)

    def _holds(self, need: Floats) -> Mask:
        enough = self.free >= need - TOLERANCE
        holds: Mask = enough[:, 0] & enough[:, 1] & enough[:, 2] & enough[:, 3]
        return holds

    def _keep_what_stands(self) -> None:
        """Direct lanes go first, so that relayed ones take only the bandwidth that is left."""
        case, network = self.case, self.case.network
        placed = [
            (network.link_ms[place, network.site[now]] > case.bound_ms[s], r, now)
            for r, (_, s, place, now) in enumerate(case.requests)
            if now is not None
        ]
        for _, r, now in sorted(placed):
            if self.admits(r, (now,)) and (path := self.route(r, now, thrifty=True)):
                self.add(r, path)
