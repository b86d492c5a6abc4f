import itertools
import time

import pytest

from overlane.errors import NotFoundError
from overlane.lanes.ingress import Refusal
from overlane.model.catalog import Reward
from overlane.policy.erlang import erlang_b
from overlane.replay.clock import run_at_once
from tests.replay.overlays import EDGE, ONE_MBPS, blocking, offer, virtual

NODES, LINKS = {"a": EDGE, "b": {}, "c": {}}, {"a": {"b": 10, "c": 20}}


def instances(overlay):
    return {n: x.count for n in "bc" if (x := overlay.usage(n).instances.get("s"))}


async def test_one_lease_blocks_as_erlang_b_says():
    overlay = virtual(NODES, {"a": {"b": 10}}, {"s": ONE_MBPS}, {"a/b": 10})
    overlay.preferences["a"].set("s", [("a", "b")])
    outcomes = await offer(overlay, [("a", "s")], 7, 20_000)
    assert blocking(outcomes) == pytest.approx(erlang_b(7, 10), rel=0.1)
    refusal = next(each for each in outcomes if isinstance(each, Refusal))
    assert refusal[1:] == ("lease", {"b": "lease", "c": "unreachable"}, ("a", "b"))


async def test_two_preferred_leases_block_as_one_pool_and_the_first_fills_first():
    overlay = virtual(NODES, LINKS, {"s": ONE_MBPS}, {"a/b": 4, "a/c": 6})
    overlay.preferences["a"].set("s", [("a", "c"), ("a", "b")])
    outcomes = await offer(overlay, [("a", "s")], 7, 20_000)
    assert blocking(outcomes) == pytest.approx(erlang_b(7, 10), rel=0.1)
    at_first = sum(not isinstance(x, Refusal) and x.path == ("a", "c") for x in outcomes)
    assert at_first / len(outcomes) == pytest.approx(1 - erlang_b(7, 6), rel=0.03)


@pytest.mark.parametrize("steered", [False, True])
async def test_a_cheap_lane_is_refused_on_price_where_dear_ones_crowd_a_lease(steered):
    """As on live agents, in `tests/cluster/test_leases.py`."""
    charges = {"dear": 100, "cheap": 0.5, "free": None}
    services = {name: ONE_MBPS | {"charge": charge} for name, charge in charges.items()}
    overlay = virtual({"a": EDGE, "b": {}}, {"a": {"b": 1}}, services, {"a/b": 4})
    for name in services if steered else ():
        overlay.preferences["a"].set(name, [("a", "b")])
    outcomes = [await overlay.open("a", "dear") for _ in range(40)]
    assert blocking(outcomes) == 36 / 40
    overlay.advance(1)
    overlay.close(outcomes[0])
    refusal = await overlay.open("a", "cheap")
    assert refusal[1:] == ("unprofitable", {"b": "unprofitable"}, ("a", "b"))
    overlay._catalog.rewards["cheap"] = Reward(factor=1000)  # no replay sets one
    for name in services:
        lane = await overlay.open("a", name)
        assert lane.path == ("a", "b") and not isinstance(lane, Refusal)
        overlay.close(lane)


async def test_lanes_stay_on_a_lease_that_shrinks_and_on_a_node_that_goes_on_standby():
    overlay = virtual(NODES, LINKS, {"s": ONE_MBPS}, {"a/b": 2, "a/c": 0})
    first, second = [await overlay.open("a", "s") for _ in range(2)]
    overlay.resize("a/b", 1)
    overlay.close(second)
    overlay.close(second)
    assert (await overlay.open("a", "s")).cause == "lease"
    overlay.resize("a/b", 5)
    overlay.set_standby("b", True)
    assert (await overlay.open("a", "s")).causes == {"b": "standby", "c": "lease"}
    assert overlay.usage("a").leases == {"b": (0, 1)}
    assert overlay.view("a").instances.reports("s")["b"].lanes == overlay.usage("b").lanes == 1
    overlay.close(first)
    overlay.advance(0.1)
    assert not instances(overlay) and not any(overlay.usage("b").reserved)
    overlay.set_standby("b", False)
    assert (await overlay.open("a", "s")).path == ("a", "b")


async def test_instances_keep_their_limits_take_their_resources_and_stop_when_idle():
    service = {"instance": {"cpu": 1, "max_lanes": 2}, "max_instances": 3, "idle_s": 60}
    overlay = virtual(NODES | {"b": {"capacity": {"cpu": 2}}}, LINKS, {"s": service})
    *lanes, refusal = [await overlay.open("a", "s") for _ in range(7)]
    assert [lane.path[-1] for lane in lanes] == list("bbbbcc")
    assert refusal.causes == {"b": "capacity", "c": "max_instances"}
    assert overlay.usage("b").reserved[0] == 2
    overlay.advance(10)
    for lane in lanes[1:]:
        overlay.close(lane)
    overlay.advance(69)
    assert instances(overlay) == {"b": 2, "c": 1}
    overlay.advance(70)
    assert instances(overlay) == {"b": 1} and overlay.usage("b").reserved[0] == 1


def test_min_instances_run_with_no_lanes_and_leave_a_node_on_standby():
    overlay = virtual(NODES, LINKS, {"s": {"min_instances": 1}})
    overlay.advance(1000)
    (host,) = instances(overlay)
    overlay.set_standby(host, True)
    assert instances(overlay) == {"b" if host == "c" else "c": 1}


def test_a_run_never_waits_and_is_the_same_whatever_the_wall_clock_does(monkeypatch):
    def run():
        services = {"s": ONE_MBPS | {"charge": 9}, "one": ONE_MBPS | {"charge": 1}}
        services["one"]["max_instances"] = 1
        overlay = virtual(NODES, LINKS, services, {"a/b": 3, "a/c": 3})
        return run_at_once(offer(overlay, [("a", "s"), ("a", "one")], 8, 500))

    outcomes = run()
    assert any(isinstance(x, Refusal) and x.cause == "unprofitable" for x in outcomes)
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", itertools.count(step=100).__next__)
        assert run() == outcomes


def test_a_change_to_something_unknown_names_it():
    overlay = virtual(NODES, LINKS, {"s": {}}, {"a/b": 2})
    for change, name in (overlay.resize, "b/a"), (overlay.set_standby, "d"):
        with pytest.raises(NotFoundError, match=f"There is no .* '{name}'"):
            change(name, 1)
