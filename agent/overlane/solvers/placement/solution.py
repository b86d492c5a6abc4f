"""A feasible placement that the methods change one lane at a time."""

import copy

import numpy as np

from overlane.solvers.kind import Floats, Mask
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.network import Path
from overlane.solvers.placement.rounding import fits


class Solution:
    """Holds each served request's path, and the resources that remain free.

    It starts with the lanes whose `now` is still valid. Those are `kept`: a method may move them,
    but never drops them.
    """

    def __init__(self, data: ProblemData) -> None:
        self.data = data
        self.paths: dict[int, Path] = {}  # by request
        self.free: Floats = data.limits.copy()
        self.client_free = dict(data.client_limits)
        self.lanes = np.zeros(data.may_host.shape, np.intp)  # by service and host
        self.hosted = [0] * len(data.servers)
        self.carried = np.zeros(len(data.servers), np.intp)  # lanes hosted or relayed
        self.instances = [0] * len(data.services)
        self.moves = 0
        self._keep_current_lanes()
        self.kept = frozenset(self.paths)

    def copy(self) -> "Solution":
        clone = copy.copy(self)
        for part in ("paths", "free", "client_free", "lanes", "hosted", "carried", "instances"):
            setattr(clone, part, getattr(self, part).copy())
        return clone

    @property
    def objective(self) -> float:
        """Equation 13."""
        earned = self.data.gain @ self.lanes.sum(axis=1)
        return float(earned - self.data.server_cost * np.count_nonzero(self.carried))

    def better_than(self, other: "Solution", *, on_ties: bool = False) -> bool:
        """By the objective, then by fewer moves."""
        difference = self.objective - other.objective
        if abs(difference) > 1e-13:
            return difference > 0
        return self.moves < other.moves + on_ties

    def client_has_room(self, r: int) -> bool:
        """Equations 8 and 9."""
        request = self.data.requests[r]
        free = self.client_free.get(request.client)
        return free is None or fits(self.data.services[request.service].client_need, free)

    def may_move(self, r: int, host: int) -> bool:
        return self.moves < self.data.max_moves or self.data.requests[r].now in (None, host)

    def runs(self, s: int, host: int) -> bool:
        return self.lanes.item(s, host) > 0

    def has_room(self, s: int, host: int) -> bool:
        """Equations 2, 6, 7, 10 and 11."""
        data = self.data
        running = self.runs(s, host)
        if not (running or (data.may_host[s, host] and self.instances[s] < data.max_instances[s])):
            return False
        return fits(data.host_needs[s][running], self.free[host].tolist())

    def hosts_with_room(self, s: int) -> Mask:
        """`has_room`, for every server at once."""
        data = self.data
        room: Mask = self.lanes[s] > 0
        room &= self._has_free(data.lane_need[s])
        if self.instances[s] < data.max_instances[s]:
            room |= data.may_host[s] & self._has_free(data.lane_need[s] + data.instance_need[s])
        return room

    def relays_with_room(self, s: int) -> Mask:
        """Equations 15 and 16."""
        return self.data.network.relays & self._has_free(self.data.relay_need[s])

    def route(self, r: int, host: int, *, prefer_used: bool = False) -> Path | None:
        """A path within the SLA. `prefer_used` takes more hops, if that opens no server."""
        _, s, place, _ = self.data.requests[r]
        network, bound_ms = self.data.network, self.data.bound_ms[s]
        if network.link_ms.item(place, network.site.item(host)) <= bound_ms:
            return (host,)
        relays = self.relays_with_room(s)
        if prefer_used and (
            path := network.route(place, host, bound_ms, relays & (self.carried > 0))
        ):
            return path
        return network.route(place, host, bound_ms, relays)

    def admits(self, r: int, path: Path) -> bool:
        """Whether there is room for a lane on a path that meets its SLA."""
        s = self.data.requests[r].service
        need = self.data.services[s].relay_need
        return (
            self.client_has_room(r)
            and self.may_move(r, path[-1])
            and self.has_room(s, path[-1])
            and all(fits(need, self.free[relay].tolist()) for relay in path[:-1])
        )

    def opening_cost(self, path: Path) -> float:
        return self.data.server_cost * sum(not self.carried[server] for server in path)

    def add(self, r: int, path: Path) -> None:
        self.paths[r] = path
        self._count(r, path, 1)

    def remove(self, r: int) -> Path:
        path = self.paths.pop(r)
        self._count(r, path, -1)
        return path

    def _count(self, r: int, path: Path, sign: int) -> None:
        data = self.data
        client, s, _, now = data.requests[r]
        host = path[-1]
        before = self.lanes.item(s, host)
        self.lanes[s, host] = before + sign
        self.hosted[host] += sign
        self.moves += sign * (now not in (None, host))
        free, spend = self.free[host], np.subtract if sign > 0 else np.add
        spend(free, data.lane_need[s], out=free)
        if before == 0 or before + sign == 0:
            self.instances[s] += sign
            spend(free, data.instance_need[s], out=free)
        for server in path:
            self.carried[server] = carried = self.carried.item(server) + sign
            if not carried:
                self.free[server] = data.limits[server]  # clears rounding errors
            elif server != host:
                self.free[server] -= sign * data.relay_need[s]
        if (left := self.client_free.get(client)) is not None:
            need = data.services[s].client_need
            self.client_free[client] = left.minus(need) if sign > 0 else left.plus(need)

    def _has_free(self, need: Floats) -> Mask:
        enough = self.free >= need
        holds: Mask = enough[:, 0] & enough[:, 1] & enough[:, 2] & enough[:, 3]
        return holds

    def _keep_current_lanes(self) -> None:
        """Direct lanes go first, so that relayed ones take only what is left; then by priority."""
        data, network = self.data, self.data.network
        priority = [service.priority for service in data.services]
        placed = [
            (network.link_ms[place, network.site[now]] > data.bound_ms[s], -priority[s], r, now)
            for r, (_, s, place, now) in enumerate(data.requests)
            if now is not None
        ]
        for _, _, r, now in sorted(placed):
            if self.admits(r, (now,)) and (path := self.route(r, now, prefer_used=True)):
                self.add(r, path)
