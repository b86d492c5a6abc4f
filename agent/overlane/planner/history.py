"""The demand that came to this ingress: a week by the hour, and the last hour more finely."""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from itertools import accumulate

import msgpack

from overlane.config import PlanConfig
from overlane.lanes.ingress import Ingress, Refusal
from overlane.lanes.lane import Lane
from overlane.planner.demand import DemandKey, Interval, Totals, downsample, since_last_change
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.store import Store, StoreError
from overlane.transport.rpc import Rpc
from overlane_protocol import calls

HOURS_KEPT = 7 * 24  # so that each day of the week is a scenario
MAX_DELETED = 256  # services whose history is kept, as one may be applied again
MAX_SAVED_ROWS = 30_000  # of the recent intervals, which are packed in one step at each save
NAMESPACE = "demand"


class DemandHistory:
    """Counts this ingress's arrivals, refusals and holding times, for the planner to collect."""

    def __init__(
        self, config: PlanConfig, ingress: Ingress, catalog: LiveCatalog, store: Store, rpc: Rpc
    ) -> None:
        self.hours: dict[int, Interval] = {}  # by hours since 1970; paths are not kept
        self._config = config
        self._lanes = ingress.lanes
        self._services = catalog.services
        self._store = store
        self._recent: list[Interval] = []  # newest first
        self._recent_s = min(config.hour_s, max(60, 12 * config.every_s))  # how far back they go
        self._current, self._began_at = Interval(), time.monotonic()
        self._key_of: dict[str, DemandKey] = {}  # by lane
        self._open: Counter[DemandKey] = Counter()
        self._unsaved: set[int] = set()
        self._stored: set[str] = set()
        self._packed: dict[int, bytes] = {}  # a past hour is packed once, not for each plan
        self._names: set[str] = set()  # of the services that it holds anything about
        self._updating = asyncio.Lock()  # held while the hours and recent intervals are walked
        ingress.lane_opened.subscribe(self._opened)
        ingress.lane_closed.subscribe(self._closed)
        ingress.lane_refused.subscribe(self._refused)
        rpc.serve(calls.REPORT_DEMAND, lambda planner, _: self.report())

    async def load(self) -> None:
        stored = await self._store.documents(NAMESPACE)
        self._stored = stored.keys() - {"recent"}
        for key, (hour_s, value) in stored.items():
            if hour_s != self._config.hour_s:
                continue
            if key != "recent":
                self.hours[int(key)] = Interval.from_plain(value)
                self._names.update(name for name, _ in self.hours[int(key)].counts)
            elif time.time() - value[0] < self._recent_s:
                self._recent = [Interval.from_plain(plain) for plain in value[1]]

    def _opened(self, lane: Lane, opening_s: float) -> None:
        """The lane held its resources while it opened too."""
        key = self._key_of[lane.id] = lane.service.name, lane.path
        self._current.counts_for(key).add(Totals(admitted=1, held_s=opening_s))
        self._count_open(key, 1)

    def _closed(self, lane: Lane) -> None:
        if key := self._key_of.pop(lane.id, None):
            self._count_open(key, -1)

    def _refused(self, refusal: Refusal) -> None:
        self._current.counts_for((refusal.service.name, refusal.path)).refused[refusal.cause] += 1

    async def tick(self) -> None:
        async with self._updating:
            await self._end_interval()
            if len(deleted := self._names.difference(self._services)) > MAX_DELETED:
                await self._forget(deleted)

    async def _forget(self, names: set[str]) -> None:
        self._names -= names
        async for number, interval in in_slices(
            [*self.hours.items(), *((None, x) for x in self._recent)]
        ):
            kept = {key: count for key, count in interval.counts.items() if key[0] not in names}
            if number is not None and len(kept) < len(interval.counts):
                self._unsaved.add(number)
                self._packed.pop(number, None)
            interval.counts = kept

    async def _end_interval(self) -> None:
        """Adds the current interval to its hour and to the recent ones."""
        now, interval = time.monotonic(), self._current
        interval.seconds = now - self._began_at
        self._current, self._began_at, self._open = Interval(), now, +self._open
        async for key, lanes in in_slices(list(self._open.items())):
            interval.counts_for(key).held_s += lanes * interval.seconds
        number = int(time.time() // self._config.hour_s)
        hour = self.hours.setdefault(number, Interval())
        hour.seconds += interval.seconds
        async for (name, _), count in in_slices(interval.counts.items()):
            self._names.add(name)
            if service := self._services.get(name):
                count.megabits = count.held_s * service.relay_need.in_mbps
            hour.counts_for((name, ())).add(count)
        if interval.counts or hour.seconds == interval.seconds:
            self._unsaved.add(number)
        self._packed.pop(number, None)
        if hour.seconds == interval.seconds:
            self._unsaved.add(number - 1)  # with its full length
            for old in [n for n in self.hours if not number - HOURS_KEPT < n <= number + 1]:
                del self.hours[old]
                self._packed.pop(old, None)
        self._recent = await downsample([interval, *self._recent], self._recent_s)

    async def save(self) -> None:
        """If the disk refuses, the next call tries again."""
        if not self._unsaved:
            return
        async with self._updating:
            hour_s, unsaved, self._unsaved = self._config.hour_s, self._unsaved, set()
            rows = accumulate(len(interval.counts) for interval in self._recent)
            newest = [x for x, n in zip(self._recent, rows, strict=True) if n <= MAX_SAVED_ROWS]
            recent = time.time(), [interval.to_plain() async for interval in in_slices(newest)]
            numbers = in_slices(unsaved & self.hours.keys())
            hours = {str(n): self.hours[n].to_plain() async for n in numbers}
        self._stored |= hours.keys()
        try:
            for key, value in {**hours, "recent": recent}.items():
                await self._store.put(NAMESPACE, key, (hour_s, value))
        except StoreError:
            self._unsaved |= unsaved
        if old := self._stored - set(map(str, self.hours)):
            with suppress(StoreError):
                await self._store.delete(NAMESPACE, *old)
                self._stored -= old

    async def close(self) -> None:
        await self.tick()
        await self.save()

    async def report(self) -> bytes:
        """Packed, as only the planner's child process looks inside; see `snapshot.unpack`."""
        lanes = []
        async for lane in in_slices(list(self._lanes.values())):
            id, name, path = lane.id, lane.service.name, lane.path
            if self._key_of.get(id, (name, path)) != (name, path):  # it has moved
                self._count_open(self._key_of[id], -1)
                self._key_of[id] = name, path
                self._count_open((name, path), 1)
            lanes.append((id, name, path, lane.max_path_ms, lane.pinned, bool(lane.connections)))
        async with self._updating:
            await self._end_interval()
            async for number in in_slices(self.hours.keys() - self._packed.keys()):
                self._packed[number] = msgpack.packb(self.hours[number].to_plain())
            steady = await since_last_change(self._recent, 2 * self._config.every_s)
        report = {
            "lanes": lanes,
            "steady": [interval.to_plain() async for interval in in_slices(steady)],
            "hour_s": self._config.hour_s,
            "hours": list(self._packed.items()),
        }
        packed: bytes = msgpack.packb(report)
        return packed

    def _count_open(self, key: DemandKey, change: int) -> None:
        """`tick` counts lanes open at an interval's end as open throughout; this corrects it."""
        self._open[key] += change
        self._current.counts_for(key).held_s -= change * (time.monotonic() - self._began_at)
