"""Column generation: which mix of lanes each server should hold, before asking whose they are.

Packing is what the greedy methods lose most on, and it hardly depends on places while SLAs are
loose. The program has one row for each service and one for each class of like servers.
"""

import numpy as np

from overlane.policy.selection import TOLERANCE
from overlane.solvers.engine.linear import Program
from overlane.solvers.placement.coverage import Coverage, classes_of
from overlane.solvers.placement.network import Floats, Indices
from overlane.solvers.placement.relaxation import best_load
from overlane.solvers.placement.search import Search

DRAWN_CELLS = 20_000  # mixes × services in one round of pricing
MAX_CELLS = 200_000  # classes × services
MAX_EXACT_CLASSES = 12
NEW_MIXES = 60  # in one round, beside the best of each class
GAIN = 1e-4  # of the most valuable lane: less is not worth a column


class Mixes:
    def __init__(self, search: Search, coverage: Coverage, time_limit_s: float) -> None:
        self._search = search
        self._case = case = search.case
        self._coverage = coverage
        self._stop_s = search.remaining_s - time_limit_s
        self._random = np.random.default_rng(search.run.seed)
        self.classes = classes_of(case.limits, coverage.most_lanes.T)
        self._first = np.array([members[0] for members in self.classes])
        self._scale = case.gain.max()
        self._gain = case.gain / self._scale
        self._cost = case.server_cost / self._scale
        self._demand = np.bincount(coverage.service, coverage.count, len(case.services))
        self._idle = np.array([len(members) for members in self.classes], float)
        self._mixes: Floats = np.empty((0, len(case.services)))
        self._owners: Indices = np.empty(0, np.intp)  # the class of each mix

    @property
    def _remaining_s(self) -> float:
        return max(0.0, self._search.remaining_s - self._stop_s)

    def plan(self) -> list[tuple[int, Floats]]:
        """A class and a mix for each server to use. Also tightens the search's bound, if it can."""
        if len(self.classes) * len(self._gain) > MAX_CELLS:
            return []
        chosen: list[tuple[int, Floats]] = []
        copies = self._optimise(rounds=60, time_limit_s=self._remaining_s * 0.6, prove=True)
        while copies.max(initial=0) > 1e-6:
            whole = np.floor(copies + 1e-6)
            if not whole.any():
                whole[copies.argmax()] = 1
            for i in np.flatnonzero(whole):
                chosen += [(int(self._owners[i]), self._mixes[i].copy())] * int(whole[i])
                self._demand = np.maximum(self._demand - whole[i] * self._mixes[i], 0)
                self._idle[self._owners[i]] -= whole[i]
            possible = self._idle[self._owners] > 0
            self._owners = self._owners[possible]
            self._mixes = np.minimum(self._mixes[possible], self._demand)
            if not self._remaining_s or not self._idle.any():
                break
            copies = self._optimise(rounds=3, time_limit_s=self._remaining_s / 8, prove=False)
        return chosen

    def _optimise(self, *, rounds: int, time_limit_s: float, prove: bool) -> Floats:
        """How many copies of each mix the linear program takes."""
        stop_s = self._remaining_s - time_limit_s
        program = Program(maximize=True)
        demand_rows = program.rows(len(self._demand), upper=self._demand)
        class_rows = program.rows(len(self._idle), upper=self._idle)
        copies, value = np.empty(0), 0.0
        while True:
            mixes, owners = self._mixes[len(copies) :], self._owners[len(copies) :]
            columns = program.variables(len(mixes), cost=mixes @ self._gain - self._cost)
            program.add_matrix(demand_rows, columns, mixes.T)
            program.add(class_rows[owners], columns)
            solution = program.solve(self._search.run, time_limit_s=self._search.remaining_s)
            if solution.status != "optimal":
                return copies
            stalled = solution.objective < value * (1 + GAIN)
            copies, value = solution.values, solution.objective
            prices = np.maximum(solution.duals[demand_rows], 0)
            hurdle = solution.duals[class_rows] + self._cost + GAIN
            rounds -= 1
            last = rounds < 0 or self._remaining_s <= stop_s
            found = not last and self._keep(*self._draw(self._gain - prices), prices, hurdle)
            if prove and (last or stalled or not found):
                found |= self._price_exactly(prices, hurdle)
            if last or not found or (stalled and len(self.classes) > MAX_EXACT_CLASSES):
                return copies

    def _keep(self, mixes: Floats, owners: Indices, prices: Floats, hurdle: Floats) -> bool:
        """Adds the most promising mixes as columns, if any would raise the objective."""
        lead = mixes @ (self._gain - prices) - hurdle[owners]
        order = np.argsort(-lead)[: np.count_nonzero(lead > 0)]
        distinct = list({(owners[i], mixes[i].tobytes()): i for i in order}.values())
        best_of_class = order[np.unique(owners[order], return_index=True)[1]]
        kept = np.union1d(distinct[:NEW_MIXES], best_of_class).astype(np.intp)
        self._mixes = np.vstack([self._mixes, mixes[kept]])
        self._owners = np.append(self._owners, owners[kept])
        return len(kept) > 0

    def _price_exactly(self, prices: Floats, hurdle: Floats) -> bool:
        """With each class's true best mix, any prices give a Lagrangian bound."""
        if len(self.classes) > MAX_EXACT_CLASSES:
            return False
        limit_s = self._remaining_s / (4 * len(self.classes))
        worth = self._gain - prices
        best = [best_load(self._search, self._coverage, o, worth, limit_s) for o in self._first]
        profits = np.maximum([bound - self._cost for bound, _ in best], 0)
        self._search.tighten(float(prices @ self._demand + profits @ self._idle) * self._scale)
        return self._keep(np.array([mix for _, mix in best]), np.arange(len(best)), prices, hurdle)

    def _draw(self, worth: Floats) -> tuple[Floats, Indices]:
        """Fills many servers at once, each greedily by its own random view of what is scarce."""
        case, random = self._case, self._random
        classes = np.flatnonzero(self._idle)
        wanted = np.flatnonzero((worth > 0) & (self._demand > 0))
        owners = classes.repeat(max(2, min(500, DRAWN_CELLS // len(worth) // len(classes))))
        servers, rows = self._first[owners], np.arange(len(owners))
        lane, instance = case.lane_need[wanted].T[:, None], case.instance_need[wanted].T[:, None]
        room = np.minimum(case.limits[servers].T[:, :, None], 1e30) + TOLERANCE / 2
        allowed = np.minimum(self._coverage.most_lanes[wanted][:, servers].T, self._demand[wanted])
        held = np.zeros(allowed.shape)  # by draw and service; the others have resources first
        weight = random.exponential(size=room.shape) ** 2
        taste = worth[wanted] * random.lognormal(0, 0.15, held.shape)
        while len(wanted):
            setup = instance * (held == 0)
            fit = np.floor(((room - setup) / np.maximum(lane, 1e-30)).min(axis=0))
            fit = np.minimum(fit, allowed - held)
            size = ((lane + setup / np.maximum(fit, 1)) * (weight / np.maximum(room, 1e-30))).sum(0)
            score = np.where(fit > 0, taste / (size + 1e-30), 0)
            pick = score.argmax(axis=1)
            lanes = np.ceil(np.maximum(fit[rows, pick], 0) * random.random(len(rows)))
            if not lanes.any():
                break
            room[:, :, 0] -= lanes * lane[:, 0, pick] + (lanes > 0) * setup[:, rows, pick]
            held[rows, pick] += lanes
        mixes = np.zeros((len(owners), len(worth)))
        mixes[:, wanted] = held
        return mixes, owners
