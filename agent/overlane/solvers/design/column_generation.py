"""The linear program over paths, and the column generation that solves it.

Each commodity is split among paths, and the share of a group that passes a site is at most the
site's z. This linking row is what the paper's relaxation lacks: there, a site that is 1% open may
carry 1% of every link's capacity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.design.assignment import compact_assignment
from overlane.solvers.design.lagrangian import LagrangianBound
from overlane.solvers.design.network import exceeds
from overlane.solvers.design.paths import Commodities, Trees, trees_over
from overlane.solvers.design.solution import DesignSolution
from overlane.solvers.engine.arrays import Solution
from overlane.solvers.kind import Floats, Indices, SolverRun

NEGLIGIBLE = 1e-9  # of a commodity's demand: less is the solver's rounding
MIN_OPEN_SHARE = 1e-6  # the least z in a capacity check, since infinity × 0 is undefined
MIN_SHORTFALL = 1e-7  # that proves infeasibility, as a share of the smallest commodity

StopRule = Callable[[Solution, float], bool]  # given a feasible solution and the bound so far


class PathModel:
    """Owns the restricted master problem: the paths and the rows generated so far."""

    def __init__(self, commodities: Commodities) -> None:
        self._commodities = commodities
        self._network = network = commodities.network
        option_cost = np.where(commodities.possible, network.option_cost, math.inf)
        self.assignment = compact_assignment(network, option_cost)
        self.program = program = self.assignment.program

        # Artificial variables: a commodity may fall short, so there are duals before any paths.
        distance = trees_over(network, network.all_sites).distance
        far = distance[np.isfinite(distance)].max(initial=0.0) or network.arc_cost.max(initial=0.0)
        penalty = 4 * far * commodities.mbps + network.install_cost.max(initial=0.0)
        self.shortfall = program.variables(len(penalty), cost=np.where(penalty > 0, penalty, 1.0))
        homed = self.assignment.homed[commodities.option]
        self.demand_row = program.constrain((self.shortfall, 1), (homed, -1), lower=0, upper=0)
        self.cost = program.cost.copy()  # phase 1 overwrites the program's own

        # Rows are -1 until they are needed.
        self.linking_row = np.full((commodities.groups, network.sites), -1)
        self.capacity_row = np.full(len(network.tail), -1)
        # Every step of every path.
        self._column = self._commodity = self._arc = np.empty(0, np.intp)
        self._known: set[tuple[int, int]] = set()  # (commodity, a hash of the path's arcs)
        self._arc_hash = np.random.default_rng(0).integers(0, 2**62, len(network.tail))

    def add_paths(self, commodities: Indices, path: Indices, arc: Indices) -> bool:
        """A path for each commodity, from `Commodities.paths`. False if all were there."""
        hashes = np.zeros(len(commodities), np.int64)
        np.bitwise_xor.at(hashes, path, self._arc_hash[arc])
        keys = list(zip(commodities.tolist(), hashes.tolist(), strict=True))
        new = np.array([key not in self._known for key in keys], bool)
        self._known.update(keys)
        kept = new[path]
        commodities, arc, path = commodities[new], arc[kept], (new.cumsum() - 1)[path[kept]]

        columns = self.program.variables(len(commodities))
        length = totals(path, self._network.arc_cost[arc], len(commodities))
        self.assignment.add_cost(columns, cost := self._commodities.mbps[commodities] * length)
        self.cost = np.append(self.cost, cost)
        self.program.add(self.demand_row[commodities], columns)

        column, commodity = columns[path], commodities[path]
        self._column = np.append(self._column, column)
        self._commodity = np.append(self._commodity, commodity)
        self._arc = np.append(self._arc, arc)
        limited = self.capacity_row[arc] >= 0
        self._add_to_capacity_rows(column[limited], commodity[limited], arc[limited])
        self._add_to_linking_rows(column, commodity, self._network.tail[arc])
        return bool(new.any())

    def add_violated_capacities(self, solution: Solution) -> bool:
        """Adds (5) and (7), scaled by the z of the arc's tail, where they are violated."""
        capacity = self._network.capacity_mbps
        mbps = solution.values[self._column] * self._commodities.mbps[self._commodity]
        opened = self.assignment.opened[self._network.tail]
        allowed = capacity * solution.values[opened].clip(MIN_OPEN_SHARE)
        load = totals(self._arc, mbps, len(capacity))
        violated = exceeds(load, allowed) & (self.capacity_row < 0)
        rows = self.program.constrain((opened[violated], -capacity[violated]), upper=0)
        self.capacity_row[violated] = rows
        step = violated[self._arc]
        self._add_to_capacity_rows(self._column[step], self._commodity[step], self._arc[step])
        return bool(violated.any())

    def design_of(self, solution: Solution) -> DesignSolution:
        """From an integral solution. Each commodity's shares are scaled to add up exactly."""
        commodities = self._commodities
        homed = solution.values[self.assignment.homed] > 0.5
        part = solution.values[self._column]
        used = (part > NEGLIGIBLE) & homed[commodities.option[self._commodity]]
        part, commodity, arc = part[used], self._commodity[used], self._arc[used]
        last = arc >= self._network.links
        carried = totals(commodity[last], part[last], len(commodities.mbps))
        mbps = part / carried[commodity] * commodities.mbps[commodity]
        return DesignSolution(self._network, homed, arc, commodities.destination[commodity], mbps)

    def _add_to_capacity_rows(self, column: Indices, commodity: Indices, arc: Indices) -> None:
        self.program.add(self.capacity_row[arc], column, self._commodities.mbps[commodity])

    def _add_to_linking_rows(self, column: Indices, commodity: Indices, site: Indices) -> None:
        sites = self._network.sites
        optional = ~self._network.always_open[site]
        cell = (self._commodities.group[commodity] * sites + site)[optional]
        row = self.linking_row.reshape(-1)
        missing = np.unique(cell[row[cell] < 0])
        opened = self.assignment.opened[missing % sites]
        row[missing] = self.program.constrain((opened, -1), upper=0)
        self.program.add(row[cell], column[optional])


def shadow_prices(solution: Solution, rows: Indices) -> Floats:
    """The duals of upper limits, as positive numbers; zero for a row of -1."""
    return np.append(np.maximum(-solution.duals, 0.0), 0.0)[rows]


@dataclass(frozen=True)
class Relaxation:
    """The outcome of column generation at one node."""

    bound: float  # infinite if infeasible
    solution: Solution | None = None  # none if cut off, infeasible or out of time


class ColumnGeneration:
    """Solves a `PathModel` as if it had every path and row, by adding those that matter."""

    def __init__(self, commodities: Commodities, run: SolverRun) -> None:
        self.commodities, self._network, self._run = commodities, commodities.network, run
        self.model = PathModel(commodities)
        self.assignment, self._program = self.model.assignment, self.model.program
        self.lower = self._program.lower[self.assignment.columns]
        self.upper = self._program.upper[self.assignment.columns]
        self._split: Floats | float = 0.0

    def warm_start(self, lagrangian: LagrangianBound) -> None:
        """Starts from the paths that were cheapest in the Lagrangian ascent."""
        self._split = lagrangian.root.split
        for paths in lagrangian.paths:
            self.model.add_paths(*paths)

    def relax(
        self, lower: Floats, upper: Floats, cutoff: float, stop_early: StopRule | None = None
    ) -> Relaxation:
        """Solves within these bounds on the binaries, or until the cutoff is out of reach."""
        program, shortfall = self._program, self.model.shortfall
        self._restrict(lower, upper)
        first = self._converge(cutoff, stop_early)
        if first.solution is None or not self._falls_short(first.solution):
            return first
        # Either the penalty was too low or the node is infeasible. Phase 1 tells which.
        while True:
            size = len(program.cost), len(program.row_lower)
            program.upper[shortfall] = math.inf
            least = self._converge(MIN_SHORTFALL, with_costs=False)
            if least.solution is None:
                return Relaxation(math.inf if least.bound >= MIN_SHORTFALL else first.bound)
            program.upper[shortfall] = least.solution.values[shortfall].clip(0)
            if (second := self._converge(cutoff, stop_early)).bound < math.inf:
                return Relaxation(max(first.bound, second.bound), second.solution)
            if size == (len(program.cost), len(program.row_lower)):
                return Relaxation(first.bound)  # the solver contradicts itself: nothing is proved

    def least_shortfall(self) -> Solution | None:
        self._restrict(self.lower, self.upper)
        return self._converge(math.inf, with_costs=False).solution

    def _restrict(self, lower: Floats, upper: Floats) -> None:
        self._program.lower[self.assignment.columns] = lower
        self._program.upper[self.assignment.columns] = upper
        self._program.upper[self.model.shortfall] = math.inf

    def _falls_short(self, solution: Solution) -> bool:
        return bool((solution.values[self.model.shortfall] > NEGLIGIBLE).any())

    def _converge(
        self, cutoff: float, stop_early: StopRule | None = None, *, with_costs: bool = True
    ) -> Relaxation:
        """Adds paths and rows until none helps. Without costs it minimises the shortfall."""
        model, program, commodities = self.model, self._program, self.commodities
        bound = -math.inf
        while True:
            program.cost = model.cost * with_costs
            if not with_costs:
                smallest = commodities.mbps.min(initial=math.inf)
                program.cost[model.shortfall] = commodities.mbps / smallest
            solution = program.solve(self._run, relax=True)
            if solution.status != "optimal":
                return Relaxation(math.inf if solution.status == "infeasible" else bound)
            if (trees := self._priced_trees(solution, with_costs)) is None:
                return Relaxation(bound)
            demand_dual = solution.duals[model.demand_row]
            allowed = program.upper[self.assignment.homed[commodities.option]] > 0
            gain = np.where(allowed, demand_dual - commodities.costs(trees), 0.0)
            best_gain = np.zeros(commodities.groups)
            np.maximum.at(best_gain, commodities.group, gain)
            restricted = program.dual_bound(solution.duals, most=1)  # every variable is a share
            bound = max(bound, restricted - best_gain.sum())  # the Lagrangian bound
            if bound >= cutoff:
                return Relaxation(bound)
            overloaded = model.add_violated_capacities(solution)
            feasible = not overloaded and not self._falls_short(solution)
            if feasible and stop_early and stop_early(solution, bound):
                return Relaxation(bound, solution)
            better = np.flatnonzero(gain > NEGLIGIBLE * demand_dual.clip(0))
            if not model.add_paths(*commodities.paths(trees, better)) and not overloaded:
                return Relaxation(bound, solution)

    def _priced_trees(self, solution: Solution, with_costs: bool) -> Trees | None:
        """The pricing problem: each group's cheapest paths at the duals of arcs and sites."""
        network, model, opened = self._network, self.model, self.assignment.opened
        weight = with_costs + shadow_prices(solution, self.assignment.budget_row)
        lengths = weight * network.arc_cost + shadow_prices(solution, model.capacity_row)
        # The duals leave a closed site's cost partly unspent, so paths through it would look free.
        unspent = solution.reduced_costs[opened].clip(0) * (self._program.lower[opened] == 0)
        tolls = shadow_prices(solution, model.linking_row) + unspent * self._split
        usable = self._program.upper[opened] > 0
        return self.commodities.trees(network.matrix_of(lengths), usable, tolls, self._run)
