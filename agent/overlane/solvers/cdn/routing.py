"""Which site serves which consumer in each period, once the plan is known."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from overlane.solvers.cdn.network import Network
from overlane.solvers.cdn.problem import Cdn, Flow
from overlane.solvers.cdn.recourse import BATCH_FIGURES
from overlane.solvers.engine.flow import SINK, SOURCE, FlowNetwork, Integers
from overlane.solvers.kind import Floats, Indices, Mask, SolverRun

FAR = 2  # the node through which all far traffic passes
ROUTING_UNITS = 1e15  # in a period's demand, at most: a float still holds their sums exactly
ARC_S = 5e-7  # measured, for each arc of a minimum-cost flow
NODE_ARCS = 10  # a node of it takes as long as this many arcs
CHECK_S = 4e-6  # for each figure of demand: about twice what checking its flows was measured at
GRACE_S = 0.5  # past the time limit, since a plan is no answer until it is routed and checked

Routes = tuple[Indices, Indices, Indices, Floats]  # period, site, consumer, amount


class Router:
    """Routes periods at least cost, and among such routings serves the most from near."""

    def __init__(self, network: Network, plan: Mask) -> None:
        self._network, self._tier = network, network.tier
        self._present = np.append(plan, np.ones(len(network.price), bool))
        self._near = network.near & self._present[:, None]

    def route(self, demand_mbps: Floats, run: SolverRun) -> Iterator[Routes]:
        """For [period, consumer], in Mb/s. Each batch of periods comes in order."""
        periods = np.flatnonzero(demand_mbps.any(axis=1))
        size = max(1, BATCH_FIGURES // max(1, *self._near.shape))
        for start in range(0, len(periods), size):
            batch = periods[start : start + size]
            period, site, consumer, mbps = self._route_batch(demand_mbps[batch], run)
            order = np.lexsort((consumer, site, period))
            yield batch[period[order]], site[order], consumer[order], mbps[order]

    def _route_batch(self, demand_mbps: Floats, run: SolverRun) -> Routes:
        scale, wanted, offered = self._in_units(demand_mbps)
        routes, settled = self._first_fit(wanted, offered, run)
        parts = [tuple(column[settled[routes[0]]] for column in routes)]
        for unsettled in np.flatnonzero(~settled):
            run.raise_if_over()
            sent = self._cheapest_flow(wanted[unsettled], offered[unsettled])
            pairs = sent.nonzero()
            parts.append((np.full(len(pairs[0]), unsettled), *pairs, sent[pairs]))
        period, site, consumer, units = map(np.concatenate, zip(*parts, strict=True))
        return period, site, consumer, units / scale[period]

    def _in_units(self, demand_mbps: Floats) -> tuple[Floats, Floats, Floats]:
        """Each period's units in a Mb/s, and its demands and capacities in whole units."""
        total_mbps = demand_mbps.sum(axis=1, keepdims=True)
        # A power of ten keeps round figures round.
        scale = 10.0 ** np.minimum(300, np.floor(np.log10(ROUTING_UNITS) - np.log10(total_mbps)))
        offered = np.minimum(self._network.capacity_mbps, 2 * total_mbps) * self._present
        return scale[:, 0], np.rint(demand_mbps * scale), np.rint(offered * scale)

    def _first_fit(self, wanted: Floats, offered: Floats, run: SolverRun) -> tuple[Routes, Mask]:
        """Fills the sites from near, in order of price, and says in which periods that is best.

        It is where all is served and no cheaper site has room. That is usual where most pairs are
        near, which is where a minimum-cost flow is slow.
        """
        near = self._near | ~self._near.any(axis=0)  # a consumer near no site may go to any
        waiting = np.argsort(near.sum(axis=0), kind="stable")  # those with the least choice first
        left, load = wanted.copy(), np.zeros(offered.shape)
        parts: list[Routes] = []
        for site in np.lexsort((near.sum(axis=1), self._tier)):
            run.raise_if_over()
            consumers = waiting[near[site, waiting] & self._present[site]]
            asked = left[:, consumers]
            sent = np.minimum(asked, offered[:, site, None] - asked.cumsum(axis=1) + asked).clip(0)
            left[:, consumers], load[:, site] = asked - sent, sent.sum(axis=1)
            period, column = sent.nonzero()
            parts.append(
                (period, np.full(len(period), site), consumers[column], sent[period, column])
            )
            if not (waiting := waiting[left[:, waiting].any(axis=0)]).size:
                break
        dearest = (self._tier * (load > 0)).max(axis=1, keepdims=True)
        passed_over = (self._tier < dearest) & (load < offered)
        period, sites, consumers, units = map(np.concatenate, zip(*parts, strict=True))
        return (period, sites, consumers, units), ~left.any(axis=1) & ~passed_over.any(axis=1)

    def _cheapest_flow(self, wanted: Floats, offered: Floats) -> Floats:
        """[site, consumer], for one period and in its units."""
        flows, costs, site, consumer = self._arcs
        may_be_far = np.rint((1 - self._network.service_level) * wanted.sum())
        capacities = np.concatenate([wanted[consumer], offered, offered, wanted, [may_be_far]])
        flow = flows.cheapest_flow(capacities.astype(np.int64), costs, int(wanted.sum()))
        near, far = np.split(flow, [len(site), len(site) + len(offered)])[:2]
        sent = np.zeros(self._near.shape)
        sent[site, consumer] = near
        return sent + _northwest_corner(far.astype(float), wanted - sent.sum(axis=0))

    @cached_property
    def _arcs(self) -> tuple[FlowNetwork, Integers, Indices, Indices]:
        """The flow network, its costs, and the site and consumer of each near arc."""
        site, consumer = np.nonzero(self._near)
        sites, consumers = self._near.shape
        site_nodes, consumer_nodes = 3 + np.arange(sites), 3 + sites + np.arange(consumers)
        # Only the order of the prices decides the routing, so ranks stand in for them exactly.
        arcs = [
            np.broadcast_arrays(*map(np.atleast_1d, tail_head_cost))
            for tail_head_cost in (
                (site_nodes[site], consumer_nodes[consumer], 0),
                (site_nodes, FAR, 1),
                (SOURCE, site_nodes, 2 * self._tier),
                (consumer_nodes, SINK, 0),
                (FAR, SINK, 0),
            )
        ]
        tails, heads, costs = map(np.concatenate, zip(*arcs, strict=True))
        return FlowNetwork(tails, heads), costs, site, consumer


def routing_time_s(network: Network) -> float:
    """How long it may take to route every period and to check that, at worst."""
    arcs = int(network.near.sum()) + NODE_ARCS * sum(network.near.shape)
    return ARC_S * arcs * len(network.weight) + CHECK_S * network.demand_mbps.size


def routing_run(network: Network, time_limit_s: float) -> SolverRun:
    """The time for routing, which leaves enough for the check. An interrupt does not end it."""
    return SolverRun(time_limit_s + GRACE_S - CHECK_S * network.demand_mbps.size)


def route_plan(
    problem: Cdn, network: Network, plan: Mask, run: SolverRun
) -> tuple[list[Flow], Mask]:
    """The flows, and the plan without the free sites that they never use.

    An idle site that costs something stays, since the router's choice must not change the cost.
    """
    scenarios = np.array([scenario.name for scenario in problem.scenarios], object)
    sites = np.array([site.name for site in problem.sites], object)
    consumers = np.array(problem.consumers, object)
    flows: list[Flow] = []
    used = np.zeros(len(sites), bool)
    routes = Router(network, plan).route(network.period_demand_mbps, run)
    for period, site, consumer, mbps in routes:
        used[site] = True
        scenario, slot = np.divmod(period, network.slots)
        columns = (scenarios[scenario], slot + 1, sites[site], consumers[consumer], mbps)
        flows += map(Flow, *(column.tolist() for column in columns))
    return flows, plan & (used[: network.physical] | (network.install_cost > 0))


def _northwest_corner(supplies: Floats, needs: Floats) -> Floats:
    """The transportation rule: with both laid end to end, each pair gets its overlap."""
    supplied, needed = supplies.cumsum()[:, None], needs.cumsum()
    starts = np.maximum(supplied - supplies[:, None], needed - needs)
    overlap: Floats = np.minimum(supplied, needed) - starts
    return np.maximum(overlap, 0)
