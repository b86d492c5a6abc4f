"""Greedy packing in knapsack order: the most gain for the scarce resources comes first."""

from collections import defaultdict

import numpy as np

from overlane.solvers.kind import Floats, Indices, SolverRun
from overlane.solvers.placement.bounds import count_by_service
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.network import Path
from overlane.solvers.placement.solution import Solution
from overlane.solvers.ties import ranks


def lane_sizes(data: ProblemData, requests: list[int]) -> Floats:
    """By service, a lane's share of all hosts, with the scarcest resources counting most."""
    supply = data.limits[data.can_host.any(axis=0)].sum(axis=0)
    shares = data.lane_need / np.maximum(supply, 1e-9)
    pressure = count_by_service(data, requests) @ shares
    sizes: Floats = shares @ (pressure / (pressure.max() or 1)) ** 4
    return sizes


class Packer:
    """Adds requests to a solution greedily. `auto` and `ilp` start and finish with it."""

    def __init__(self, data: ProblemData, requests: list[int]) -> None:
        self._data = data
        self.efficiency = data.gain / np.maximum(lane_sizes(data, requests), 1e-100)
        self._order = np.argsort(-ranks(self.efficiency), kind="stable").tolist()
        self._requests: list[list[int]] = [[] for _ in data.services]
        for r in requests:
            self._requests[data.requests[r].service].append(r)
        self._score = self._server_scores()

    def pack(self, solution: Solution, run: SolverRun, lp_use: Floats | None = None) -> None:
        """Opens servers as needed, by `lp_use` if given, then closes the unprofitable ones."""
        score = self._score if lp_use is None else lp_use + 0.01 * self._score
        for s in self._order:
            self._place(solution, s, run, score, budget=np.inf)
        self._close_unprofitable(solution)

    def add_profitable(self, solution: Solution, run: SolverRun) -> bool:
        """Adds every lane that gains as much as it costs. False if time ran out first."""
        used = -1
        # A server that one lane opens may have room for lanes that were skipped.
        while used < (used := int(np.count_nonzero(solution.carried))):
            for s in self._order:
                self._place(solution, s, run, self._score, budget=self._data.gain[s])
        return not run.over

    def _place(
        self, solution: Solution, s: int, run: SolverRun, score: Floats, budget: float
    ) -> None:
        """The waiting requests of one service. Each may spend `budget` on opening servers."""
        data = self._data
        room = self._room(solution, s, budget)
        unreachable: set[int] = set()  # places
        for r in self._requests[s]:
            _, _, place, now = data.requests[r]
            if r in solution.paths or place in unreachable or not solution.client_has_room(r):
                continue
            if run.over or not len(room):
                return
            pinned = now is not None and solution.moves >= data.max_moves
            hosts = room[room == now] if pinned else room
            if path := self._best_path(solution, r, hosts, score, budget):
                solution.add(r, path)
                if len(path) > 1 or solution.instances[s] >= data.max_instances[s]:
                    room = self._room(solution, s, budget)
                elif not solution.has_room(s, path[-1]):
                    room = room[room != path[-1]]
            elif not pinned:
                unreachable.add(place)

    def _room(self, solution: Solution, s: int, budget: float) -> Indices:
        affordable = (solution.carried > 0) | (budget >= self._data.server_cost)
        return np.flatnonzero(solution.hosts_with_room(s) & affordable)

    def _best_path(
        self, solution: Solution, r: int, hosts: Indices, score: Floats, budget: float
    ) -> Path | None:
        """To a running instance, else to a server in use, else by opening as few as it can."""
        data, network = self._data, self._data.network
        _, s, place, _ = data.requests[r]
        direct = network.link_ms[place][network.site[hosts]] <= data.bound_ms[s]
        used = solution.carried[hosts] > 0
        if len(open_now := hosts[direct & used]):
            return (int(open_now[solution.lanes[s][open_now].argmax()]),)
        paths: list[Path] = []
        if len(near := hosts[direct]):
            paths.append((int(near[score[near].argmax()]),))
        far = hosts[used] if paths else hosts
        if data.problem.routing and len(far):
            relays = solution.relays_with_room(s)
            for among in (relays & (solution.carried > 0), relays):
                reached = far[network.reaches(place, far, data.bound_ms[s], among)]
                if len(reached):
                    host = reached[(score[reached] + 2 * (solution.carried[reached] > 0)).argmax()]
                    if path := network.route(place, int(host), data.bound_ms[s], among):
                        paths.append(path)
                if paths:
                    break
        best = min(paths, key=lambda path: (solution.opening_cost(path), len(path)), default=None)
        return best if best and solution.opening_cost(best) <= budget else None

    def _close_unprofitable(self, solution: Solution) -> None:
        data = self._data
        through = defaultdict(list)
        for r, path in solution.paths.items():
            for server in path:
                through[server].append(r)
        for requests in reversed(through.values()):
            lanes = [r for r in requests if r in solution.paths]
            earned = sum(data.gain[data.requests[r].service] for r in lanes)
            if earned < data.server_cost and solution.kept.isdisjoint(lanes):
                for r in lanes:
                    solution.remove(r)

    def _server_scores(self) -> Floats:
        """From 0 to 1: how many near lanes each could hold, and then how many are near."""
        data, network = self._data, self._data.network
        near = np.zeros(data.can_host.shape)
        for s, requests in enumerate(self._requests):
            at = np.array([data.requests[r].place for r in requests], np.intp)
            distinct, counts = np.unique(at, return_counts=True)
            near[s] = (counts @ (network.link_ms[distinct] <= data.bound_ms[s]))[network.site]
        near *= data.can_host
        score: Floats = data.gain @ (np.minimum(near, data.most_lanes) + 1e-3 * near)
        return score / float(score.max(initial=0) or 1)
