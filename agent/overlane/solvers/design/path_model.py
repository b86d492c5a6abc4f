"""The problem as a linear program over paths, with only the paths and rows that it was given.

Each strand is split among paths, and the part of a bundle that passes a site is at most how open
the site is. That is what the paper's model lacks: there, a site that is 1% open may carry 1% of
every link's capacity.
"""

import math

import numpy as np

from overlane.solvers.design.choices import compact_choices
from overlane.solvers.design.network import exceeds, totals
from overlane.solvers.design.paths import trees_over
from overlane.solvers.design.plan import Plan
from overlane.solvers.design.strands import Strands
from overlane.solvers.engine.linear import Floats, Indices, Solution

NOTHING = 1e-9  # as a part of a strand
AJAR = 1e-6  # a site is taken to be this open at least, since infinity × 0 is no limit


class PathModel:
    def __init__(self, strands: Strands) -> None:
        self._strands = strands
        self._network = network = strands.network
        option_cost = np.where(strands.possible, network.option_cost, math.inf)
        self.choices = compact_choices(network, option_cost)
        self.program = program = self.choices.program

        # A strand may fall short at a price, so that there are duals before there are paths.
        distance = trees_over(network, network.everywhere).distance
        far = distance[np.isfinite(distance)].max(initial=0.0) or network.arc_cost.max(initial=0.0)
        penalty = 4 * far * strands.mbps + network.install_cost.max(initial=0.0)
        self.short = program.variables(len(penalty), cost=np.where(penalty > 0, penalty, 1.0))
        homed = self.choices.homed[strands.option]
        self.carry_row = program.constrain((self.short, 1), (homed, -1), lower=0, upper=0)
        self.cost = program.cost.copy()  # the program's own is at times another

        # Rows are -1 until they are needed.
        self.pass_row = np.full((strands.bundles, network.sites), -1)
        self.capacity_row = np.full(len(network.tail), -1)
        # Every step of every path.
        self._column = self._strand = self._arc = np.empty(0, np.intp)
        self._known: set[tuple[int, int]] = set()  # (strand, a hash of the path's arcs)
        self._arc_hash = np.random.default_rng(0).integers(0, 2**62, len(network.tail))

    def add_paths(self, strands: Indices, path: Indices, arc: Indices) -> bool:
        """A path for each strand, as `Trees.follow` gives them. False if all were there."""
        hashes = np.zeros(len(strands), np.int64)
        np.bitwise_xor.at(hashes, path, self._arc_hash[arc])
        keys = list(zip(strands.tolist(), hashes.tolist(), strict=True))
        new = np.array([key not in self._known for key in keys], bool)
        self._known.update(keys)
        strands, arc, path = strands[new], arc[new[path]], (new.cumsum() - 1)[path[new[path]]]

        columns = self.program.variables(len(strands))
        length = totals(path, self._network.arc_cost[arc], len(strands))
        self.choices.spend(columns, cost := self._strands.mbps[strands] * length)
        self.cost = np.append(self.cost, cost)
        self.program.add(self.carry_row[strands], columns)

        column, strand = columns[path], strands[path]
        self._column = np.append(self._column, column)
        self._strand = np.append(self._strand, strand)
        self._arc = np.append(self._arc, arc)
        limited = self.capacity_row[arc] >= 0
        self._count_load(column[limited], strand[limited], arc[limited])
        self._count_passes(column, strand, self._network.tail[arc])
        return bool(new.any())

    def limit_overloads(self, solution: Solution) -> bool:
        """Adds (5) and (7), scaled by how open the arc's tail is, where they are broken."""
        capacity = self._network.capacity_mbps
        mbps = solution.values[self._column] * self._strands.mbps[self._strand]
        opened = self.choices.opened[self._network.tail]
        allowed = capacity * solution.values[opened].clip(AJAR)
        broken = exceeds(totals(self._arc, mbps, len(capacity)), allowed) & (self.capacity_row < 0)
        rows = self.program.constrain((opened[broken], -capacity[broken]), upper=0)
        self.capacity_row[broken] = rows
        step = broken[self._arc]
        self._count_load(self._column[step], self._strand[step], self._arc[step])
        return bool(broken.any())

    def plan_of(self, solution: Solution) -> Plan:
        """Of a solution whose homes are whole. Each strand's parts are made to add up exactly."""
        strands = self._strands
        homed = solution.values[self.choices.homed] > 0.5
        part = solution.values[self._column]
        used = (part > NOTHING) & homed[strands.option[self._strand]]
        part, strand, arc = part[used], self._strand[used], self._arc[used]
        last = arc >= self._network.links
        carried = totals(strand[last], part[last], len(strands.mbps))
        mbps = part / carried[strand] * strands.mbps[strand]
        return Plan(self._network, homed, arc, strands.destination[strand], mbps)

    def _count_load(self, column: Indices, strand: Indices, arc: Indices) -> None:
        self.program.add(self.capacity_row[arc], column, self._strands.mbps[strand])

    def _count_passes(self, column: Indices, strand: Indices, site: Indices) -> None:
        sites = self._network.sites
        optional = ~self._network.given[site]
        cell = (self._strands.bundle[strand] * sites + site)[optional]
        row = self.pass_row.reshape(-1)
        missing = np.unique(cell[row[cell] < 0])
        row[missing] = self.program.constrain((self.choices.opened[missing % sites], -1), upper=0)
        self.program.add(row[cell], column[optional])


def prices(solution: Solution, rows: Indices) -> Floats:
    """The duals of upper limits, as positive numbers; zero for a row of -1."""
    return np.append(np.maximum(-solution.duals, 0.0), 0.0)[rows]
