"""The second stage: a plan's virtual cost and shortfall, with their Benders cuts.

In one period, a set of sites leaves unserved the larger of two amounts: the demand beyond their
capacity, and the service level's share beyond their maximum flow to near consumers. What sites
can serve together is a polymatroid, so it is cheapest to draw on them in order of price. The
recourse (equations 22 to 24) is then a sum over price tiers: each step up in price is paid on
what the cheaper tiers leave. What the last tier leaves is the shortfall of equation 17. Minimum
cuts take the place of the LP's multipliers.
"""

from dataclasses import dataclass

import numpy as np

from overlane.solvers.cdn.cuts import Cuts
from overlane.solvers.cdn.network import Network
from overlane.solvers.engine.flow import SINK, SOURCE, FlowNetwork
from overlane.solvers.kind import Floats, Mask, SolverRun

NEGLIGIBLE = 1e-13  # of a period's demand: a smaller shortfall may be the rounding of its sums
FLOW_UNITS = 1e18  # in a period's demand, since the flow solver takes only 64-bit integers
BALANCING_ROUNDS = 3  # of proportional sharing, before a maximum flow is needed
TINY = 1e-100  # avoids a division by zero
BATCH_FIGURES = 50_000  # in one array: more leave the processor's cache, fewer leave it to Python
BATCH_PRODUCTS = 2e7  # multiplications between two looks at the clock: about 10 ms


@dataclass(frozen=True)
class Evaluation:
    """A plan's cost and cuts, with a row for each period. The cuts are tight at a 0-1 plan."""

    cost: float  # equation 1
    rent: Floats  # the virtual cost, times its probability
    optimality: Cuts  # on the rent (equations 25 and 26)
    feasibility: Cuts  # on the shortfall (equations 20 and 21)
    shortfall_mbps: Floats

    @property
    def virtual_cost(self) -> float:
        return float(self.rent.sum())

    @property
    def feasible(self) -> bool:
        return not self.shortfall_mbps.any()


class NearFlow:
    """Owns the flow network from sites to their near consumers, and finds its minimum cuts.

    A site that is partly installed may serve that share of each consumer's demand.
    """

    def __init__(self, network: Network, plan: Floats, usable: Mask, run: SolverRun) -> None:
        """`usable` is [tier, site]."""
        share = np.append(plan, np.ones(len(network.price)))
        sites, consumers = network.near.shape
        site, self._consumer = np.nonzero(network.near & (share > 0)[:, None])
        site_nodes = 2 + np.arange(sites)
        self._consumer_nodes = nodes = 2 + sites + np.arange(consumers)
        self._flows = FlowNetwork(
            np.concatenate([np.full(sites, SOURCE), site_nodes[site], nodes]),
            np.concatenate([site_nodes, nodes[self._consumer], np.full(consumers, SINK)]),
        )
        self._network, self._near, self._run = network, network.near.astype(float), run
        self._share, self._arc_share = usable * share, share[site]

    def unsatisfied(self, demand_mbps: Floats, enough_mbps: Floats) -> Mask:
        """[period, tier, consumer]: the sink's side of a minimum cut, where too little flows."""
        total_mbps = demand_mbps.sum(axis=1, keepdims=True)
        wanted = demand_mbps / total_mbps
        near_mbps = serial_matmul(demand_mbps, self._near.T, self._run)
        usable_mbps = np.minimum(self._network.capacity_mbps, near_mbps)
        offered = self._share * (usable_mbps / total_mbps)[:, None]
        unsatisfied = np.zeros((*enough_mbps.shape, wanted.shape[1]), bool)
        needed = self._needs_a_cut(offered, wanted, enough_mbps / total_mbps)
        for period in np.flatnonzero(needed.any(axis=1)):
            tiers = needed[period]
            unsatisfied[period, tiers] = self._nested_cuts(offered[period, tiers], wanted[period])
        return unsatisfied

    def _needs_a_cut(self, offered: Floats, wanted: Floats, enough: Floats) -> Mask:
        """Sharing each site out in proportion is a flow too, far quicker, and often enough."""
        needed = enough > 0
        weights = wanted[needed.nonzero()[0]]
        for _ in range(BALANCING_ROUNDS):
            asked = wanted[needed.nonzero()[0]]
            claims = serial_matmul(weights, self._near.T, self._run)
            ratio = offered[needed] / np.maximum(claims, TINY)
            received = weights * serial_matmul(ratio, self._near, self._run)
            short = np.minimum(received, asked).sum(axis=1) < enough[needed]
            needed[needed.nonzero()] = short
            weights = (weights * asked / np.maximum(received, TINY))[short]
        return needed

    def _nested_cuts(self, offered: Floats, wanted: Floats) -> Mask:
        """Cuts are nested as the offer grows, so two equal ones settle all between them."""
        fixed = np.append(wanted[self._consumer] * self._arc_share, wanted)
        unsatisfied = np.empty((len(offered), len(wanted)), bool)

        def cut(row: int) -> None:
            self._run.raise_if_over()
            units = (np.append(offered[row], fixed) * FLOW_UNITS).astype(np.int64)
            unsatisfied[row] = ~self._flows.source_side(units)[self._consumer_nodes]

        spans = [(0, len(offered) - 1)]
        for end in set(spans[0]):
            cut(end)
        while spans:
            low, high = spans.pop()
            if high - low < 2 or (unsatisfied[low] == unsatisfied[high]).all():
                unsatisfied[low + 1 : high] = unsatisfied[low]
            else:
                cut(middle := (low + high) // 2)
                spans += [(low, middle), (middle, high)]
        return unsatisfied


class Recourse:
    """Evaluates plans in every period, for the search and the alternatives."""

    def __init__(self, network: Network) -> None:
        self.network = network = network.merged()
        self._steps = np.diff(np.unique(network.price), prepend=0.0)
        self._usable = network.tier <= np.arange(len(self._steps) + 1)[:, None]  # [tier, site]
        self._near = network.near.T.astype(float)

    def evaluate(self, installed: Floats | Mask, run: SolverRun) -> Evaluation:
        """`installed` says how far each physical site is installed, from 0 to 1."""
        network, plan = self.network, np.asarray(installed, float)
        near_flow = NearFlow(network, plan, self._usable, run)
        demand_mbps, weight = network.period_demand_mbps, network.weight
        totals_mbps = demand_mbps.sum(axis=1)
        optimality, feasibility = (Cuts.zeros(len(weight), len(plan)) for _ in range(2))
        rent, shortfall_mbps = np.zeros((2, len(weight)))
        periods = np.flatnonzero(totals_mbps)
        size = max(1, BATCH_FIGURES // (len(self._usable) * max(1, *network.near.shape)))
        for start in range(0, len(periods), size):
            run.raise_if_over()
            batch = periods[start : start + size]
            unserved = self._unserved_by_tier(demand_mbps[batch], plan, near_flow, run)
            unserved_mbps, rounding_mbps = unserved.at(plan), NEGLIGIBLE * totals_mbps[batch, None]
            short = unserved_mbps > rounding_mbps
            # Another plan's rounding is forgiven too, so no cut may count it against that plan.
            level = unserved.level - rounding_mbps
            paid = weight[batch, None] * self._steps * short[:, :-1]
            rent[batch] = np.einsum("pt,pt->p", paid, unserved_mbps[:, :-1])
            optimality.level[batch] = np.einsum("pt,pt->p", paid, level[:, :-1])
            optimality.slope[batch] = np.einsum("pt,pts->ps", paid, unserved.slope[:, :-1])
            shortfall_mbps[batch] = np.where(short[:, -1], unserved_mbps[:, -1], 0)
            feasibility.level[batch] = short[:, -1] * level[:, -1]
            feasibility.slope[batch] = short[:, -1:] * unserved.slope[:, -1]
        cost = float(network.install_cost @ plan + rent.sum())
        return Evaluation(cost, rent, optimality, feasibility, shortfall_mbps)

    def _unserved_by_tier(
        self, demand_mbps: Floats, plan: Floats, near_flow: NearFlow, run: SolverRun
    ) -> Cuts:
        """[period, tier]: what the sites of each tier and below leave unserved."""
        network, physical = self.network, len(plan)
        total_mbps = demand_mbps.sum(axis=1, keepdims=True)
        offer = self._usable * np.minimum(network.capacity_mbps, total_mbps)[:, None]
        level = total_mbps - offer[..., physical:].sum(axis=2)
        slope = offer[..., :physical]
        if network.service_level:
            beyond_capacity = np.maximum(level - slope @ plan, 0)
            enough_mbps = network.service_level * total_mbps - beyond_capacity
            unsatisfied = near_flow.unsatisfied(demand_mbps, enough_mbps) * demand_mbps[:, None]
            reach, cut = np.zeros(offer.shape), unsatisfied.any(axis=2)
            reach[cut] = np.minimum(offer[cut], serial_matmul(unsatisfied[cut], self._near, run))
            may_be_far = (1 - network.service_level) * total_mbps
            near_level = unsatisfied.sum(axis=2) - may_be_far - reach[..., physical:].sum(axis=2)
            near_slope = reach[..., :physical]
            binds = near_level - near_slope @ plan > level - slope @ plan
            level = np.where(binds, near_level, level)
            slope = np.where(binds[..., None], near_slope, slope)
        # No site can make up for more than is missing. This tightens the relaxation.
        level = np.maximum(level, 0)
        return Cuts(level, np.minimum(slope, level[..., None]))


def serial_matmul(rows: Floats | Mask, matrix: Floats, run: SolverRun) -> Floats:
    """`rows @ matrix`, a row at a time, unless the run ends.

    OpenBLAS spreads even a small product over threads. On a busy machine, waiting for them takes
    ten times as long as the whole evaluation.
    """
    result = np.empty((len(rows), matrix.shape[1]))
    size = max(1, int(BATCH_PRODUCTS / max(1, matrix.size)))
    for start in range(0, len(rows), size):
        run.raise_if_over()
        batch = slice(start, start + size)
        result[batch] = np.matmul(np.asarray(rows[batch], float)[:, None], matrix)[:, 0]
    return result
