from random import Random

import pytest

from tests.simulation.world import World

DAY_MS = 86_400_000


def payloads(world, key):
    entries = (machine.gossip.replica.catalog.get(key) for machine in world.running())
    return {entry.payload if entry else "absent" for entry in entries}


@pytest.mark.parametrize("seed", range(3))
def test_a_write_reaches_all_despite_loss(seed):
    world = World(seed, duplication=0.1)
    writer = world.form(16)[3]
    world.loss = 0.2
    world.write(writer, "service/voice", b"v1")
    world.until(lambda: payloads(world, "service/voice") == {b"v1"}, 5)


def test_a_large_record_crosses_a_lossy_network_in_small_datagrams():
    world = World(1)
    owner = world.form(4)[0]
    world.loss = 0.2
    payload = Random(0).randbytes(100_000)
    owner.gossip.publish("large", payload)

    def held():
        records = (m.gossip.replica.records["n0"].get("large") for m in world.running())
        return all(record and record.payload == payload for record in records)

    world.until(held, 20)


def test_a_deletion_outlasts_an_absent_member():
    world = World(2)
    writer, _, absent = world.form(3)
    world.write(writer, "service/voice", b"v1")
    world.run(1)
    world.cut({"n2"}, {"n0", "n1"})
    world.write(writer, "service/voice", None)
    world.run(60)
    assert absent.gossip.replica.catalog["service/voice"].payload == b"v1"
    world.cuts.clear()
    world.until(world.converged, 10)
    assert payloads(world, "service/voice") == {None}


@pytest.mark.parametrize("members", [2, 5])
def test_later_writes_beat_those_of_a_clock_a_day_ahead(members):
    world = World(3)
    ahead, sane, *_ = world.form(members)
    ahead.clock_error_ms = DAY_MS
    world.run(3)
    world.write(ahead, "service/voice", b"early")
    world.run(1)
    ahead.clock_error_ms = 0
    world.write(sane, "service/voice", b"late")
    world.run(1)
    assert payloads(world, "service/voice") == {b"late"}


def test_a_wrong_clock_stamps_with_the_clusters_time():
    world = World(4)
    ahead = world.form(5)[0]
    ahead.clock_error_ms = DAY_MS
    world.run(3)
    entry = world.write(ahead, "service/voice", b"v1")
    assert entry.stamp_ms == pytest.approx(world.wall_ms(world["n1"]), abs=1000)
