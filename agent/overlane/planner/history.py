"""This ingress's demand log: fed by its lanes, kept on disk, and reported to the planner."""

import asyncio
import time
from contextlib import suppress
from itertools import accumulate

import msgpack

from overlane.config import PlanConfig
from overlane.lanes.ingress import Ingress, Refusal
from overlane.lanes.lane import Lane
from overlane.lanes.steering import Preferences
from overlane.planner.demand import DemandKey, Interval
from overlane.planner.demand_log import DemandLog
from overlane.planner.hours import Hour
from overlane.planner.snapshot import OpenLane
from overlane.runtime.slices import in_slices
from overlane.state.catalog import LiveCatalog
from overlane.state.store import Store, StoreError
from overlane.transport.rpc import Rpc
from overlane_protocol import calls

MAX_DELETED = 256  # services whose history is kept, as one may be applied again
MAX_SAVED_ROWS = 30_000  # of the recent intervals, which are packed in one step at each save
NAMESPACE = "demand"


class DemandHistory:
    """Owns the log and its copy on disk, and answers the planner's call for it."""

    def __init__(
        self,
        config: PlanConfig,
        ingress: Ingress,
        preferences: Preferences,
        catalog: LiveCatalog,
        store: Store,
        rpc: Rpc,
    ) -> None:
        self.log = DemandLog(config, catalog.services, time.monotonic())
        self._config = config
        self._ingress = ingress
        self._preferences = preferences
        self._services = catalog.services
        self._store = store
        self._key_of: dict[str, DemandKey] = {}  # by lane
        self._in_room_at: dict[str, float] = {}  # when each service last had a lane in a room
        self._stored: set[str] = set()
        self._updating = asyncio.Lock()  # held while the hours and recent intervals are walked
        ingress.lane_opened.subscribe(self._opened)
        ingress.lane_closed.subscribe(self._closed)
        ingress.lane_refused.subscribe(self._refused)
        rpc.serve(calls.REPORT_DEMAND, lambda planner, _: self.report())

    async def load(self) -> None:
        stored, log = await self._store.documents(NAMESPACE), self.log
        self._stored = stored.keys() - {"recent"}
        for key, (hour_s, value) in stored.items():
            if hour_s != self._config.hour_s:
                continue
            if key != "recent":
                log.hours[int(key)] = Hour.from_plain(value)
                log.names.update(name for name, _ in log.hours[int(key)].counts)
            elif time.time() - value[0] < log.recent_s:
                log.recent = [Interval.from_plain(plain) for plain in value[1]]

    def _opened(self, lane: Lane, opening_s: float) -> None:
        key = self._key_of[lane.id] = lane.service.name, lane.path
        self.log.admitted(key, now := time.monotonic(), opening_s)
        if lane.room and not lane.room.id.of_client:
            self._in_room_at[lane.service.name] = now

    def _closed(self, lane: Lane) -> None:
        if key := self._key_of.pop(lane.id, None):
            self.log.count_open(key, -1, time.monotonic())

    def _refused(self, refusal: Refusal) -> None:
        self.log.refused((refusal.service.name, refusal.path), refusal.cause)

    async def tick(self) -> None:
        async with self._updating:
            await self.log.end_interval(now := time.monotonic(), time.time())
            if len(deleted := self.log.names.difference(self._services)) > MAX_DELETED:
                await self.log.forget(deleted)
        since = now - self.log.recent_s
        self._in_room_at = {name: at for name, at in self._in_room_at.items() if at > since}

    async def save(self) -> None:
        """If the disk refuses, the next call tries again."""
        log = self.log
        if not log.changed:
            return
        async with self._updating:
            hour_s, unsaved, log.changed = self._config.hour_s, log.changed, set()
            rows = accumulate(len(interval.counts) for interval in log.recent)
            newest = [x for x, n in zip(log.recent, rows, strict=True) if n <= MAX_SAVED_ROWS]
            recent = time.time(), [interval.to_plain() async for interval in in_slices(newest)]
            numbers = in_slices(unsaved & log.hours.keys())
            hours = {str(n): log.hours[n].to_plain() async for n in numbers}
        self._stored |= hours.keys()
        try:
            for key, value in {**hours, "recent": recent}.items():
                await self._store.put(NAMESPACE, key, (hour_s, value))
        except StoreError:
            log.changed |= unsaved
        if old := self._stored - set(map(str, log.hours)):
            with suppress(StoreError):
                await self._store.delete(NAMESPACE, *old)
                self._stored -= old

    async def close(self) -> None:
        await self.tick()
        await self.save()

    async def report(self) -> bytes:
        """Packed, as only the planner's child process looks inside; see `snapshot.unpack`."""
        open_lanes = list(self._ingress.lanes.values())
        lanes = [self._describe(lane) async for lane in in_slices(open_lanes)]
        async with self._updating:
            await self.log.end_interval(time.monotonic(), time.time())
            report = await self.log.report()
        steering = {"preferences": self._preferences.paths, "in_rooms": list(self._in_room_at)}
        waiting = dict(self._ingress.waiting)
        packed: bytes = msgpack.packb(report | steering | {"lanes": lanes, "waiting": waiting})
        return packed

    def _describe(self, lane: Lane) -> OpenLane:
        id, key, now = lane.id, (lane.service.name, lane.path), time.monotonic()
        if self._key_of.get(id, key) != key:  # it has moved
            self.log.count_open(self._key_of[id], -1, now)
            self.log.count_open(key, 1, now)
            self._key_of[id] = key
        connected = bool(lane.connections) or lane.has_flows(now)
        age_s = round(now - lane.opened_at)
        return OpenLane(id, *key, lane.max_path_ms, lane.pinned, connected, age_s)
