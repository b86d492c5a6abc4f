"""Who serves whom in one period, once the plan is known."""

import math

import numpy as np

from overlane.solvers.cdn.instance import Flags, Floats, Instance
from overlane.solvers.cdn.near import FLOW_UNITS
from overlane.solvers.engine.flow import SINK, SOURCE, FlowNetwork

FAR = 2  # the node through which all far traffic passes


class Router:
    """The cheapest routing; of those, the one that serves most from near."""

    def __init__(self, instance: Instance, plan: Flags) -> None:
        self._instance = instance
        self._present = np.append(plan, np.ones(len(instance.price), bool))
        self._site, self._consumer = np.nonzero(instance.near & self._present[:, None])
        sites, consumers = instance.near.shape
        site_nodes, consumer_nodes = 3 + np.arange(sites), 3 + sites + np.arange(consumers)
        # Only the order of the prices decides the routing, so ranks stand in for them exactly.
        arcs = [
            np.broadcast_arrays(*map(np.atleast_1d, tail_head_cost))
            for tail_head_cost in (
                (site_nodes[self._site], consumer_nodes[self._consumer], 0),
                (site_nodes, FAR, 1),
                (SOURCE, site_nodes, 2 * instance.tier),
                (consumer_nodes, SINK, 0),
                (FAR, SINK, 0),
            )
        ]
        tails, heads, self._costs = map(np.concatenate, zip(*arcs, strict=True))
        self._network = FlowNetwork(tails, heads)

    def route(self, demand_mbps: Floats) -> Floats:
        """[site, consumer], in Mb/s."""
        instance, total_mbps = self._instance, demand_mbps.sum()
        sent = np.zeros(instance.near.shape)
        if not total_mbps:
            return sent
        # A power of ten keeps round figures round.
        scale = 10.0 ** min(300, math.floor(math.log10(FLOW_UNITS) - math.log10(total_mbps)))
        wanted = np.rint(demand_mbps * scale)
        offered = np.rint(np.minimum(instance.capacity_mbps, 2 * total_mbps) * scale)
        offered *= self._present
        may_be_far = np.rint((1 - instance.service_level) * wanted.sum())
        capacities = [wanted[self._consumer], offered, offered, wanted, [may_be_far]]
        flow = self._network.cheapest_flow(
            np.concatenate(capacities).astype(np.int64), self._costs, int(wanted.sum())
        )
        near, far = np.split(flow, [len(self._site), len(self._site) + len(offered)])[:2]
        sent[self._site, self._consumer] = near
        return (sent + _share_out(far.astype(float), wanted - sent.sum(axis=0))) / scale


def _share_out(supplies: Floats, needs: Floats) -> Floats:
    """Lays both end to end on a line. Each pair gets its overlap."""
    supplied, needed = supplies.cumsum()[:, None], needs.cumsum()
    overlap: Floats = np.minimum(supplied, needed) - np.maximum(
        supplied - supplies[:, None], needed - needs
    )
    return np.maximum(overlap, 0)
