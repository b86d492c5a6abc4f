"""Pricing the leases that this node owns: it measures their demand and computes shadow prices."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from overlane.model.catalog import Service
from overlane.model.records import LeaseReport, LeaseReports
from overlane.policy.demand import DemandMeter
from overlane.policy.shadow_prices import LaneClass, price_lease
from overlane.runtime.slices import Slicer, in_slices
from overlane.state.catalog_tables import CatalogTables
from overlane_protocol.calls.lanes import LeaseDemand

MEMORY_S = 60.0  # of the demand estimates; a longer one steadies prices, but they lag behind demand
MIN_RATE_PER_S = 1e-4  # a class with no lanes and fewer arrivals than this is dropped


class _ClassDemand:
    """The measured demand of one traffic class: a service that crosses a lease in one direction."""

    def __init__(self, now: float) -> None:
        self.since = now
        self.offered = DemandMeter(MEMORY_S, now)
        self.refused = DemandMeter(MEMORY_S, now)
        self.carried = DemandMeter(MEMORY_S, now)
        self.share = 1.0  # of a lane's charge that falls to this lease

    def is_active(self, now: float) -> bool:
        rates = (meter.rate(now) for meter in (self.offered, self.carried))
        return self.carried.active > 0 or any(rate > MIN_RATE_PER_S for rate in rates)


class LeasePricer:
    """Computes and gossips the shadow prices of the leases that this node owns.

    The end whose name sorts first owns a lease. Ingresses keep the prices in a `LeasePriceCache`.
    """

    def __init__(
        self,
        name: str,
        catalog: CatalogTables,
        publish: Callable[[LeaseReports], None],
        clock: Callable[[], float] = time.monotonic,
        slices: Slicer = in_slices,
    ) -> None:
        self.offers: Counter[tuple[str, str]] = Counter()  # by peer, and "admitted" or "refused"
        self.revenue: defaultdict[str, float] = defaultdict(float)  # by peer
        self._name = name
        self._catalog = catalog
        self._publish = publish
        self._clock = clock
        self._slices = slices
        # By peer, service, and whether the lanes' requests travel away from this node.
        self._classes = defaultdict[tuple[str, str, bool], _ClassDemand](
            lambda: _ClassDemand(clock())
        )
        self._published = LeaseReports()

    def owns(self, peer: str) -> bool:
        return f"{self._name}/{peer}" in self._catalog.leases

    def capacity_mbps(self, peer: str) -> float:
        lease = self._catalog.leases.get(f"{self._name}/{peer}")
        return math.inf if lease is None else lease.limit_mbps

    def count_lane(self, service: str, peer: str, outward: bool, begins: bool) -> None:
        if self.owns(peer):
            meter = self._classes[peer, service, outward].carried
            if begins:
                meter.arrive(self._clock(), admitted=True)
            elif meter.active:
                meter.depart(self._clock())

    def count_demand(self, ingress: str, reports: Iterable[LeaseDemand]) -> None:
        """Ingresses report their arrivals, because those refused on price never get here."""
        now = self._clock()
        for peer, name, outward, admitted, share, count in reports:
            service = self._catalog.services.get(name)
            if service is None or not self.owns(peer) or not (0 <= share <= 1 and 0 < count < 1e6):
                continue
            demand = self._classes[peer, name, outward]
            # A moving average, in which a report of many lanes weighs more.
            demand.share += (share - demand.share) * max(0.5, 1 - 0.9**count)
            for _ in range(count):
                demand.offered.arrive(now, admitted=False)
                if not admitted:
                    demand.refused.arrive(now, admitted=False)
            self.offers[peer, "admitted" if admitted else "refused"] += count
            self.revenue[peer] += admitted * count * share * (service.charge or 0)

    async def update_prices(self) -> None:
        """Prices each lease that has demand, and gossips the reports if any has changed."""
        by_peer = defaultdict[str, list[tuple[Service, bool, _ClassDemand]]](list)
        async for (peer, name, outward), demand in self._slices(list(self._classes.items())):
            service = self._catalog.services.get(name)
            if service and self.owns(peer) and demand.is_active(self._clock()):
                by_peer[peer].append((service, outward, demand))
            else:
                del self._classes[peer, name, outward]
        for peer in [peer for peer in self.revenue if not self.owns(peer)]:
            del self.revenue[peer], self.offers[peer, "admitted"], self.offers[peer, "refused"]
        peers = self._slices(sorted(by_peer))
        reports = LeaseReports(by_peer={p: self._price_lease(p, by_peer[p]) async for p in peers})
        if reports != self._published:
            self._published = reports
            self._publish(reports)

    def _price_lease(
        self, peer: str, classes: list[tuple[Service, bool, _ClassDemand]]
    ) -> LeaseReport:
        """Both directions have the same capacity, so the busier one sets the prices."""
        lanes: dict[bool, list[LaneClass]] = {True: [], False: []}
        offered = refused = revenue = 0.0
        now = self._clock()
        longest_s = max(demand.carried.holding_s(now) for _, _, demand in classes)
        for service, outward, demand in classes:
            rate, lost = _rounded(demand.offered.rate(now)), _rounded(demand.refused.rate(now))
            # Before any lane has ended, the meter can only guess, and it guesses high.
            estimate_s = demand.carried.holding_s(now) or longest_s
            holding_s = _rounded(min(estimate_s, now - demand.since))
            reward = self._catalog.reward(service) * _rounded(demand.share)
            lanes[outward].append(LaneClass(rate, holding_s, service.lane.request_mbps, reward))
            lanes[not outward].append(LaneClass(rate, holding_s, service.lane.reply_mbps, reward))
            offered, refused = offered + rate, refused + lost
            revenue += max(0.0, rate - lost) * (service.charge or 0) * _rounded(demand.share)
        loads = {out: sum(t.rate * t.holding_s * t.mbps for t in lanes[out]) for out in lanes}
        busier = loads[True] >= loads[False]
        pricing = price_lease(self.capacity_mbps(peer), lanes[busier])
        return LeaseReport(
            offered_mbps=loads[busier],
            blocking=min(1.0, refused / offered) if offered else 0,
            revenue_per_hour=revenue * 3600,
            outward=busier,
            circuit_mbps=pricing.circuit_mbps if pricing else 1,
            prices=tuple(pricing.prices.compact()) if pricing else (),
        )


def _rounded(value: float) -> float:
    """To two digits, so that a report changes only when the demand does."""
    return float(f"{value:.2g}")
