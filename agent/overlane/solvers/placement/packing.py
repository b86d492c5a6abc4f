"""Greedy placement with a better order than the paper's: most gain for scarce resources first."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from overlane.solvers.contract import Run
from overlane.solvers.placement.bounds import count_by_service
from overlane.solvers.placement.case import Case
from overlane.solvers.placement.layout import Layout
from overlane.solvers.placement.network import Floats, Mask, Path

ROUTED_TRIES = 4


def lane_sizes(case: Case, requests: list[int]) -> Floats:
    """By service, a lane's share of all hosts, with the scarcest resources counting most."""
    supply = case.limits[case.can_host.any(axis=0)].sum(axis=0)
    shares = case.lane_need / np.maximum(supply, 1e-9)
    pressure = count_by_service(case, requests) @ shares
    sizes: Floats = shares @ (pressure / (pressure.max() or 1)) ** 4
    return sizes


class Packer:
    def __init__(self, case: Case, requests: list[int], run: Run) -> None:
        self._case = case
        self._run = run
        self.yields = case.gain / np.maximum(lane_sizes(case, requests), 1e-100)
        rank = np.argsort(np.argsort(-self.yields, kind="stable")).tolist()
        self._order = sorted(requests, key=lambda r: rank[case.requests[r].service])
        self._appeal = self._appeal_of_servers(requests)

    def pack(self, layout: Layout) -> None:
        """Opens whatever servers it takes, then closes those that do not pay."""
        self._place(layout, self._order, must_pay=False)
        self._close_losers(layout)

    def top_up(self, layout: Layout) -> bool:
        """Adds lanes until none that is left would pay its way. False if time ran out first."""
        while self._place(layout, self._order, must_pay=True):
            pass
        return not self._run.over

    def _place(self, layout: Layout, order: Iterable[int], *, must_pay: bool) -> bool:
        """Whether it opened a server, which may give room to requests that it had passed."""
        case, used = self._case, np.count_nonzero(layout.carried)
        hopeless: set[tuple[int, ...]] = set()
        for r in order:
            _, s, place, now = case.requests[r]
            if r in layout.paths or (s,) in hopeless or (s, place) in hopeless:
                continue
            if self._run.over:
                break
            if not layout.client_has_room(r):
                continue
            room = layout.hosts_with_room(s)
            if must_pay and case.gain[s] < case.server_cost:
                room &= layout.carried > 0
            if not room.any():
                hopeless.add((s,))
                continue
            if now is not None and layout.moves >= case.max_moves:
                room &= np.arange(len(room)) == now
            if path := self._best_path(layout, r, room, case.gain[s] if must_pay else np.inf):
                layout.add(r, path)
            elif now is None:
                hopeless.add((s, place))
        return bool(np.count_nonzero(layout.carried) > used)

    def _best_path(self, layout: Layout, r: int, room: Mask, budget: float) -> Path | None:
        case = self._case
        _, s, place, _ = case.requests[r]
        direct, used = case.in_direct_reach(place, s), layout.carried > 0
        if (hosts := room & direct & used).any():
            running = hosts & (layout.lanes[s] > 0)
            return (int((running if running.any() else hosts).argmax()),)
        paths: list[Path] = []
        if (hosts := room & direct).any():
            paths.append((int(np.where(hosts, self._appeal, -1).argmax()),))
            room = room & used
        if (hosts := room & ~direct).any() and (hosts := hosts & case.in_reach(place, s)).any():
            far = sorted(np.flatnonzero(hosts).tolist(), key=lambda host: not used[host])
            routes = (layout.route(r, host, thrifty=True) for host in far[:ROUTED_TRIES])
            paths += filter(None, routes)
        best = min(paths, key=lambda path: (layout.opening_cost(path), len(path)), default=None)
        return best if best and layout.opening_cost(best) <= budget else None

    def _close_losers(self, layout: Layout) -> None:
        case = self._case
        through = defaultdict(list)
        for r, path in layout.paths.items():
            for server in path:
                through[server].append(r)
        for requests in reversed(through.values()):
            lanes = [r for r in requests if r in layout.paths]
            earned = sum(case.gain[case.requests[r].service] for r in lanes)
            if earned < case.server_cost and layout.standing.isdisjoint(lanes):
                for r in lanes:
                    layout.remove(r)

    def _appeal_of_servers(self, requests: list[int]) -> Floats:
        """What each could earn alone from one service, and then how much demand is near it."""
        case, network = self._case, self._case.network
        near = np.zeros(case.can_host.shape)
        places = defaultdict(list)
        for r in requests:
            places[case.requests[r].service].append(case.requests[r].place)
        for s, at in places.items():
            distinct, counts = np.unique(at, return_counts=True)
            near[s] = (counts @ (network.link_ms[distinct] <= case.bound_ms[s]))[network.site]
        near *= case.can_host
        appeal: Floats = case.gain @ (np.minimum(near, case.most_lanes) + 1e-3 * near)
        return appeal
