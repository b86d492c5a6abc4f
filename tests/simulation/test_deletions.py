"""Deletions are dropped, and yet nothing deleted returns and no write is lost."""

import pytest

from overlane_protocol import entries
from overlane_protocol.entries import Entries
from overlane_protocol.messages import Entry
from overlane_protocol.serials import is_marker
from tests.simulation import deletions
from tests.simulation.deletions import DAY_MS, Overlay, live


@pytest.fixture(autouse=True)
def few_deletions_are_kept(monkeypatch):
    monkeypatch.setattr(entries, "KEPT_DELETIONS", 5)


def churn(overlay, name, count=20):
    for number in range(count):
        for payload in (b"v", None):
            overlay.write(name, f"churn/{number}", payload)
    overlay.world.run(1)


def payloads(overlay, name):
    return {key: entry.payload for key, entry in live(overlay.disk(name)).items()}


@pytest.mark.parametrize("seed", range(9))
def test_the_invariants_hold(seed):
    deletions.run(seed)


@pytest.mark.parametrize("answer", [False, True])
def test_forgetting_or_refusing_too_much_is_caught(monkeypatch, answer):
    monkeypatch.setattr(Entries, "_is_retired", lambda *_: answer)
    with pytest.raises(AssertionError):
        deletions.run(1)


def test_deleted_names_leave_a_bit_each():
    overlay = Overlay(0, "a")
    churn(overlay, "a", 8192)
    held = overlay.disk("a").values()
    assert sum(not is_marker(entry) for entry in held) == 5
    assert sum(len(entry.payload) for entry in held if is_marker(entry)) == 8192 // 8


@pytest.mark.parametrize("old", ["", "c"])
@pytest.mark.parametrize("clock_error_ms", [-DAY_MS, DAY_MS])
def test_an_absent_node_keeps_its_writes_and_loses_what_was_deleted(clock_error_ms, old):
    overlay = Overlay(1, "abc", old)
    for key in ("deleted", "replaced", "edited"):
        overlay.write("a", key, b"v1")
    overlay.settle()
    overlay.world.cut("c", "ab")
    overlay.world.run(15)
    overlay.machines["c"].clock_error_ms = clock_error_ms
    overlay.write("c", "created", b"v1")
    overlay.write("c", "edited", b"v2")
    overlay.write("a", "deleted", None)
    overlay.write("a", "replaced", b"v2")
    churn(overlay, "a")
    assert "deleted" not in overlay.disk("a").keys() | overlay.disk("b").keys()
    follow, seen = overlay.world.on_change, []
    overlay.world.on_change = lambda machine, item: (follow(machine, item), seen.append(item))
    overlay.settle()
    assert payloads(overlay, "c") == {"created": b"v1", "edited": b"v2", "replaced": b"v2"}
    passing = {(x.key, x.payload) for x in seen if isinstance(x, Entry)}
    assert not passing & {("deleted", b"v1"), ("replaced", None)}  # not even for a moment


def test_a_recent_deletion_beats_an_older_write_that_it_never_saw():
    overlay = Overlay(2, "ab")
    overlay.write("a", "s", b"v1")
    overlay.settle()
    overlay.world.cut("a", "b")
    overlay.write("b", "s", b"v2")
    overlay.world.run(1)
    overlay.write("a", "s", None)
    overlay.settle()
    assert payloads(overlay, "b") == {}


def test_a_name_made_again_beats_what_a_clock_a_day_ahead_once_wrote():
    overlay = Overlay(3, "ab")
    overlay.world.cut("a", "b")
    overlay.world.run(5)
    overlay.machines["a"].clock_error_ms = DAY_MS
    overlay.write("a", "s", b"v1")
    overlay.write("a", "s", None)
    overlay.start("b", overlay.disk("a"))
    overlay.world.run(1)
    churn(overlay, "a")
    overlay.machines["a"].clock_error_ms = 0
    overlay.write("a", "s", b"v2")
    overlay.settle()
    assert payloads(overlay, "b") == {"s": b"v2"}


def test_a_new_node_does_not_take_a_replaced_write_for_a_deleted_one():
    overlay = Overlay(4, "ab")
    first = overlay.write("a", "s", b"v1")
    overlay.write("a", "s", b"v2")
    (marker,) = filter(is_marker, overlay.disk("a").values())
    new = overlay.machines["b"].gossip.replica.entries
    new.receive(marker, now=100)
    assert (new.receive(first, now=101), new.held.get("s")) == (None, None)


@pytest.mark.parametrize("seen", [True, False])
def test_a_write_of_release_1_0_stays_deleted_whether_or_not_its_replacement_saw_it(seen):
    overlay, backup = Overlay(5, "ab"), {"s": Entry("s", 1, "b", b"v1")}
    overlay.start("b", backup)
    if seen:
        overlay.settle()
    overlay.write("a", "s", b"v2")
    overlay.settle()
    overlay.write("a", "s", None)
    overlay.world.run(1)
    churn(overlay, "a")
    overlay.start("b", backup)
    overlay.settle()
    assert payloads(overlay, "b") == {}


def test_a_large_batch_is_spread_over_time_and_arrives_despite_loss():
    overlay = Overlay(6, "abc")
    world, a = overlay.world, overlay.machines["a"]
    world.loss, before = 0.1, world.sent_bytes["a"]
    a.gossip.commit([a.gossip.stamp_entry(f"s/{i}", bytes(200), 0) for i in range(3000)])
    world.flush(a)
    assert world.sent_bytes["a"] - before < 150_000  # a tenth of it
    world.until(world.converged, 10)
    assert (len(overlay.disk("c")), world.deaths) == (3000, [])
