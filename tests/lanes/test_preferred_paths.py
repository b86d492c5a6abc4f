"""The host selector's use of preferences, with a replay's nodes as the owners."""

import pytest

from overlane.errors import RefusedError
from overlane.lanes.placement import PlacementRequest
from overlane.lanes.reservations import JoinedRoom, Reservation
from overlane.model.records import InstanceReport
from overlane.policy.routing import Link
from overlane_protocol.calls.rooms import RoomId
from tests.replay.overlays import EDGE, ONE_MBPS, RELAY, virtual

NODES = {"a": EDGE, "r": RELAY, "near": {"labels": {"x": "1"}}, "far": {}}
PREFERRED, NEAR, FAR = ("a", "r", "far"), ("a", "near"), ("a", "far")


def steered(nodes=None, last_link=20, service=None, leases=None, paths=(PREFERRED,)):
    links = {"a": {"near": 10, "far": 30, "r": 20}, "r": {"far": last_link}}
    terms = ONE_MBPS | {"max_rtt_ms": 100} | (service or {})
    overlay = virtual(NODES | (nodes or {}), links, {"s": terms}, leases)
    overlay.preferences["a"].set("s", paths)
    return overlay


def request(overlay, max_rtt_ms=100, **fields):
    return PlacementRequest(overlay._catalog.services["s"], max_rtt_ms, **fields)


async def path_for(overlay, **fields):
    return (await overlay._selectors["a"].select_host(request(overlay, **fields))).path


@pytest.mark.parametrize(
    ("fields", "path"),
    [
        ({}, PREFERRED),
        ({"max_rtt_ms": None}, PREFERRED),
        ({"max_rtt_ms": 41}, PREFERRED),
        ({"max_rtt_ms": 40.5}, NEAR),
        ({"max_loss": 0.005}, NEAR),
        ({"exclude_host": "far"}, NEAR),
        ({"require_host": "near"}, NEAR),
        ({"require_host": "far"}, PREFERRED),
        ({"avoid": frozenset({"r"})}, NEAR),
        ({"avoid": frozenset({frozenset({"r", "far"})})}, NEAR),
        ({"fastest": True}, NEAR),
        ({"room": JoinedRoom(RoomId("s", "client", of_client=True))}, PREFERRED),
        ({"room": JoinedRoom(RoomId("s", "match")), "near": frozenset("a")}, NEAR),
        ({"room": JoinedRoom(RoomId("s", "match")), "room_host": "near"}, NEAR),
        ({"room": JoinedRoom(RoomId("s", "match")), "room_host": "far"}, PREFERRED),
    ],
)
async def test_a_preference_yields_to_the_request(fields, path):
    assert await path_for(steered(last_link=Link(20, loss=0.01)), **fields) == path


@pytest.mark.parametrize(
    "fault",
    [
        {"last_link": Link(20, loss=0.2)},
        {"last_link": Link(20, loss=0.05)},  # the monitor would take the clean direct link
        {"last_link": Link(20, udp_only=True)},
        {"nodes": {"r": EDGE}},
        {"nodes": {"far": RELAY}},
        {"service": {"requires": {"x": "1"}}},
        {"paths": [("a", "near", "far")]},
        {"paths": [("r", "far")]},
        {"paths": [("a", "r", "a", "far")]},
        {"paths": [("a", "gone"), ()]},
    ],
    ids=str,
)
async def test_a_preference_that_cannot_work_is_passed_over(fault):
    assert await path_for(steered(**fault)) == NEAR


async def test_a_link_that_passes_only_udp_serves_a_udp_service():
    overlay = steered(last_link=Link(20, udp_only=True), service={"protocol": "udp"})
    assert await path_for(overlay) == PREFERRED


async def test_the_only_instance_goes_where_it_suits_every_ingress():
    links = {"a": {"near": 10, "far": 30}, "near": {"r": 5}}
    overlay = virtual(NODES | {"r": EDGE}, links, {"s": {"max_instances": 1}})
    overlay.preferences["a"].set("s", [FAR])
    assert await path_for(overlay) == NEAR


@pytest.mark.parametrize("node", ["r", "far"])
async def test_standby_and_new_preferences_count_from_the_next_lane(node):
    overlay = steered()
    overlay.set_standby(node, True)
    assert await path_for(overlay) == NEAR
    overlay.set_standby(node, False)
    assert await path_for(overlay) == PREFERRED
    overlay.preferences["a"].set("s", [FAR])
    assert await path_for(overlay) == FAR


async def test_a_host_that_backs_off_is_passed_over():
    overlay = steered()
    failed = {"s": InstanceReport(status="failed", count=0)}
    overlay.view("a").instances.update("far", failed, in_service=True)
    assert await path_for(overlay) == NEAR


async def test_a_view_that_shows_a_preferred_lease_full_does_not_keep_a_lane_off_it():
    overlay = steered(service={"charge": 1}, leases={"a/far": 1}, paths=[FAR, NEAR])
    overlay.view("a").lease_use_mbps = lambda owner, peer: (1, 1)
    assert [await path_for(overlay, require_profit=True) for _ in range(2)] == [FAR, NEAR]


async def test_another_path_to_the_same_host_is_a_preferred_one():
    overlay, reservation = steered(), Reservation("id")
    await overlay._selectors["a"].reserve_path(reservation, request(overlay), "far")
    assert reservation.path == PREFERRED


@pytest.mark.parametrize(
    ("full", "asked", "cause"),
    [
        ({"leases": {"a/r": 0, "a/near": 0, "a/far": 0}}, [PREFERRED, NEAR, FAR], "lease"),
        ({"nodes": {"a": EDGE | {"capacity": {"in_mbps": 0}}}}, [PREFERRED], "capacity"),
        (
            {"nodes": {name: {"capacity": {"out_mbps": 0}} for name in ("near", "far")}},
            [PREFERRED, NEAR],
            "capacity",
        ),
    ],
    ids=["leases", "ingress", "hosts"],
)
async def test_a_refusal_asks_no_owner_the_same_twice(full, asked, cause):
    overlay, paths = steered(**full), []
    reserve = overlay._reservations.reserve
    overlay._reservations.reserve = lambda *x: paths.append(x[2]) or reserve(*x)
    with pytest.raises(RefusedError) as refusal:
        await path_for(overlay)
    assert paths == asked and refusal.value.causes == {"far": cause, "near": cause}


async def test_a_host_behind_a_full_lease_is_refused_for_that_lease():
    links = {"a": {"near": 10}, "near": {"far": 10}}
    overlay = virtual(NODES, links, {"s": ONE_MBPS}, {"a/near": 0})
    assert (await overlay.open("a", "s")).causes == {"near": "lease", "far": "lease"}
