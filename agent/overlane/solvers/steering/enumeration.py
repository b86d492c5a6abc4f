"""An exact search for few optional nodes: it bounds every set of awake nodes at once.

For any prices on the limits, each demand's cheapest awake route gives a lower bound on a set's
cost (a Lagrangian relaxation). The set with the lowest bound is routed by a linear program, whose
duals are better prices, and so on until no bound is below the best cost. Few sets are ever routed.
"""

import math
from functools import cache, cached_property

import numpy as np

from overlane.policy.arrays import totals
from overlane.solvers.engine.small_lp import SmallLp
from overlane.solvers.kind import OPTIMAL_GAP, Floats, Mask, SolverRun
from overlane.solvers.steering.formulation import ROUNDING, Answer, Formulation

MAX_CELLS = 400_000  # sets × routes: one round of bounds then takes about a millisecond
MAX_ROUTES = 600  # a linear program of this size takes a few milliseconds
INSTANCE_GAP = OPTIMAL_GAP / 2  # ways to place instances are many, and often cost nearly the same
# Work is the columns of all linear programs solved, at about 2 µs each.
UNTIMED_WORK = 150_000  # done even if time is up, so that the clock does not decide a tiny answer
MAX_WORK = 1_000_000  # beyond this a mixed-integer solver, with its cuts, is quicker


class _UnfinishedError(Exception):
    """The search needs too many linear programs or too much time, or one of them failed."""


def is_small(formulation: Formulation) -> bool:
    routes = formulation.routes
    return routes <= MAX_ROUTES and max(routes, 1) << len(formulation.optional) <= MAX_CELLS


class Enumeration:
    """Holds the sets of awake nodes, a bound for each, and the best answer so far."""

    def __init__(self, formulation: Formulation, run: SolverRun) -> None:
        self._formulation = f = formulation
        self._run = run
        self._work = 0
        self._best = f.no_answer(math.inf)
        self._least_skipped = math.inf
        self._margin = f.tie_step / 4  # a smaller gain is a rounding error
        # A set is a row of booleans. Its last is always true, and is what a node of -1 selects.
        self._sets = _subsets(len(f.optional))
        self._fixed_cost = self._sets[:, :-1] @ f.node_cost
        needs = totals(f.needing, 2.0**f.needed, f.routes).astype(np.int32)
        asleep = ~np.arange(len(self._sets), dtype=np.int32)
        self._usable: Mask = ((asleep[:, None] & needs) == 0) & (f.upper[: f.routes] > 0)
        replicated = (self._sets[:, :-1] @ f.replica_members.T >= f.replicas_lacking).all(axis=1)
        self._bounds = np.where(replicated, 0.0, math.inf)

    def search(self) -> tuple[Answer, bool]:
        """The best answer, and whether the search ended with a proof."""
        self._raise_bounds(np.zeros(len(self._formulation.row_limit)))
        try:
            while self._bounds[chosen := int(self._bounds.argmin())] < self._cutoff:
                self._route(chosen)
                self._bounds[chosen] = math.inf
        except _UnfinishedError:
            bound = min(self._bounds.min(), self._cutoff, self._least_skipped)
            return self._best._replace(bound=bound), False
        return self._best._replace(bound=min(self._cutoff, self._least_skipped)), True

    @property
    def _cutoff(self) -> float:
        return self._best.cost - self._margin

    def _raise_bounds(self, prices: Floats) -> None:
        f = self._formulation
        left = (self._bounds < self._cutoff).nonzero()[0]
        cost = f.priced_cost(prices)
        route_costs = np.where(self._usable[left], cost[: f.routes], math.inf)
        routing = np.minimum.reduceat(route_costs, f.network.first_route, axis=1).sum(axis=1)
        # What a node's limits and other columns are worth counts only while it is awake.
        extras = (np.minimum(cost, 0) * f.upper)[f.routes :]
        nodes = np.concatenate([f.row_node, f.column_node[f.routes :]])
        width = self._sets.shape[1]
        worth = totals(nodes % width, np.concatenate([-prices * f.row_limit, extras]), width)
        bounds = self._fixed_cost[left] + routing + self._sets[left] @ worth
        self._bounds[left] = np.maximum(self._bounds[left], bounds)

    def _route(self, chosen: int) -> None:
        f = self._formulation
        if not self._work and self._cheapest_routes_fit(chosen):
            return
        upper = f.upper * self._sets[chosen, f.column_node]
        upper[: f.routes] = self._usable[chosen]
        branches = [(np.zeros(len(upper)), upper, -math.inf)]
        root = True
        while branches:
            lower, upper, bound = branches.pop()
            if bound >= self._cutoff * (1 - INSTANCE_GAP):
                self._least_skipped = min(self._least_skipped, bound)
                continue
            self._work += len(upper)
            if self._work > (UNTIMED_WORK if self._run.over else MAX_WORK):
                raise _UnfinishedError
            solution = self._program.solve(lower, upper)
            if solution.status == "unknown":
                raise _UnfinishedError
            if not solution.found:
                if root:  # fewer nodes have no more room
                    self._bounds[(np.arange(len(self._sets)) & ~chosen) == 0] = math.inf
                continue
            cost = self._fixed_cost[chosen] + solution.objective
            if cost < self._cutoff:
                if (instance := self._instance_to_decide(solution.values)) is None:
                    self._accept(chosen, solution.values, cost)
                else:
                    started, stopped = lower.copy(), upper.copy()
                    started[instance], stopped[instance] = 1, 0
                    branches += [(lower, stopped, cost), (started, upper, cost)]
            if root:
                self._learn(chosen, solution.duals)
            root = False

    def _learn(self, chosen: int, duals: Floats) -> None:
        f = self._formulation
        prices = np.maximum(-duals[: len(f.row_limit)], 0)
        self._raise_bounds(prices)
        # The program cannot price a sleeping node's room. It is worth the most that a route gains.
        rows = f.tightest_row[~self._sets[chosen, :-1] & (f.tightest_row >= 0)]
        if len(rows):
            cost = f.priced_cost(prices)
            gain = np.zeros(len(cost))
            gain[: f.routes] = duals[len(prices) + f.network.demand_of] - cost[: f.routes]
            worth = np.zeros(len(prices))
            taking = f.coefficients > 0
            gains = (gain * f.upper)[f.columns[taking]] / f.coefficients[taking]
            np.maximum.at(worth, f.rows[taking], gains)
            prices[rows] += worth[rows]
            self._raise_bounds(prices)

    def _cheapest_routes_fit(self, chosen: int) -> bool:
        """If they do, they are the set's best answer, and no linear program is needed."""
        f = self._formulation
        cost = np.where(self._usable[chosen], f.cost[: f.routes], math.inf)
        routes = np.lexsort((cost, f.network.demand_of))[f.network.first_route]
        values = np.zeros(len(f.cost))
        values[routes] = 1
        values[f.instances] = 1
        if (f.usage(values) > f.row_limit + ROUNDING).any():
            return False
        self._accept(chosen, values, self._fixed_cost[chosen] + cost[routes].sum())
        return True

    def _instance_to_decide(self, values: Floats) -> int | None:
        """One that runs in part, at a node that has no room for all such instances in full."""
        f = self._formulation
        if not len(f.instances):
            return None
        whole = values.copy()
        whole[f.instances] = values[f.instances] > ROUNDING
        overfull = f.usage(whole) > f.row_limit + 100 * ROUNDING
        excess = (whole - values)[f.columns] * f.coefficients * overfull[f.rows]
        return int(f.columns[excess.argmax()]) if excess.max() > ROUNDING else None

    def _accept(self, chosen: int, values: Floats, cost: float) -> None:
        self._best = Answer(values[: self._formulation.routes], self._sets[chosen, :-1], cost, 0.0)

    @cached_property
    def _program(self) -> SmallLp:
        f = self._formulation
        limits, whole = len(f.row_limit), np.ones(len(f.network.refusal))
        entries = (
            np.concatenate([f.rows, limits + f.network.demand_of]),
            np.concatenate([f.columns, np.arange(f.routes)]),
            np.concatenate([f.coefficients, np.ones(f.routes)]),
        )
        lower = np.concatenate([np.full(limits, -math.inf), whole])
        return SmallLp(f.cost, lower, np.concatenate([f.row_limit, whole]), entries)


@cache
def _subsets(count: int) -> Mask:
    numbers = np.arange(2**count, 2 ** (count + 1))
    return (numbers[:, None] >> np.arange(count + 1) & 1).astype(bool)
