"""The paper's integer linear program (ILP) in CP-SAT, for some requests while the others stay.

A choice among whole paths replaces the link variables and equations 17 to 23. Requests that have
the same choices are counted together, which removes their symmetry.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from overlane.solvers.engine import sat
from overlane.solvers.placement.data import lanes_within
from overlane.solvers.placement.network import Path
from overlane.solvers.placement.scaling import IntegerObjective, integer_row
from overlane.solvers.placement.search import Search
from overlane.solvers.placement.solution import Solution

Choices = Mapping[int, tuple[Path, ...]]  # by request


class ModelResult(NamedTuple):
    """The outcome of one solve of the model. The defaults mean that nothing was found."""

    solution: Solution | None = None
    value: float = -math.inf  # in the model, which may be more than the solution's
    bound: float = math.inf  # of these choices only
    proved: bool = False


class _Term(NamedTuple):
    """One variable's part in a capacity constraint."""

    need: Sequence[float]  # of each resource
    variable: sat.Variable
    most: int


def solve_model(
    search: Search,
    choices: Choices,
    time_limit_s: float,
    effort: sat.Effort,
    is_relaxation: bool = False,
) -> ModelResult:
    """Decides the chosen requests afresh, starting from the search's best solution.

    A choice of just a host that is too far stands for any way there, with relays for free.
    `is_relaxation` says that the bound of this model also holds for the whole problem.
    """
    step = search.run.within(time_limit_s)
    building = step.share(0.5)
    builder = _ModelBuilder(search.best, choices, search.scaled)
    for group in builder.groups:
        if building.over:
            return ModelResult()
        builder.add_group(group)
    for server in list(builder.touched):
        if building.over:
            return ModelResult()
        builder.add_server(server)
    builder.finish()
    lower_bound = search.best.objective

    def progress(best: float | None, bound: float | None) -> None:
        known = search.bound
        if is_relaxation and bound is not None:
            known = min(known, builder.objective_of(bound))
        found = lower_bound if best is None or builder.free_relays else builder.objective_of(best)
        search.run.progress(max(lower_bound, found), known)

    if effort == "light":  # a step of local search, which is too short to report
        solved = sat.solve(builder.model, step, effort)
    else:
        # Stopping the solver and reading its values take about as long as building did.
        solving = step.leaving(time.monotonic() - step.started_at)
        solved = sat.solve(builder.model, solving, effort, builder.value_of(search.bound), progress)
    if solved is None:
        return ModelResult()
    value, bound = builder.objective_of(solved.objective), builder.objective_of(solved.bound)
    return ModelResult(builder.solution_of(solved), value, bound, solved.proved)


class _ModelBuilder:
    """Builds the CP-SAT model, and turns its values back into a solution."""

    def __init__(self, start: Solution, choices: Choices, scaled: IntegerObjective) -> None:
        self.model = sat.Model()
        self.free_relays = False
        self.touched: dict[int, None] = {}
        self._data = data = start.data
        self._start = start
        self._choices = choices
        self._scaled = scaled
        self._base = start.copy()
        alike: dict[object, list[int]] = defaultdict(list)
        for r, paths in choices.items():
            if r in start.paths:
                self._base.remove(r)
            client, s, _, now = data.requests[r]
            limited = client if client in data.client_limits else None
            alike[s, paths, now, r in start.kept, limited].append(r)
        self.groups = list(alike.values())
        self._hinted_hosts: Counter[tuple[int, int]] = Counter()
        self._path_counts: list[tuple[list[int], list[tuple[Path, sat.Variable]]]] = []
        self._hosted: dict[int, dict[int, list[_Term]]] = defaultdict(lambda: defaultdict(list))
        self._relayed: dict[int, list[_Term]] = defaultdict(list)
        self._of_client: dict[int, list[_Term]] = defaultdict(list)
        self._started: dict[int, list[sat.Variable]] = defaultdict(list)
        self._moved: list[sat.Variable] = []
        self._objective: list[tuple[sat.Variable, int]] = []
        self._tie_factor = 1 + sum(data.requests[r].now is not None for r in choices)

    def add_group(self, group: list[int]) -> None:
        """Equation 5."""
        data, start = self._data, self._start
        client, s, _, now = data.requests[group[0]]
        service, paths = data.services[s], self._choices[group[0]]
        hints = Counter(
            path if (path := start.paths[r]) in paths else path[-1:]
            for r in group
            if r in start.paths
        )
        places = {data.requests[r].place for r in group}
        path_counts = []
        for path in paths:
            host = path[-1]
            most = min(len(group), int(data.most_lanes.item(s, host)))
            count = self._variable(most, hints[path])
            path_counts.append((path, count))
            self._hinted_hosts[s, host] += hints[path]
            self._hosted[host][s].append(_Term(service.host_need, count, most))
            for relay in path[:-1]:
                self._relayed[relay].append(_Term(service.relay_need, count, most))
            self.touched.update(dict.fromkeys(path))
            if client in data.client_limits:
                self._of_client[client].append(_Term(service.client_need, count, most))
            if now not in (None, host):
                self._moved.append(count)
            if not self.free_relays and len(path) == 1:
                self.free_relays = any(self._too_far(place, s, path) for place in places)
        least = len(group) if group[0] in start.kept else 0
        total = sat.Expression.sum([count for _, count in path_counts])
        self.model.add_linear_constraint(total, least, len(group))
        self._path_counts.append((group, path_counts))

    def add_server(self, server: int) -> None:
        """Equations 3, 4, 6, 7 and 14 to 16."""
        data, base, start = self._data, self._base, self._start
        used = None
        if not base.carried[server]:
            used = self._variable(1, int(start.carried[server] > 0))
            self._objective.append((used, -self._scaled.server_cost))
        load = list(self._relayed[server])
        if used is not None:
            for _, count, most in load:
                self.model.add(count <= most * used)
        for s, terms in self._hosted[server].items():
            service, running = data.services[s], base.runs(s, server)
            room = base.free[server] - (0 if running else data.instance_need[s])
            most = int(lanes_within(room, data.lane_need[s])) if room.min() >= 0 else 0
            most = min(most, sum(term.most for term in terms))
            lanes = self._variable(most, self._hinted_hosts[s, server])
            self.model.add(lanes == sat.Expression.sum([term.variable for term in terms]))
            self._objective.append((lanes, self._scaled.gain[s]))
            if most:
                load.append(_Term(service.host_need, lanes, most))
            if most and not running:
                runs = self._variable(1, int(self._hinted_hosts[s, server] > 0))
                self.model.add(lanes <= most * runs)
                self.model.add(lanes >= runs)
                self._started[s].append(runs)
                load.append(_Term(service.instance_need, runs, 1))
                if used is not None:
                    self.model.add_implication(runs, used)
        self._add_capacity_rows(load, base.free[server].tolist(), used)

    def finish(self) -> None:
        data, base, model = self._data, self._base, self.model
        for client, load in self._of_client.items():  # equations 8 and 9
            self._add_capacity_rows(load, base.client_free[client], None)
        for s, started in self._started.items():
            if data.max_instances[s] < math.inf:
                spare = int(data.max_instances[s]) - base.instances[s]
                model.add(sat.Expression.sum(started) <= spare)
        moves = sat.Expression.sum(self._moved)
        if data.max_moves < math.inf:
            model.add(moves <= int(data.max_moves) - base.moves)
        variables = [variable for variable, _ in self._objective]
        weights = [weight for _, weight in self._objective]
        objective = sat.Expression.weighted_sum(variables, weights)
        model.maximize(self._tie_factor * objective - moves)

    def value_of(self, objective: float) -> float:
        """The solver's value of a solution with this objective and no moves."""
        return self._tie_factor * ((objective - self._base.objective) / self._scaled.unit) - 1e-3

    def objective_of(self, value: float) -> float:
        """Equation 13, from the solver's value, in which moves break ties."""
        return self._base.objective + -(-round(value) // self._tie_factor) * self._scaled.unit

    def solution_of(self, solved: sat.Solution) -> Solution | None:
        """The lanes that still fit with unscaled numbers and with relays paid for."""
        data, solution = self._data, self._base.copy()
        lanes = []
        for group, path_counts in self._path_counts:
            counts = Counter({path: solved.value(count) for path, count in path_counts})
            # Requests that are served already go first, so that little changes.
            waiting = sorted(group, key=lambda r: r not in self._start.paths)
            for r, path in zip(waiting, counts.elements(), strict=False):
                _, s, place, _ = data.requests[r]
                lanes.append((self._too_far(place, s, path), r not in solution.kept, r, path))
        for too_far, _, r, path in sorted(lanes):
            real = solution.route(r, path[-1], prefer_used=True) if too_far else path
            if real and solution.admits(r, real):
                solution.add(r, real)
        return solution if solution.kept <= solution.paths.keys() else None

    def _too_far(self, place: int, s: int, path: Path) -> bool:
        network = self._data.network
        direct_ms = network.link_ms.item(place, network.site.item(path[0]))
        return len(path) == 1 and direct_ms > self._data.bound_ms[s]

    def _variable(self, most: int, hint: int) -> sat.Variable:
        variable = self.model.new_int_var(0, most, "")
        self.model.add_hint(variable, min(hint, most))
        return variable

    def _add_capacity_rows(
        self, load: list[_Term], free: Sequence[float], used: sat.Variable | None
    ) -> None:
        for k, room in enumerate(free):
            room = max(room, 0)
            terms = [term for term in load if term.need[k]]
            if sum(term.need[k] * term.most for term in terms) <= room:
                continue
            row, row_room = integer_row([term.need[k] for term in terms], room)
            spent = sat.Expression.weighted_sum([term.variable for term in terms], row)
            self.model.add(spent <= (row_room if used is None else row_room * used))
