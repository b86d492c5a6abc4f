"""An ingress's exchange with the owners of leases: prices come in, and demand goes out."""

from contextlib import suppress

from overlane.errors import OverlaneError
from overlane.lanes.lease_price_cache import LeasePriceCache
from overlane.mesh.view import View
from overlane.model.records import LeaseReports
from overlane.runtime.tasks import Tasks
from overlane.transport.rpc import Rpc
from overlane_protocol import calls
from overlane_protocol.calls import LeaseDemand
from overlane_protocol.messages import Member, Record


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
