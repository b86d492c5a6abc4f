"""Which consumers the near sites cannot satisfy: a minimum cut for each price tier."""

import numpy as np

from overlane.solvers.cdn.instance import Flags, Floats, Instance
from overlane.solvers.cdn.product import product
from overlane.solvers.engine.flow import SINK, SOURCE, FlowNetwork

FLOW_UNITS = 1e13  # whole units in a period's demand
BALANCING_ROUNDS = 3
TINY = 1e-30  # of a period's demand


class NearNetwork:
    """Source, sites, their near consumers, sink. A part of a site serves that part of a demand."""

    def __init__(self, instance: Instance, plan: Floats, usable: Flags) -> None:
        """`usable` is [tier, site]."""
        share = np.append(plan, np.ones(len(instance.price)))
        sites, consumers = instance.near.shape
        site, self._consumer = np.nonzero(instance.near & (share > 0)[:, None])
        site_nodes = 2 + np.arange(sites)
        self._consumer_nodes = nodes = 2 + sites + np.arange(consumers)
        self._flows = FlowNetwork(
            np.concatenate([np.full(sites, SOURCE), site_nodes[site], nodes]),
            np.concatenate([site_nodes, nodes[self._consumer], np.full(consumers, SINK)]),
        )
        self._instance, self._near = instance, instance.near.astype(float)
        self._share, self._arc_share = usable * share, share[site]

    def wanting(self, demand_mbps: Floats, enough_mbps: Floats) -> Flags:
        """[tier, consumer]: the sink's side of a minimum cut, in each tier with too little flow."""
        total_mbps = demand_mbps.sum()
        wanted = demand_mbps / total_mbps
        usable_mbps = np.minimum(self._instance.capacity_mbps, self._near @ demand_mbps)
        offered = self._share * (usable_mbps / total_mbps)
        wanting = np.zeros((len(offered), len(wanted)), bool)
        tiers = self._doubtful_tiers(offered, wanted, enough_mbps / total_mbps)
        if len(tiers):
            wanting[tiers] = self._nested_cuts(offered[tiers], wanted)
        return wanting

    def _doubtful_tiers(self, offered: Floats, wanted: Floats, enough: Floats) -> list[int]:
        """Sharing each site out in proportion is a flow too, far quicker, and often enough."""
        tiers = np.arange(len(offered))
        claim = wanted
        for _ in range(BALANCING_ROUNDS):
            granted = offered[tiers] / np.maximum(product(claim, self._near.T), TINY)
            received = claim * product(granted, self._near)
            short = np.minimum(received, wanted).sum(axis=1) < enough[tiers]
            if not (tiers := tiers[short]).size:
                break
            claim = (claim * wanted / np.maximum(received, TINY))[short]
        return list(tiers)

    def _nested_cuts(self, offered: Floats, wanted: Floats) -> Flags:
        """Cuts are nested as the offer grows, so two equal ones settle all between them."""
        fixed = np.append(wanted[self._consumer] * self._arc_share, wanted)
        wanting = np.empty((len(offered), len(wanted)), bool)

        def cut(row: int) -> None:
            units = (np.append(offered[row], fixed) * FLOW_UNITS).astype(np.int64)
            wanting[row] = ~self._flows.source_side(units)[self._consumer_nodes]

        spans = [(0, len(offered) - 1)]
        for end in set(spans[0]):
            cut(end)
        while spans:
            low, high = spans.pop()
            if high - low < 2 or (wanting[low] == wanting[high]).all():
                wanting[low + 1 : high] = wanting[low]
            else:
                cut(middle := (low + high) // 2)
                spans += [(low, middle), (middle, high)]
        return wanting
