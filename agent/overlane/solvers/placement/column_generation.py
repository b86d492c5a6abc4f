"""Column generation over server patterns, as in the cutting-stock problem.

A pattern says how many lanes of each service one server holds, but not whose they are. The greedy
methods lose most on this packing, and it hardly depends on places while SLAs are loose. The master
program has a row for each service and one for each class of identical servers. Afterwards each
pattern is assigned a server, and each of its slots a request.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import Floats, Indices, SolverRun
from overlane.solvers.placement.relaxation import Coverage, best_pattern, server_classes
from overlane.solvers.placement.search import Search
from overlane.solvers.placement.solution import Solution

CELLS_PER_ROUND = 20_000  # patterns × services priced at random; more makes each round slower
MAX_PRICING_CELLS = 200_000  # classes × services; above it the method is skipped
MAX_EXACT_CLASSES = 12  # exact pricing solves one integer program for each class
NEW_COLUMNS = 60  # in a round, beside the best of each class; more slows the master
MIN_IMPROVEMENT = 1e-4  # as a share of the most valuable lane; less is not worth a column


class ColumnGeneration:
    """Owns the master program's patterns, and prices new ones at random or exactly."""

    def __init__(self, search: Search, coverage: Coverage, time_limit_s: float) -> None:
        self._search = search
        self._data = data = search.data
        self._coverage = coverage
        self._run = search.run.within(time_limit_s)
        self._random = np.random.default_rng(search.run.seed)
        self.classes = server_classes(data.limits, coverage.most_lanes.T)
        self._first = np.array([members[0] for members in self.classes])
        self._scale = data.gain.max()
        self._gain = data.gain / self._scale
        self._cost = data.server_cost / self._scale
        self._demand = np.bincount(coverage.service, coverage.count, len(data.services))
        self._unused = np.array([len(members) for members in self.classes], float)
        self._patterns: Floats = np.empty((0, len(data.services)))
        self._class_of: Indices = np.empty(0, np.intp)  # by pattern

    def dive(self) -> list[tuple[int, Floats]]:
        """A class and a pattern for each server to use, by rounding the master and re-solving.

        It also tightens the search's bound, if it can.
        """
        if len(self.classes) * len(self._gain) > MAX_PRICING_CELLS:
            return []
        chosen: list[tuple[int, Floats]] = []
        copies = self._solve_master(self._run.share(0.6), rounds=60, prove=True)
        while copies.max(initial=0) > 1e-6:
            rounded = np.floor(copies + 1e-6)
            if not rounded.any():
                rounded[copies.argmax()] = 1
            for i in np.flatnonzero(rounded):
                chosen += [(int(self._class_of[i]), self._patterns[i].copy())] * int(rounded[i])
                self._demand = np.maximum(self._demand - rounded[i] * self._patterns[i], 0)
                self._unused[self._class_of[i]] -= rounded[i]
            possible = self._unused[self._class_of] > 0
            self._class_of = self._class_of[possible]
            self._patterns = np.minimum(self._patterns[possible], self._demand)
            if self._run.over or not self._unused.any():
                break
            copies = self._solve_master(self._run.share(1 / 8), rounds=3, prove=False)
        return chosen

    def _solve_master(self, pricing: SolverRun, *, rounds: int, prove: bool) -> Floats:
        """How many copies of each pattern the linear program takes."""
        program = Program(maximize=True)
        demand_rows = program.rows(len(self._demand), upper=self._demand)
        class_rows = program.rows(len(self._unused), upper=self._unused)
        copies, value = np.empty(0), 0.0
        while True:
            patterns, class_of = self._patterns[len(copies) :], self._class_of[len(copies) :]
            columns = program.variables(len(patterns), cost=patterns @ self._gain - self._cost)
            program.add_matrix(demand_rows, columns, patterns.T)
            program.add(class_rows[class_of], columns)
            solved = program.solve(self._search.run)
            if solved.status != "optimal":
                return copies
            stalled = solved.objective < value * (1 + MIN_IMPROVEMENT)
            copies, value = solved.values, solved.objective
            duals = np.maximum(solved.duals[demand_rows], 0)
            threshold = solved.duals[class_rows] + self._cost + MIN_IMPROVEMENT
            rounds -= 1
            last = rounds < 0 or pricing.over
            profit = self._gain - duals
            found = not last and self._add_columns(*self._price_randomly(profit), duals, threshold)
            if prove and (last or stalled or not found):
                found |= self._price_exactly(duals, threshold)
            if last or not found or (stalled and len(self.classes) > MAX_EXACT_CLASSES):
                return copies

    def _add_columns(
        self, patterns: Floats, class_of: Indices, duals: Floats, threshold: Floats
    ) -> bool:
        """Adds the most promising patterns as columns, if any would raise the objective."""
        reduced_cost = patterns @ (self._gain - duals) - threshold[class_of]
        order = np.argsort(-reduced_cost)[: np.count_nonzero(reduced_cost > 0)]
        distinct = list({(class_of[i], patterns[i].tobytes()): i for i in order}.values())
        best_of_class = order[np.unique(class_of[order], return_index=True)[1]]
        kept = np.union1d(distinct[:NEW_COLUMNS], best_of_class).astype(np.intp)
        self._patterns = np.vstack([self._patterns, patterns[kept]])
        self._class_of = np.append(self._class_of, class_of[kept])
        return len(kept) > 0

    def _price_exactly(self, duals: Floats, threshold: Floats) -> bool:
        """With each class's optimal pattern, any duals give a Lagrangian bound."""
        if len(self.classes) > MAX_EXACT_CLASSES:
            return False
        limit_s = self._run.remaining_s / (4 * len(self.classes))
        profit = self._gain - duals
        best = [best_pattern(self._search, self._coverage, o, profit, limit_s) for o in self._first]
        profits = np.maximum([bound - self._cost for bound, _ in best], 0)
        self._search.tighten(float(duals @ self._demand + profits @ self._unused) * self._scale)
        patterns = np.array([pattern for _, pattern in best])
        return self._add_columns(patterns, np.arange(len(best)), duals, threshold)

    def _price_randomly(self, profit: Floats) -> tuple[Floats, Indices]:
        """Builds many patterns at once, each greedily with its own random resource weights."""
        data, random = self._data, self._random
        classes = np.flatnonzero(self._unused)
        wanted = np.flatnonzero((profit > 0) & (self._demand > 0))
        class_of = classes.repeat(max(2, min(500, CELLS_PER_ROUND // len(profit) // len(classes))))
        servers, rows = self._first[class_of], np.arange(len(class_of))
        lane, instance = data.lane_need[wanted].T[:, None], data.instance_need[wanted].T[:, None]
        room = np.clip(data.limits[servers].T[:, :, None], 1e-20, 1e30)  # it is divided by
        allowed = np.minimum(self._coverage.most_lanes[wanted][:, servers].T, self._demand[wanted])
        held = np.zeros(allowed.shape)  # by draw and service; the others have resources first
        weight = random.exponential(size=room.shape) ** 2
        noisy_profit = profit[wanted] * random.lognormal(0, 0.15, held.shape)
        while len(wanted):
            setup = instance * (held == 0)
            fit = np.floor(((room - setup) / np.maximum(lane, 1e-30)).min(axis=0))
            fit = np.minimum(fit, allowed - held)
            size = ((lane + setup / np.maximum(fit, 1)) * (weight / np.maximum(room, 1e-30))).sum(0)
            score = np.where(fit > 0, noisy_profit / (size + 1e-30), 0)
            pick = score.argmax(axis=1)
            lanes = np.ceil(np.maximum(fit[rows, pick], 0) * random.random(len(rows)))
            if not lanes.any():
                break
            room[:, :, 0] -= lanes * lane[:, 0, pick] + (lanes > 0) * setup[:, rows, pick]
            held[rows, pick] += lanes
        patterns = np.zeros((len(class_of), len(profit)))
        patterns[:, wanted] = held
        return patterns, class_of


def solve_by_patterns(search: Search, coverage: Coverage, time_limit_s: float) -> Solution:
    master = ColumnGeneration(search, coverage, time_limit_s)
    slots = _assign_servers(coverage, master.classes, master.dive())
    solution = search.start.copy()
    for s in np.flatnonzero(slots.any(axis=1)).tolist():
        if not search.run.over:
            _assign_requests(solution, s, slots[s])
    search.packer.pack(solution, search.run)
    return solution


def _assign_servers(
    coverage: Coverage, classes: list[Indices], patterns: list[tuple[int, Floats]]
) -> Indices:
    """Slots by service and server. A pattern gets the unused server with most demand near it."""
    demand = np.zeros(coverage.most_lanes.shape)  # each group's demand, spread over its reach
    for s, count, reach in zip(coverage.service, coverage.count, coverage.reach, strict=True):
        demand[s] += reach * (count / max(np.count_nonzero(reach), 1))
    demand /= np.maximum(demand.max(axis=1, keepdims=True), 1e-9)
    slots = np.zeros(demand.shape, np.intp)
    taken = np.zeros(coverage.reach.shape[1], bool)
    # Patterns whose demand varies most between servers are assigned first.
    spread = demand.std(axis=1)
    for c, pattern in sorted(patterns, key=lambda item: -item[1] @ spread):
        servers, services = classes[c][~taken[classes[c]]], np.flatnonzero(pattern)
        server = servers[(pattern[services] @ demand[services][:, servers]).argmax()]
        slots[:, server], taken[server] = pattern, True
    return slots


def _assign_requests(solution: Solution, s: int, slots: Indices) -> None:
    """A maximum flow from the clients' places to the hosts, over direct links."""
    data, network = solution.data, solution.data.network
    waiting = defaultdict(list)
    for r in data.of_service[s]:
        if r not in solution.paths and solution.client_has_room(r):
            waiting[data.requests[r].place].append(r)
    places, hosts = np.array(list(waiting), np.intp), np.flatnonzero(slots)
    wanted = np.array([len(requests) for requests in waiting.values()], np.intp)
    i, j = np.nonzero(network.link_ms[places][:, network.site[hosts]] <= data.bound_ms[s])
    first_host = len(places)
    source, sink = first_host + len(hosts), first_host + len(hosts) + 1
    tails = np.concatenate([np.full(len(places), source), i, first_host + np.arange(len(hosts))])
    heads = np.concatenate([np.arange(len(places)), first_host + j, np.full(len(hosts), sink)])
    capacity = np.concatenate([wanted, wanted[i], slots[hosts]]).astype(np.int32)
    graph = csr_array((capacity, (tails, heads)), shape=(sink + 1, sink + 1))
    flow = maximum_flow(graph, source, sink).flow[:first_host, first_host:source].tocoo()
    flow.eliminate_zeros()
    for place, host, count in zip(places[flow.row], hosts[flow.col], flow.data, strict=True):
        for r in (waiting[place].pop() for _ in range(int(count))):
            if solution.admits(r, path := (int(host),)):
                solution.add(r, path)
