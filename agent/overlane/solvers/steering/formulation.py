"""The linear program that routes the demands once it is known who is awake.

Its columns are the routes' shares, then each lease's capacity above its minimum, then a binary for
each instance that may not fit. Every column is from 0 to `upper`, each demand's shares sum to 1,
and every other row is at most `row_limit`. Only limits that can bind get a row, and each row is
divided by its own size, so no unit of bandwidth reaches a solver.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from overlane.policy.arrays import totals
from overlane.solvers.kind import Floats, Indices, Mask
from overlane.solvers.steering.network import HOST, Network

TYPICAL_COST = 100.0  # what the objective is scaled to, well above the solvers' tolerances
MAX_COST = 1e7 * TYPICAL_COST  # a dearer column would hide the others in its rounding errors
TIE_BREAK = 1e-6 * TYPICAL_COST  # the most that preferring early paths adds, in all
ROUNDING = 1e-9  # of a limit


class Answer(NamedTuple):
    """What a search found, with its cost and bound as the formulation scales them."""

    shares: Floats | None  # of each route
    awake: Mask  # of each optional node
    cost: float
    bound: float  # infinite if there is proved to be no answer


class Formulation:
    """Holds the scaled program that every method searches. `scale` is a typical objective."""

    def __init__(self, network: Network, scale: float | None = None) -> None:
        self.network = network
        self.routes = len(network.rank)
        self.cost = network.route_cost.copy()
        self.upper = network.allowed.astype(float)
        self.row_limit: Floats = np.empty(0)
        # A row or column that is void while some node sleeps names that node, and others -1.
        self.row_node: Indices = np.empty(0, np.intp)
        self.column_node: Indices = np.full(self.routes, -1)
        self.rows: Indices = np.empty(0, np.intp)
        self.columns: Indices = np.empty(0, np.intp)
        self.coefficients: Floats = np.empty(0)
        self.instances: Indices = np.empty(0, np.intp)
        self._find_optional_nodes()
        self.tightest_row: Indices = np.full(len(self.optional), -1)
        self._add_leases()
        self._add_node_limits()
        self._scale_costs(scale)

    def _find_optional_nodes(self) -> None:
        network = self.network
        replicas = network.problem.replicas
        members = np.zeros((len(replicas), len(network.node_cost)))
        for row, group in zip(members, replicas, strict=True):
            row[[network.index_of[name] for name in group.of]] = 1
        lacking = np.array([group.at_least for group in replicas]) - members @ network.stays_awake
        useful = members[lacking > 0].sum(axis=0) > 0
        useful[network.visit_node] = True
        self.optional = np.flatnonzero(useful & ~network.stays_awake)
        self.replica_members = members[lacking > 0][:, self.optional]
        self.replicas_lacking = lacking[lacking > 0]
        self.option_of: Indices = np.full(len(useful), -1)
        self.option_of[self.optional] = np.arange(len(self.optional))
        visited = self.option_of[network.visit_node]
        # Each of these routes needs the optional node beside it awake.
        self.needing, self.needed = network.visit_route[visited >= 0], visited[visited >= 0]

    def _add_leases(self) -> None:
        network = self.network
        route, lease, mbps = network.hop_route, network.hop_lease, network.hop_mbps
        price, least, most = network.lease_price, network.min_mbps, network.max_mbps
        peak = network.peak(route, lease, mbps, len(price))
        # A direction needs no row if the other one is at least as heavy on every path.
        along = totals(lease, mbps[:, 0] > mbps[:, 1], len(price)) > 0
        against = totals(lease, mbps[:, 0] < mbps[:, 1], len(price)) > 0
        binds = np.array([along | ~against, against]).T
        binds &= peak > np.where(price > 0, least, most)[:, None]
        peak_mbps = peak.max(axis=1)
        linear = ~(along & against) & (least == 0) & (peak_mbps <= most)
        hop_cost = price[lease] * mbps.max(axis=1)
        self.cost += totals(route, hop_cost * linear[lease], self.routes)
        self._full_cost = network.route_cost + totals(route, hop_cost, self.routes)
        self.upper[route[(most[lease] == 0) & mbps.any(axis=1)]] = 0
        binds &= (~linear & (most > 0))[:, None]
        if not binds.any():
            return
        size = np.minimum(peak_mbps, most)
        ends = [
            max(self.option_of[network.index_of[name]] for name in each.between)
            for each in network.problem.leases
        ]
        of, node = binds.nonzero()[0], np.array(ends)
        rows = np.full(binds.shape, -1)
        rows[binds] = self._add_rows(least[of] / size[of], node[of])
        hop, direction = (binds[lease] & (mbps > 0)).nonzero()
        self._add(rows[lease[hop], direction], route[hop], mbps[hop, direction] / size[lease[hop]])
        sized = np.flatnonzero(binds.any(axis=1))
        extra = self._add_columns(
            (price * size)[sized], 1 - least[sized] / size[sized], node[sized]
        )
        self._add(rows[binds], extra[sized.searchsorted(of)], np.full(len(of), -1.0))

    def _add_node_limits(self) -> None:
        network = self.network
        route, node, need = network.visit_route, network.visit_node, network.visit_need
        limits, instance_need = network.limits, network.instance_need
        hosting = network.visit_role == HOST
        host, service = node[hosting], network.service_of[route[hosting]]
        too_large = (instance_need[service] > limits[host] * (1 + ROUNDING)).any(axis=1)
        self.upper[route[hosting][too_large]] = 0
        self.upper[route[((limits[node] == 0) & (need > 0)).any(axis=1)]] = 0
        runs = np.zeros((len(limits), len(instance_need)), bool)
        runs[host[~too_large], service[~too_large]] = True
        for_instances = runs @ instance_need
        peak = network.peak(route, node, need, len(limits)) + for_instances
        binds = (peak > limits * (1 + ROUNDING)) & (limits > 0)
        if not binds.any():
            return
        # Only hosting takes CPU and memory, so a host of one service loses nothing by running it.
        alone = runs.sum(axis=1) == 1
        taken = (for_instances * alone[:, None])[binds] / limits[binds]
        rows = np.full(binds.shape, -1)
        rows[binds] = self._add_rows(np.maximum(1 - taken, 0), self.option_of[binds.nonzero()[0]])
        visit, resource = (binds[node] & (need > 0)).nonzero()
        at = (node[visit], resource)
        self._add(rows[at], route[visit], need[visit, resource] / limits[at])
        # The row that each node is likeliest to fill.
        filled = np.divide(peak, limits, out=np.zeros(peak.shape), where=binds)[self.optional]
        self.tightest_row = rows[self.optional, filled.argmax(axis=1)]
        undecided = runs & ~alone[:, None] & (binds @ (instance_need > 0).T)
        if undecided.any():
            self._add_instances(undecided, rows)

    def _add_instances(self, undecided: Mask, rows: Indices) -> None:
        network = self.network
        node, service = undecided.nonzero()
        count = len(node)
        self.instances = self._add_columns(np.zeros(count), np.ones(count), self.option_of[node])
        need = network.instance_need[service]
        which, resource = ((rows[node] >= 0) & (need > 0)).nonzero()
        at = (node[which], resource)
        size = need[which, resource] / network.limits[at]
        self._add(rows[at], self.instances[which], size)
        number = np.full(undecided.shape, -1)
        number[undecided] = np.arange(count)
        instance = number[network.visit_node, network.service_of[network.visit_route]]
        hosted = (instance >= 0) & (network.visit_role == HOST)
        route, instance = network.visit_route[hosted], instance[hosted]
        lanes_need = network.visit_need[hosted]
        pairs, pair_of = np.unique(network.demand_of[route] * count + instance, return_inverse=True)
        links = self._add_rows(np.zeros(len(pairs)), self.option_of[node[pairs % count]])
        self._add(links[pair_of], route, np.ones(len(route)))
        self._add(links, self.instances[pairs % count], np.full(len(pairs), -1.0))
        # An instance that runs in part has only that part of the room for lanes.
        rooms = np.full(need.shape, -1)
        rooms[which, resource] = self._add_rows(np.zeros(len(which)), self.option_of[at[0]])
        self._add(rooms[which, resource], self.instances[which], np.minimum(size - 1, 0))
        visit, resource = ((rooms[instance] >= 0) & (lanes_need > 0)).nonzero()
        sizes = lanes_need[visit, resource] / network.limits[node[instance[visit]], resource]
        self._add(rooms[instance[visit], resource], route[visit], sizes)

    def _scale_costs(self, scale: float | None) -> None:
        network = self.network
        node_cost = network.node_cost[self.optional]
        self.scale = scale or self._typical_objective(node_cost)
        self.unit = self.scale / TYPICAL_COST
        self.node_cost = np.minimum(node_cost / self.unit, MAX_COST)
        self.cost = np.minimum(self.cost / self.unit, MAX_COST)
        self.tie_step = TIE_BREAK / max(self.routes, 1)
        self.cost[: self.routes] += self.tie_step * network.rank

    def _typical_objective(self, node_cost: Floats) -> float:
        """Roughly the least that the choices can cost, or else the least that any one costs."""
        if self.routes:
            barred = np.where(self.upper[: self.routes] > 0, 0, np.inf)
            waking = totals(self.needing, node_cost[self.needed], self.routes)
            first = self.network.first_route
            carrying = np.minimum.reduceat(self._full_cost + barred, first).sum()
            least = carrying + np.minimum.reduceat(waking + self._full_cost + barred, first).max()
            if 0 < least < np.inf:
                return float(least)
        costs = np.concatenate([self.cost, node_cost])
        return float(costs[costs > 0].min()) if costs.any() else 1.0

    def _add_rows(self, limits: Floats, nodes: Indices) -> Indices:
        first = len(self.row_limit)
        self.row_limit = np.concatenate([self.row_limit, limits])
        self.row_node = np.concatenate([self.row_node, nodes])
        return np.arange(first, len(self.row_limit))

    def _add_columns(self, costs: Floats, upper: Floats, nodes: Indices) -> Indices:
        first = len(self.cost)
        self.cost = np.concatenate([self.cost, costs])
        self.upper = np.concatenate([self.upper, upper])
        self.column_node = np.concatenate([self.column_node, nodes])
        return np.arange(first, len(self.cost))

    def _add(self, rows: Indices, columns: Indices, coefficients: ArrayLike) -> None:
        self.rows = np.concatenate([self.rows, rows])
        self.columns = np.concatenate([self.columns, columns])
        self.coefficients = np.concatenate([self.coefficients, coefficients])

    def usage(self, values: Floats) -> Floats:
        """The left side of each row."""
        return totals(self.rows, self.coefficients * values[self.columns], len(self.row_limit))

    def priced_cost(self, prices: Floats) -> Floats:
        """The cost of each column, if it also pays these prices for what it takes of the rows."""
        return self.cost + totals(
            self.columns, self.coefficients * prices[self.rows], len(self.cost)
        )

    def in_money(self, cost: float) -> float:
        """Adds what is paid whatever is chosen, and takes off what breaking ties can have added."""
        network = self.network
        fixed = network.node_cost @ network.stays_awake + network.lease_price @ network.min_mbps
        return float(fixed + max(0.0, cost - TIE_BREAK) * self.unit)

    def no_answer(self, bound: float) -> Answer:
        return Answer(None, np.zeros(len(self.optional), bool), np.inf, bound)
