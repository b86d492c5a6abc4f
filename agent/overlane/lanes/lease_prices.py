"""The price of crossing a lease, at an ingress.

The lease's owner computes its shadow prices (`hosting/lease_pricer.py`) from the demand that
ingresses report, and gossips them. A replay uses the cache too, and fills it without the feed.
"""

import math
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from overlane.errors import OverlaneError
from overlane.mesh.base_view import BaseView
from overlane.mesh.view import View
from overlane.model.catalog import Service
from overlane.model.records import LeaseReport, LeaseReports
from overlane.policy.selection import TOLERANCE
from overlane.policy.shadow_prices import PriceCurve, ShadowPrices, split_reward
from overlane.runtime.tasks import Tasks
from overlane.runtime.topic import Topic
from overlane.state.catalog_tables import CatalogTables
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls.lanes import LeaseDemand
from overlane_protocol.messages import Member, Record

MAX_PATHS = 4096  # whose leases are remembered; when it is full the cache starts again

_UNQUOTED = LeaseReport(), None


class LeasedHop(NamedTuple):
    """One step of a path that goes over a lease."""

    lease: str  # its name in the catalog
    owner: str
    peer: str
    outward: bool  # whether requests cross it away from the owner

    @property
    def link(self) -> frozenset[str]:
        return frozenset((self.owner, self.peer))


class LeasePriceCache:
    """Owns the owners' latest quotes, and the demand that is yet to be reported to them."""

    def __init__(self, view: BaseView, catalog: CatalogTables) -> None:
        self.leases_changed: Topic[()] = Topic()  # one was added or deleted, not only resized
        self._view = view
        self._catalog = catalog
        self._leased = set(catalog.leases)
        self._hops: dict[tuple[str, ...], list[LeasedHop]] = {}
        self._quotes: dict[str, dict[str, tuple[LeaseReport, PriceCurve | None]]] = {}
        self._unreported: Counter[tuple[str, str, str, bool, bool, float]] = Counter()
        catalog.changed.subscribe(self._follow_catalog)

    def leased_hops(self, path: tuple[str, ...]) -> list[LeasedHop]:
        if path not in self._hops:
            if len(self._hops) >= MAX_PATHS:
                self._hops.clear()
            ends = ((a, b, True) if a < b else (b, a, False) for a, b in pairwise(path))
            hops = (LeasedHop(f"{a}/{b}", a, b, outward) for a, b, outward in ends)
            self._hops[path] = [hop for hop in hops if hop.lease in self._leased]
        return self._hops[path]

    def used_mbps(self, owner: str, peer: str) -> tuple[float, float]:
        """Away from the owner, and toward it."""
        return self._view.lease_use_mbps(owner, peer)

    def set_quotes(self, owner: str, reports: LeaseReports) -> None:
        if reports.by_peer:
            self._quotes[owner] = {p: (r, _curve_of(r)) for p, r in reports.by_peer.items()}
        else:
            self._quotes.pop(owner, None)

    def quote(self, owner: str, peer: str) -> tuple[LeaseReport, PriceCurve | None]:
        return self._quotes.get(owner, {}).get(peer, _UNQUOTED)

    def price(self, hop: LeasedHop, service: Service) -> float:
        """The shadow price of one more lane, which is infinite if it does not fit."""
        lease, owner, peer, outward = hop
        lane = service.lane
        out_mbps, in_mbps = lane.request_mbps, lane.reply_mbps
        if not outward:
            out_mbps, in_mbps = in_mbps, out_mbps
        used_out, used_in = self._view.lease_use_mbps(owner, peer)
        limit_mbps = self._catalog.leases[lease].limit_mbps + TOLERANCE
        if (out_mbps and used_out + out_mbps > limit_mbps) or (
            in_mbps and used_in + in_mbps > limit_mbps
        ):
            return math.inf
        report, curve = self.quote(owner, peer)
        if curve is None:
            return 0.0
        return curve.price(used_out, out_mbps) if report.outward else curve.price(used_in, in_mbps)

    def count_demand(self, service: Service, path: tuple[str, ...], *, admitted: bool) -> None:
        if leased_hops := self.leased_hops(path):
            leases = self._catalog.leases
            shares = split_reward(1, [leases[x.lease].cost_per_mbps_hour for x in leased_hops])
            for (_, owner, peer, outward), share in zip(leased_hops, shares, strict=True):
                self._unreported[owner, peer, service.name, outward, admitted, share] += 1

    def take_demand(self) -> dict[str, list[LeaseDemand]]:
        """What has been counted since the last time, by owner."""
        by_owner = defaultdict(list)
        while self._unreported:
            key, lanes = self._unreported.popitem()
            by_owner[key[0]].append(LeaseDemand(*key[1:], lanes))
        return by_owner

    def _follow_catalog(self) -> None:
        if self._catalog.leases.keys() != self._leased:
            self._leased = set(self._catalog.leases)
            self._hops.clear()
            self.leases_changed.publish()


class LeasePriceFeed:
    """Fills a `LeasePriceCache` from gossip, and reports the demand that it has counted."""

    def __init__(self, view: View, prices: LeasePriceCache, rpc: Rpc, tasks: Tasks) -> None:
        self._view = view
        self._prices = prices
        self._rpc = rpc
        self._tasks = tasks
        view.updated.subscribe(self._update_quotes)

    def report_demand(self) -> None:
        for owner, reports in self._prices.take_demand().items():
            self._tasks.spawn(self._notify(owner, tuple(reports)))

    def _update_quotes(self, item: Member | Record) -> None:
        if isinstance(item, Member) and not item.present:
            self._prices.set_quotes(item.name, LeaseReports())
        elif isinstance(item, Member) or item.section == "leases":
            reports = self._view.section(item.name, "leases", LeaseReports)
            self._prices.set_quotes(item.name, reports or LeaseReports())

    async def _notify(self, owner: str, reports: tuple[LeaseDemand, ...]) -> None:
        with suppress(OverlaneError):  # it is an estimate
            await self._rpc.call(owner, calls.REPORT_LEASE_DEMAND, reports)


def _curve_of(report: LeaseReport) -> PriceCurve | None:
    with suppress(ValueError):
        return PriceCurve(report.circuit_mbps, ShadowPrices.from_compact(report.prices))
    return None
