"""Large-neighbourhood search: empty a few servers, and let the integer program fill them again."""

import numpy as np

from overlane.solvers.placement.model import best_of
from overlane.solvers.placement.network import Indices, Path
from overlane.solvers.placement.search import Search

STEP_S = 0.25
MAX_LANES_FREED = 400
REFUSED_PER_SERVER = 6


class Neighbourhoods:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._case = search.case
        self._random = np.random.default_rng(search.run.seed)
        self._size = 5.0  # servers; it follows what the solver can finish in a step

    def improve(self, patience: int, time_limit_s: float) -> None:
        """Stops after `patience` steps in a row that gain nothing."""
        search, idle = self._search, 0
        stop_s = search.remaining_s - time_limit_s
        while idle < patience and not search.done and search.remaining_s > stop_s:
            idle = 0 if self._step() else idle + 1

    def _step(self) -> bool:
        search, case, layout = self._search, self._case, self._search.best
        refused = [r for r in search.requests if r not in layout.paths]
        servers = self._servers(refused)
        chosen = set(servers.tolist())
        freed = [r for r, path in layout.paths.items() if not chosen.isdisjoint(path)]
        choices = {}
        for r in self._sample(freed, MAX_LANES_FREED):
            paths = self._paths(r, servers)
            choices[r] = paths if layout.paths[r] in paths else (*paths, layout.paths[r])
        wanted = len(choices) + max(REFUSED_PER_SERVER * len(servers), len(choices) // 2)
        for r in self._promising(refused)[: 4 * wanted]:
            if len(choices) < wanted and (paths := self._paths(r, servers)):
                choices[r] = paths
        started_s = search.remaining_s
        outcome = best_of(
            layout,
            choices,
            search.weights,
            search.run,
            time_limit_s=min(STEP_S, started_s),
            effort="light",
        )
        quick = outcome.proved and started_s - search.remaining_s < STEP_S / 4
        self._size = min(max(self._size * (1.05 if quick else 0.92), 2), len(case.servers))
        return search.offer(outcome.layout, on_ties=True)

    def _servers(self, refused: list[int]) -> Indices:
        """Servers that could take over each other's lanes, and rather those with room to spare."""
        case, layout, random = self._case, self._search.best, self._random
        spare = np.zeros(len(case.servers))
        for s in self._sample(np.flatnonzero(case.demand).tolist(), 8):
            spare += layout.hosts_with_room(s)
        used = layout.carried > 0
        weight = case.can_host.any(axis=0) * (0.3 + spare)
        # However many servers are idle, a step needs only one or two of them.
        weight[~used] *= min(1, 0.25 * (weight[used].sum() or 1) / (weight[~used].sum() or 1))
        hosted: dict[int, list[int]] = {}
        for r, path in layout.paths.items():
            hosted.setdefault(path[-1], []).append(r)
        leads = self._sample(refused, 1) if random.random() < 0.5 else []
        chosen: list[int] = []
        while len(chosen) < round(self._size) and weight.any():
            odds = weight
            for r in self._sample(leads, 1):
                odds = weight * (case.in_reach(case.requests[r].place, case.requests[r].service))
            odds = odds if odds.any() else weight
            chosen.append(server := int(random.choice(len(odds), p=odds / odds.sum())))
            weight[server] = 0
            leads += hosted.get(server, [])
        return np.array(chosen, np.intp)

    def _promising(self, refused: list[int]) -> list[int]:
        """In random order, leaning towards those that earn most for their size."""
        if not refused:
            return []
        services = [self._case.requests[r].service for r in refused]
        luck = self._random.lognormal(0, 0.3, len(refused))
        return [refused[i] for i in np.argsort(-self._search.packer.yields[services] * luck)]

    def _paths(self, r: int, servers: Indices) -> tuple[Path, ...]:
        """Relays are offered only to a request that has few other ways."""
        case = self._case
        _, s, place, _ = case.requests[r]
        direct = case.in_direct_reach(place, s)[servers]
        paths: list[Path] = [(host,) for host in servers[direct].tolist()]
        if len(paths) < 2 and case.problem.routing:
            for host in servers[case.in_reach(place, s)[servers] & ~direct][:2].tolist():
                if path := self._search.best.route(r, host, thrifty=self._random.random() < 0.8):
                    paths.append(path)
        return tuple(paths)

    def _sample(self, items: list[int], count: int) -> list[int]:
        if len(items) <= count:
            return list(items)
        return [items[i] for i in self._random.choice(len(items), count, replace=False)]
