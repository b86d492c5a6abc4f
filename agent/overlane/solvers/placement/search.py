"""What `auto` and `ilp` share: the best solution and bound, and the last steps to a result."""

import math
from collections.abc import Callable

import numpy as np

from overlane.solvers.kind import SolverRun, status_of
from overlane.solvers.placement.bounds import count_by_service, fewest_moves, pooled_bound, servable
from overlane.solvers.placement.data import ProblemData
from overlane.solvers.placement.packing import Packer
from overlane.solvers.placement.problem import Placement, PlacementResult
from overlane.solvers.placement.result import (
    EPSILON,
    OUT_OF_TIME,
    final_step,
    result_of,
    search_run,
)
from overlane.solvers.placement.rounding import ROUNDING
from overlane.solvers.placement.scaling import integer_objective
from overlane.solvers.placement.solution import Solution

RELAY_PENALTY_MS = 1e18  # so that any direct link within the SLA is better than a relay

Greedy = Callable[[Solution, SolverRun], None]  # adds lanes to a solution


class Search:
    """Holds the best solution and bound. It starts greedily, so it can stop at any time."""

    def __init__(self, problem: Placement, run: SolverRun, first: Greedy | None = None) -> None:
        """`first` runs before all else, so that it gets as far as it would alone."""
        self.data = data = ProblemData(problem)
        self.run, self._whole_run = search_run(run, data), run
        self.start = self.best = Solution(data)
        if first:
            first(placed := self.start.copy(), self.run)
            self.best = placed if placed.better_than(self.start) else self.start
        self.requests = servable(data, self.run)
        self.bound = pooled_bound(self.start, self.requests)
        count = count_by_service(data, self.requests)
        self.scaled = integer_objective(data, count)
        self._most_earned = float(data.gain @ count)
        self.solved_exactly = False  # the whole ILP is solved, so no step can improve on it
        self.packer = Packer(data, self.requests)
        self.try_greedy(self.packer.pack)

    @property
    def proved(self) -> bool:
        objective = self.best.objective
        return self.bound - objective <= EPSILON or status_of(objective, self.bound) == "optimal"

    @property
    def done(self) -> bool:
        if self.solved_exactly or self.run.over:
            return True
        if not self.proved:
            return False
        return self.best.moves <= fewest_moves(self.start, self._most_earned, self.best.objective)

    def offer(self, solution: Solution | None, *, on_ties: bool = False) -> bool:
        """Keeps a solution if it is better, and says whether it was."""
        if solution is None or not solution.better_than(self.best, on_ties=on_ties):
            return False
        better = solution.better_than(self.best)
        self.best = solution
        self.run.progress(solution.objective, self.bound)
        return better

    def try_greedy(self, place: Greedy) -> None:
        """From the kept lanes, unless the best solution is at the bound already."""
        if self.bound - self.best.objective > EPSILON:
            place(solution := self.start.copy(), self.run)
            self.offer(solution)

    def tighten(self, bound: float) -> None:
        if self.scaled.exact and bound < self.bound:  # every objective is a multiple of the unit
            bound = math.floor(bound / self.scaled.unit + 1e-4) * self.scaled.unit
        self.bound = min(self.bound, bound)
        self.run.progress(self.best.objective, self.bound)

    def result(self) -> PlacementResult:
        reason = OUT_OF_TIME
        _break_ties_by_rtt(self.best, final_step(self._whole_run, 0.35))
        if self.packer.add_profitable(self.best, final_step(self._whole_run, 0.4)):
            reason = (
                "it is not worth the servers that it would take into use, at alpha "
                f"{self.data.problem.alpha:g}; a higher alpha or priority would serve it"
            )
        return result_of(self.best, self.bound, final_step(self._whole_run, 0.6), reason)


def _break_ties_by_rtt(solution: Solution, run: SolverRun) -> None:
    """Shortens round trips, which equation 13 ignores. Lanes that have a `now` stay as they are."""
    data = solution.data
    for s, requests in enumerate(data.of_service):
        lanes = [r for r in requests if r in solution.paths and data.requests[r].now is None]
        for r in lanes:
            if run.over:
                return
            _relocate(solution, r)
        _swap_hosts(solution, s, lanes, run)


def _length_ms(solution: Solution, r: int) -> float:
    path, place = solution.paths[r], solution.data.requests[r].place
    return RELAY_PENALTY_MS if len(path) > 1 else solution.data.network.rtt_ms(place, path)


def _relocate(solution: Solution, r: int) -> None:
    """To an instance that runs already and has room."""
    data = solution.data
    _, s, place, _ = data.requests[r]
    hosts = np.flatnonzero(solution.lanes[s])
    rtt_ms = data.network.link_ms[place][data.network.site[hosts]]
    nearer = np.flatnonzero((rtt_ms < _length_ms(solution, r)) & (rtt_ms <= data.bound_ms[s]))
    nearer = nearer[(solution.free[hosts[nearer]] >= data.lane_need[s]).all(axis=1)]
    if len(nearer):
        solution.remove(r)
        solution.add(r, (int(hosts[nearer[rtt_ms[nearer].argmin()]]),))


def _swap_hosts(solution: Solution, s: int, lanes: list[int], run: SolverRun) -> None:
    """Two lanes of one service cost their hosts the same, so they can always swap hosts."""
    data, link_ms = solution.data, solution.data.network.link_ms
    places = np.array([data.requests[r].place for r in lanes], np.intp)
    sites = data.network.site[[solution.paths[r][-1] for r in lanes]]
    length_ms = np.array([_length_ms(solution, r) for r in lanes])
    for i in np.argsort(-length_ms):
        if run.over:
            return
        first_ms, second_ms = link_ms[places[i]][sites], link_ms[places, sites[i]]
        saved_ms = length_ms[i] + length_ms - first_ms - second_ms
        saved_ms[np.maximum(first_ms, second_ms) > data.bound_ms[s]] = 0
        j = saved_ms.argmax()
        if j != i and saved_ms[j] > ROUNDING * (length_ms[i] + length_ms[j]):
            first, second = solution.remove(lanes[i]), solution.remove(lanes[j])
            solution.add(lanes[i], second[-1:])
            solution.add(lanes[j], first[-1:])
            sites[[i, j]] = sites[[j, i]]
            length_ms[[i, j]] = first_ms[j], second_ms[j]
