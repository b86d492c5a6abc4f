"""Gossips what this node has granted and what it measures."""

import asyncio
import math
from collections.abc import Callable

from overlane.hosting.instances import Instances
from overlane.hosting.lease_pricer import LeasePricer
from overlane.hosting.ledger import Ledger
from overlane.hosting.load_monitor import LoadMonitor
from overlane.hosting.rooms.hosted import HostedRooms
from overlane.model.records import Usage
from overlane.state.catalog import LiveCatalog

MIN_REPORTED_CHANGE = 0.15  # of CPU or memory share; a lower one would gossip noise to every node


class UsageReporter:
    """Publishes this node's `Usage` record when its ledger, instances or load change."""

    def __init__(
        self,
        ledger: Ledger,
        instances: Instances,
        rooms: HostedRooms,
        load: LoadMonitor,
        leases: LeasePricer,
        catalog: LiveCatalog,
        publish: Callable[[Usage], None],
        members: Callable[[], int],
    ) -> None:
        self._ledger = ledger
        self._instances = instances
        self._rooms = rooms
        self._load = load
        self._publish = publish
        self._members = members
        self._leases = leases
        self._published: Usage | None = None
        self._published_at = -math.inf
        self._due: asyncio.TimerHandle | None = None
        for topic in (ledger.changed, instances.changed, catalog.changed):
            topic.subscribe(self._schedule)
        rooms.closed.subscribe(lambda *_: self._schedule())
        self._schedule()

    def _schedule(self) -> None:
        """Publishes at once after a quiet period, and less often the larger the overlay is."""
        if self._due is None:
            spacing_s = max(0.05, 0.01 * self._members())
            loop = asyncio.get_running_loop()
            self._due = loop.call_at(max(self._published_at + spacing_s, loop.time()), self._send)

    async def sample(self) -> None:
        await self._load.sample(has_instances=bool(self._instances.running))
        now, published = self._load.latest, self._published or Usage()
        change = max(
            abs(now.cpu_share - published.cpu_share), abs(now.memory_share - published.memory_share)
        )
        if change > MIN_REPORTED_CHANGE or self._load.exhausted() != published.exhausted:
            self._schedule()

    def _send(self) -> None:
        self._due = None
        usage = Usage(
            reserved=self._ledger.reserved,
            lanes=self._ledger.lanes,
            rooms=len(self._rooms.by_id),
            cpu_share=round(self._load.latest.cpu_share, 2),
            memory_share=round(self._load.latest.memory_share, 2),
            exhausted=self._load.exhausted(),
            leases=self._ledger.use_of_leases(self._leases.owns),
            instances=self._instances.reports(),
        )
        if usage != self._published:
            self._published, self._published_at = usage, asyncio.get_running_loop().time()
            self._publish(usage)
