"""The linear relaxation over paths, which grows only by the paths and rows that matter.

A strand is what one option sends to one destination. It is split among paths. A bundle is a set
of strands of which at most one is chosen: a user's, to one destination, if it has one home. The
share of a bundle that passes a site is at most how open the site is. That is what the paper's
model lacks: there, a site that is 1% open carries 1% of every link's capacity.
"""

import math
from dataclasses import dataclass

import numpy as np

from overlane.solvers.contract import Run
from overlane.solvers.design.choices import compact_choices
from overlane.solvers.design.network import Mask, Network, exceeds, totals
from overlane.solvers.design.paths import Trees, cheapest_trees, option_costs, trees_over
from overlane.solvers.design.plan import Plan
from overlane.solvers.engine.linear import Floats, Indices, Solution

NOTHING = 1e-9  # as a share of a strand
TREE_CELLS = 40_000  # trees × sites priced at a time: it fits the cache, and the clock is heard


@dataclass(frozen=True)
class Relaxation:
    bound: float  # infinite if infeasible
    solution: Solution | None = None  # none if cut off, infeasible or out of time


class Master:
    def __init__(self, network: Network, run: Run) -> None:
        self._network, self._run = network, run
        everywhere = np.ones(network.sites, bool)
        possible = np.isfinite(option_costs(network, everywhere))
        self.choices = compact_choices(network, np.where(possible, network.option_cost, math.inf))
        self._program = program = self.choices.program
        self.lower, self.upper = program.lower.copy(), program.upper.copy()

        demand = network.demand_mbps[network.option_user] * possible[:, None]
        self._option, self._destination = np.nonzero(demand)
        self._start = network.option_site[self._option]
        self._mbps = demand[self._option, self._destination]
        owner = network.option_user[self._option] if network.homes == 1 else self._option
        _, self._leader, self._bundle = np.unique(
            owner * network.destinations + self._destination, return_index=True, return_inverse=True
        )

        # A strand may fall short at a price, so that there are duals before there are paths.
        distance = trees_over(network, everywhere).distance
        far = distance[np.isfinite(distance)].max(initial=0.0) or network.arc_cost.max(initial=0.0)
        penalty = 4 * far * self._mbps + network.install_cost.max(initial=0.0)
        self._short = program.variables(len(self._mbps), cost=np.where(penalty > 0, penalty, 1.0))
        self._carry_row = program.constrain(
            (self._short, 1), (self.choices.homed[self._option], -1), lower=0, upper=0
        )
        self._fixed_cost = program.cost.copy()

        self._pass_row = np.full((len(self._leader), network.sites), -1)
        self._capacity_row = np.full(len(network.tail), -1)
        self._path_strand = self._step_path = self._step_arc = np.empty(0, np.intp)
        self._path_cost = np.empty(0)
        self._known: set[tuple[int, int]] = set()
        self._arc_mark = np.random.default_rng(0).integers(0, 2**62, len(network.tail))

    def relax(self, lower: Floats, upper: Floats, cutoff: float) -> Relaxation:
        """With these bounds on the choices. It stops as soon as it cannot beat the cutoff."""
        program = self._program
        program.lower[self.choices.columns], program.upper[self.choices.columns] = lower, upper
        program.upper[self._short] = math.inf
        relaxation = self._converge(cutoff)
        if relaxation.solution is None or not self._falls_short(relaxation.solution):
            return relaxation
        bound, size = relaxation.bound, None
        while size != (size := (len(program.cost), len(program.row_lower))):
            program.upper[self._short] = math.inf
            attempt = self._converge(NOTHING * 100, costs_count=False)
            if attempt.solution is None:
                return Relaxation(math.inf if attempt.bound >= NOTHING * 100 else bound)
            program.upper[self._short] = np.maximum(attempt.solution.values[self._short], 0)
            if (relaxation := self._converge(cutoff)).bound < math.inf:
                return Relaxation(max(bound, relaxation.bound), relaxation.solution)
        return Relaxation(bound)  # the solver contradicts itself, so nothing more is proved

    def route(self, homed: Mask, usable: Mask) -> Plan | None:
        """The cheapest flows for these homes over these sites, within every capacity."""
        solution = self.relax(*self._fixed(homed, usable), math.inf).solution
        return None if solution is None else self.plan_of(solution)

    def shortfall(self, homed: Mask) -> tuple[Floats, Indices]:
        """The Mb/s that each user cannot send from these homes, and the arcs in the way."""
        network, program, columns = self._network, self._program, self.choices.columns
        program.lower[columns], program.upper[columns] = self._fixed(
            homed, self.upper[self.choices.opened] > 0
        )
        program.upper[self._short] = math.inf
        solution = self._converge(math.inf, costs_count=False).solution
        if solution is None:
            return np.zeros(network.users), np.empty(0, np.intp)
        short_mbps = solution.values[self._short] * self._mbps
        return (
            totals(network.option_user[self._option], short_mbps, network.users),
            np.flatnonzero(_prices(solution, self._capacity_row) > 0),
        )

    def plan_of(self, solution: Solution) -> Plan:
        """Of a solution whose homes are whole."""
        homed = solution.values[self.choices.homed] > 0.5
        strand = self._path_strand
        share = solution.values[len(self._fixed_cost) :]
        share = share * (share > NOTHING) * homed[self._option[strand]]
        carried = np.maximum(totals(strand, share, len(self._mbps)), NOTHING)
        mbps = (share / carried[strand] * self._mbps[strand])[self._step_path]
        used = mbps > 0
        destination = self._destination[strand[self._step_path[used]]]
        return Plan(self._network, homed, self._step_arc[used], destination, mbps[used])

    def _fixed(self, homed: Mask, usable: Mask) -> tuple[Floats, Floats]:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.choices.homed] = upper[self.choices.homed] = homed
        lower[self.choices.opened] = upper[self.choices.opened] = usable | self._network.given
        return lower, upper

    def _falls_short(self, solution: Solution) -> bool:
        return bool((solution.values[self._short] > NOTHING).any())

    def _converge(self, cutoff: float, *, costs_count: bool = True) -> Relaxation:
        """Column generation. If costs do not count, it minimises what falls short."""
        program, bound = self._program, -math.inf
        while True:
            program.cost = np.append(self._fixed_cost, self._path_cost) * costs_count
            if not costs_count:
                program.cost[self._short] = self._mbps / self._mbps.min(initial=math.inf)
            solution = program.solve(self._run, relax=True)
            if solution.status != "optimal":
                return Relaxation(math.inf if solution.status == "infeasible" else bound)
            if (trees := self._priced_trees(solution, costs_count)) is None:
                return Relaxation(bound)
            gain = solution.duals[self._carry_row]
            gain -= self._mbps * trees.distance[self._bundle, self._start]
            gain[program.upper[self.choices.homed[self._option]] == 0] = 0
            best_gain = np.zeros(len(self._leader))
            np.maximum.at(best_gain, self._bundle, gain)
            bound = max(bound, solution.objective - best_gain.sum())  # Lagrange's
            if bound >= cutoff:
                return Relaxation(bound)
            grown = self._limit_overloads(solution)
            grown |= self._add_paths(
                trees, np.flatnonzero(gain > NOTHING * solution.duals[self._carry_row].clip(0))
            )
            if not grown:
                return Relaxation(bound, solution)

    def _priced_trees(self, solution: Solution, costs_count: bool) -> Trees | None:
        """Each bundle's cheapest paths, at the prices that the duals put on arcs and sites."""
        network = self._network
        weight = costs_count + _prices(solution, self.choices.budget_row)
        lengths = network.matrix_of(
            weight * network.arc_cost + _prices(solution, self._capacity_row)
        )
        usable = self._program.upper[self.choices.opened] > 0
        tolls = _prices(solution, self._pass_row) / self._mbps[self._leader, None]
        destination = self._destination[self._leader]
        shared = cheapest_trees(lengths, usable, np.arange(network.destinations))
        trees = Trees(shared.distance[destination], shared.toward[destination])
        tolled = np.flatnonzero(tolls[:, usable].any(axis=1))
        step = 1 + TREE_CELLS // (1 + int(usable.sum()))
        for first in range(0, len(tolled), step):
            if self._run.over:
                return None
            some = tolled[first : first + step]
            own = cheapest_trees(lengths, usable, destination[some], tolls[some])
            trees.distance[some], trees.toward[some] = own.distance, own.toward
        return trees

    def _add_paths(self, trees: Trees, strands: Indices) -> bool:
        network, program = self._network, self._program
        path, arc = trees.follow(network, self._bundle[strands], self._start[strands])
        marks = np.zeros(len(strands), np.int64)
        np.bitwise_xor.at(marks, path, self._arc_mark[arc])
        keys = list(zip(strands.tolist(), marks.tolist(), strict=True))
        new = np.array([key not in self._known for key in keys], bool)
        if not new.any():
            return False
        self._known.update(keys)
        strands, arc, path = strands[new], arc[new[path]], (new.cumsum() - 1)[path[new[path]]]

        columns = program.variables(len(strands))
        cost = self._mbps[strands] * totals(path, network.arc_cost[arc], len(strands))
        self.choices.spend(columns, cost)
        program.add(self._carry_row[strands], columns)
        self._step_path = np.append(self._step_path, len(self._path_cost) + path)
        self._step_arc = np.append(self._step_arc, arc)
        self._path_strand = np.append(self._path_strand, strands)
        self._path_cost = np.append(self._path_cost, cost)

        limited = self._capacity_row[arc] >= 0
        program.add(
            self._capacity_row[arc[limited]],
            columns[path[limited]],
            self._mbps[strands[path[limited]]],
        )
        optional = ~network.given[network.tail[arc]]
        path, site = path[optional], network.tail[arc[optional]]
        cell = self._bundle[strands[path]] * network.sites + site
        pass_row = self._pass_row.reshape(-1)
        missing = np.unique(cell[pass_row[cell] < 0])
        pass_row[missing] = program.constrain(
            (self.choices.opened[missing % network.sites], -1), upper=0
        )
        program.add(pass_row[cell], columns[path])
        return True

    def _limit_overloads(self, solution: Solution) -> bool:
        """Adds (5) and (7) where they are broken, scaled by how open the arc's tail is."""
        network, program = self._network, self._program
        column = len(self._fixed_cost) + self._step_path
        mbps = self._mbps[self._path_strand[self._step_path]]
        load = totals(self._step_arc, solution.values[column] * mbps, len(network.tail))
        opened = self.choices.opened[network.tail]
        allowed = network.capacity_mbps * np.maximum(solution.values[opened], 1e-6)
        broken = exceeds(load, allowed) & (self._capacity_row < 0)
        self._capacity_row[broken] = program.constrain(
            (opened[broken], -network.capacity_mbps[broken]), upper=0
        )
        on_them = broken[self._step_arc]
        program.add(self._capacity_row[self._step_arc[on_them]], column[on_them], mbps[on_them])
        return bool(broken.any())


def _prices(solution: Solution, rows: Indices) -> Floats:
    """The duals of upper limits, as positive numbers. Row -1 is one that was never needed."""
    return np.append(np.maximum(-solution.duals, 0.0), 0.0)[rows]
