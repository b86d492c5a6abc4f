"""The search for integer capacities on links that share routes, evaluated by the fixed point."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from overlane.solvers.kind import SolverRun
from overlane.solvers.teletraffic.bounds import least_capacity, profit_bound
from overlane.solvers.teletraffic.fixed_point import Equilibrium, FixedPoint
from overlane.solvers.teletraffic.lagrangian import lagrangian_search, repair, trim
from overlane.solvers.teletraffic.moves import box_moves, joint_moves, single_moves, within_budget
from overlane.solvers.teletraffic.network import Array
from overlane.solvers.ties import rounded

# Budgets are in `FixedPoint.effort` rather than seconds, so that results repeat on any machine.
# A higher one tries more capacities, and takes longer in proportion.
_ENUMERATION_BUDGET = 250_000
_LOCAL_SEARCH_BUDGET = 400_000
_RESTART_BUDGET = 5_000
_LARGE_EFFORT = 1_000  # from here on, half as many rounds of repair and trimming
_BATCH_EFFORT = 30_000  # of the columns solved at once, which bounds their memory
_MAX_LOCAL_SEARCH_LINKS = 60  # moves of two links grow with the square of this


@dataclass(frozen=True, order=True)
class Score:
    """Orders capacities, lowest first: by how far they exceed the limits, then by objective."""

    violation: float  # infinite where the fixed point did not converge
    objective: float  # cost plus lost revenue


class CapacitySearch:
    """Keeps the best capacities from Lagrangian restarts, then enumeration or local search."""

    def __init__(self, model: FixedPoint, cost: Array, revenue: Array, run: SolverRun) -> None:
        self._model, self._network = model, model.network
        self._cost, self._revenue, self._run = cost, revenue, run
        self._evaluations_left = _LOCAL_SEARCH_BUDGET / model.effort
        self.best = self._network.upper
        self.score = self._score(self.best, model.solve(self.best))
        self.exhaustive = False  # whether every capacity that could be better was tried

    @property
    def profit(self) -> float:
        return float(self._revenue.sum() - self.score.objective)

    def run(self, warm_starts: Sequence[Array] = ()) -> None:
        network = self._network
        for start in warm_starts:
            self._update_best(start, self._score(start, self._model.solve(start, self._run)))
        if self._run.over:
            return
        restarts = int(max(2, _RESTART_BUDGET // (self._model.effort + 300)))
        if warm_starts:  # they come from a search of the same network, so this one can be shorter
            restarts //= 2
        starts = list({start.tobytes(): start for start in self._starts()}.values())
        for start in starts[:restarts]:
            self._search_from(start, network.upper)
        if self._run.over or self._enumerate():
            return
        # Traffic is cheaper in bulk, so closing a link can pay though no small step does.
        avoidable = np.flatnonzero((least_capacity(network) == 0) & self._has_detour())
        restarts_left = max(0, restarts - len(starts))
        for link in avoidable[np.argsort(self.best[avoidable])][:restarts_left]:
            if self.best[link] > 0:
                upper = np.where(np.arange(len(self.best)) == link, 0, network.upper)
                self._search_from(np.minimum(self.best, upper), upper)
        self._local_search(self.best, self.score, thorough=True)

    def _has_detour(self) -> Array:
        network = self._network
        has_alternate = np.array([len(routes) > 1 for routes in network.routes_of])
        return np.asarray(network.stream_links.T @ (has_alternate | (network.limit == 1)) > 0)

    def _starts(self) -> Iterator[Array]:
        """Room for each stream on its first, cheapest or last route; then for those that pay."""
        network = self._network
        by_cost = np.lexsort((rounded(network.route_cost), network.route_stream))
        first = np.flatnonzero(network.is_first_route)
        cheapest, last = by_cost[first], np.append(first[1:], len(network.routes))[: len(first)] - 1
        for margin, routes in ((1, first), (1, cheapest), (1.5, cheapest), (1, last)):
            pays = self._revenue > margin * (1 + 1e-12) * network.least_cost
            work = np.zeros(len(network.routes))
            work[routes] = (network.work * (network.has_limit | pays))[network.route_stream[routes]]
            variance = (work * network.width[network.route_stream]) @ network.route_links
            room = work @ network.route_links + np.sqrt(variance) + network.widest * (variance > 0)
            yield np.minimum(network.rounded_up(room), network.upper)

    def _search_from(self, start: Array, upper: Array) -> None:
        model, cost, revenue, run = self._model, self._cost, self._revenue, self._run
        if run.over:
            return
        capacity = lagrangian_search(model, cost, revenue, start, upper, run.share(0.5))
        kept = np.zeros(len(cost), dtype=bool)
        found: list[tuple[Score, Array]] = []
        state = model.solve(capacity, run, rounds=3)
        for _ in range(8 if model.effort < _LARGE_EFFORT else 4):
            repaired, state = repair(model, cost, capacity, upper, run, state)
            found.append((self._score(repaired, state), repaired))
            kept |= (repaired > capacity) & (len(found) > 1)
            capacity = trim(model, cost, revenue, repaired, state, kept)
            if run.over or (capacity == repaired).all():
                break
        capacity = min(found, key=lambda pair: pair[0])[1]
        # The result reports the full iteration from an empty network, so that must meet the limits.
        capacity, state = repair(model, cost, capacity, upper, run, None)
        self._update_best(capacity, score := self._score(capacity, state))
        if score.objective <= 1.05 * self.score.objective or self.score.violation:
            self._local_search(capacity, score, thorough=False)

    def _local_search(self, capacity: Array, score: Score, thorough: bool) -> None:
        """Steepest descent over ever wider sets of moves, in strides that halve."""
        network = self._network
        if len(network.links) > _MAX_LOCAL_SEARCH_LINKS or self._run.over:
            return
        if thorough:
            self._evaluations_left = _LOCAL_SEARCH_BUDGET / self._model.effort
        sets = [single_moves(network), joint_moves(network)]
        sets.append(box_moves(network, self._evaluations_left / (8 if thorough else 200)))
        stride = 2 ** int(math.log2(max(1, math.sqrt((capacity / network.unit).max()) / 4)))
        level = 0
        while stride and self._evaluations_left > 0 and not self._run.over:
            tried = capacity[:, None] + stride * sets[level]
            tried = np.unique(np.clip(tried, 0, network.upper[:, None]), axis=1)
            if score.violation == 0:
                tried = tried[:, rounded(self._cost @ tried) < score.objective]
            tried = tried[:, : int(self._evaluations_left) + 1]
            self._evaluations_left -= tried.shape[1] + 1000 / self._model.effort
            found = self._best_of(tried)
            if found and found[0] < score:
                (score, capacity), level = found, 0
                self._update_best(capacity, score)
            elif (level := level + 1) == len(sets):
                stride, level = stride // 2, 0

    def _enumerate(self) -> bool:
        """Tries every capacity that could be better. Returns False if there are too many."""
        network, most = self._network, _ENUMERATION_BUDGET / self._model.effort
        budget = math.inf if self.score.violation else self.score.objective
        tried = within_budget(network, least_capacity(network), budget, 4 * most)
        if tried is None:
            return False
        least_cost = -profit_bound(network, np.zeros_like(self._revenue))
        tried = tried[:, network.cost @ tried >= least_cost * (1 - 1e-9)]
        if tried.shape[1] > most:
            return False
        if found := self._best_of(tried):
            self._update_best(found[1], found[0])
        self.exhaustive = not self._run.over
        return True

    def _best_of(self, tried: Array) -> tuple[Score, Array] | None:
        found = []
        at_once = max(1, int(_BATCH_EFFORT / self._model.effort))
        for first in range(0, tried.shape[1], at_once):
            if self._run.over:
                break
            batch = tried[:, first : first + at_once]
            state = self._model.solve(batch, self._run, rounds=100)
            violation, objective = self._scores(batch, state)
            best = np.lexsort((objective, violation))[0]
            found.append((Score(violation[best], objective[best]), batch[:, best]))
        return min(found, key=lambda pair: pair[0], default=None)

    def _scores(self, capacities: Array, state: Equilibrium) -> tuple[Array, Array]:
        violation = np.where(state.converged, self._network.violation(state.blocking), np.inf)
        return violation, rounded(self._cost @ capacities + self._revenue @ state.blocking)

    def _score(self, capacity: Array, state: Equilibrium) -> Score:
        violation, objective = self._scores(capacity[:, None], state)
        return Score(violation[0], objective[0])

    def _update_best(self, capacity: Array, score: Score) -> None:
        if score < self.score:
            self.best, self.score = capacity, score
