from collections import Counter
from contextlib import closing
from random import Random
from types import SimpleNamespace

import pytest

from overlane.lanes.ingress import Refusal
from overlane.model.catalog import STANDBY
from overlane.planner import demand_log
from overlane.planner.demand import Interval, Totals, downsample, since_last_change
from overlane.planner.history import NAMESPACE
from overlane.planner.hours import SLOTS, Hour
from overlane.planner.quorum import Quorum
from overlane.planner.snapshot import demands_of
from overlane.state.store import Store
from overlane_protocol import codec
from overlane_protocol.messages import Status
from tests.planner.snapshots import history_of, service

KEY = "s", ("a", "b")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=7200.0)
    clock.time = clock.monotonic = lambda: clock.now
    for name in ("history", "quorum"):
        monkeypatch.setattr(f"overlane.planner.{name}.time", clock)
    return clock


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path)) as store:
        yield store


async def rate_after(*phases):
    random, intervals = Random(1), []
    for seconds, rate in phases:
        for _ in range(seconds):
            count = Totals(sum(random.random() < rate / 100 for _ in range(100)))
            intervals = await downsample([Interval(1, {KEY: count}), *intervals], 3600)
    assert len(intervals) < 60
    (interval,) = await since_last_change(intervals, min_pause_s=60)
    return interval.counts[KEY].arrivals / interval.seconds, interval.seconds


async def test_steady_demand_is_measured_for_long_and_a_change_is_followed():
    assert (await rate_after((900, 5))) == (pytest.approx(5, rel=0.05), 900)
    assert (await rate_after((900, 5), (5, 20)))[0] == pytest.approx(20, rel=0.25)
    assert (await rate_after((900, 20), (20, 5)))[0] == pytest.approx(5, rel=0.25)
    assert (await rate_after((900, 0), (10, 5)))[0] == pytest.approx(5, rel=0.3)


async def test_a_pause_is_not_a_fall_until_it_lasts():
    assert (await rate_after((100, 5), (4, 0)))[0] > 4
    assert (await rate_after((100, 5), (90, 0)))[0] == 0


async def test_history_measures_offered_load_and_survives_a_restart(clock, store):
    video = service(lane={"reply_mbps": 2})
    first, ingress = history_of({"s": video}, store)
    for _ in range(10):  # each 4 s: a lane of 3 s, and one refused
        lane = SimpleNamespace(id="1", service=video, path=KEY[1], room=None)
        clock.now += 1
        ingress.lane_opened.publish(lane, 0)
        ingress.lane_refused.publish(Refusal(video, "lease", {}, KEY[1]))
        clock.now += 1
        await first.tick()
        clock.now += 2
        ingress.lane_closed.publish(lane)
    await first.close()
    second, _ = history_of({"s": video}, store)
    await second.load()
    totals, rest = {("s", ()): Totals(10, Counter(lease=10), 30, 60)}, [0] * (SLOTS - 1)
    assert second.log.hours == {2: Hour(40, totals, [40, *rest], {"s": [20, *rest]})}
    (plain,) = codec.unpack(await second.report())["steady"]
    (demand,) = demands_of("a", Interval.from_plain(plain))
    assert (demand.rate_per_s, demand.refused, demand.erlangs) == (0.5, 10, 1.5)


async def test_arrivals_are_shared_among_the_slots_that_their_interval_spans(clock, store):
    history, ingress = history_of({}, store)
    for seconds, arrivals in ((150, 3), (600, 8), (2850, 0), (300, 5)):
        for _ in range(arrivals):
            ingress.lane_refused.publish(Refusal(service(), "sla", {}, ()))
        clock.now += seconds
        await history.tick()
    first, second = history.log.hours.values()
    assert first.arrivals["s"][:4] == [5, 4, 2, 0] and first.slot_s == pytest.approx([300] * SLOTS)
    assert (second.arrivals["s"][:2], second.slot_s[:2]) == ([5, 0], [300, 0])


def test_an_hour_of_release_1_0_is_spread_evenly_and_that_release_can_read_ours():
    old = Interval(3600, {("s", ()): Totals(20, Counter(lease=4), 30)})
    hour = Hour.from_plain(old.to_plain())
    assert (hour.slot_s, hour.arrivals) == ([300] * SLOTS, {"s": [2] * SLOTS})
    assert hour.to_plain()[:2] == old.to_plain() and Hour.from_plain(hour.to_plain()) == hour


async def test_history_is_bounded_on_disk(clock, store, monkeypatch):
    monkeypatch.setattr(demand_log, "HOURS_KEPT", 7)
    history, ingress = history_of({}, store)
    for _ in range(12):
        clock.now += 3600
        ingress.lane_refused.publish(Refusal(service(), "sla", {}, ()))
        await history.close()
    assert (await store.documents(NAMESPACE)).keys() == {"recent", *map(str, range(7, 14))}


async def test_deleted_services_leave_the_history_once_they_are_many(clock, store):
    services = {"kept": service("kept")}
    history, ingress = history_of(services, store)

    async def use(names):
        for name in names:
            ingress.lane_refused.publish(Refusal(service(name), "sla", {}, ()))
        clock.now += 3600
        await history.close()
        again, _ = history_of(services, store)
        await again.load()
        steady = codec.unpack(await history.report())["steady"]
        intervals = [*again.log.hours.values(), *map(Interval.from_plain, steady)]
        return {name for interval in intervals for name, _ in interval.counts}

    assert await use(["kept", "deleted"]) == {"kept", "deleted"}
    assert await use(f"s{i}" for i in range(2000)) == {"kept"}


async def test_a_restart_does_not_forget_the_missing_but_time_does(clock, store):
    def view(**statuses):
        nodes = {
            name: SimpleNamespace(member=SimpleNamespace(status=s, present=s is Status.ALIVE))
            for name, s in statuses.items()
        }
        here = [name for name in nodes if nodes[name].member.present]
        present = {"present": lambda: here, "is_present": here.__contains__}
        return SimpleNamespace(nodes=nodes, out_of_service={}, **present)

    await Quorum(view(a=Status.ALIVE, b=Status.ALIVE, c=Status.ALIVE), store, 60).update()
    alone = Quorum(seen := view(a=Status.ALIVE, c=Status.LEFT), store, 60)
    await alone.load()
    await alone.update()
    assert alone.missing() == {"b"} and not alone.is_majority()
    assert not alone.is_majority(to_add=True)
    seen.out_of_service["stopped"] = STANDBY
    assert alone.is_majority(to_add=True) and not alone.is_majority()
    clock.now += 61
    await alone.update()
    assert alone.is_majority()
