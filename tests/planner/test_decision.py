"""What the one decision proposes for made-up snapshots."""

import pytest

from overlane.model.records import Usage
from overlane.planner.builder import decide
from tests.planner.snapshots import demand, lane, lease, node, service, snapshot, solved
from tests.policy.reference import circuits_for

EDGE = node(role="edge")
VOICE = {"lane": {"reply_mbps": 1, "cpu": 1}, "max_blocking": 0.02}
NEEDED = circuits_for(20, 0.02)


def two_servers(dear_mbps=40, cheap_mbps=0, *, terms=(), nodes=(), bounds=(), used=0, **fields):
    """Demand of 20 erlangs enters at `a`, and goes to the dear server `d` and not to `c`."""
    leases = lease("a", "d", dear_mbps, cost_per_mbps_hour=2)
    leases |= lease("a", "c", cheap_mbps, **dict(bounds))
    fields = {"demands": [demand("ad", 20)], "leases": leases} | fields
    nodes = {"a": EDGE, "c": node(5), "d": node(20)} | dict(nodes)
    found = snapshot(nodes, [service(**VOICE | dict(terms))], **fields)
    found.nodes["a"] = found.nodes["a"]._replace(usage=Usage(leases={"d": (0, used)}))
    return found


def steps(found):
    """Each action, as its name and what it sets."""

    def describe(action):
        match action["action"]:
            case "resize-lease":
                return "".join(action["between"]), action["to_mbps"]
            case "steer":
                return "steer", ["".join(path) for path in action["paths"]]
        return action["action"], action["node"]

    return list(map(describe, decide(found, solved)[0]["actions"]))


def connections(count, **fields):
    return [lane(i, "a", "d", connected=True, **fields) for i in range(count)]


def test_it_wakes_and_grows_then_steers_then_gives_up_the_rest():
    found = two_servers(nodes={"c": node(5, "standby")})
    made = [("wake", "c"), ("ac", NEEDED), ("steer", ["ac"])]
    assert steps(found) == [*made, ("standby", "d"), ("ad", 0)]
    plan = decide(found, solved)[0]
    assert (plan["today"]["cost_per_hour"], plan["proposed"]["cost_per_hour"]) == (100, 5 + NEEDED)
    assert 0.01 < plan["proposed"]["blocking"] <= 0.02


def test_open_connections_keep_their_server_and_their_bandwidth():
    found = two_servers(lanes=connections(7), used=7)
    assert steps(found) == [("ac", NEEDED), ("steer", ["ac"]), ("ad", 7)]
    assert "as lanes leave: d." in decide(found, solved)[0]["notes"][0]


def test_lanes_are_moved_off_a_server_only_if_the_other_lease_has_room_for_them():
    def sleeps(count):
        lanes = [lane(i, "a", "d") for i in range(count)]
        return ("standby", "d") in steps(two_servers(lanes=lanes, used=count))

    assert sleeps(NEEDED) and not sleeps(NEEDED + 1)


def test_once_it_is_there_it_proposes_nothing():
    there = {"demands": [demand("ac", 20)], "preferences": {("a", "s"): (("a", "c"),)}}
    assert steps(two_servers(0, NEEDED, nodes={"d": node(20, "standby")}, **there)) == []


@pytest.mark.parametrize(
    "limit",
    [{"bounds": {"max_mbps": 12}}, {"nodes": {"c": node(5, capacity={"cpu": 12, "in_mbps": 0})}}],
    ids=["lease", "server"],
)
def test_leases_that_stand_in_for_each_other_add_up_to_one_pool(limit):
    """Apart, 12 Mb/s would carry 6.6 erlangs, and the rest would need 21 more."""
    found = two_servers(**limit, rtt_ms={"cd": 500})
    sizes = dict(steps(found))
    assert (sizes["ac"], sizes["ad"]) == (12, NEEDED - 12)
    assert sorted(sizes["steer"]) == ["ac", "ad"]


def test_a_lease_that_is_to_shrink_is_tried_last_so_that_it_empties():
    steered = {"preferences": {("a", "s"): (("a", "d"), ("a", "c"))}, "rtt_ms": {"cd": 500}}
    found = two_servers(bounds={"max_mbps": 20}, used=18, **steered)
    assert steps(found) == [("ac", 20), ("steer", ["ac", "ad"]), ("ad", 18)]


def test_what_min_mbps_pays_for_anyway_is_used_and_kept():
    leases = lease("a", "d", 40, cost_per_mbps_hour=2, min_mbps=10) | lease("a", "c", 0)
    sizes = dict(steps(two_servers(leases=leases, nodes={"d": node(0), "c": node(0)})))
    assert (sizes["ad"], sizes["ac"]) == (10, NEEDED - 10)


def test_a_lease_beyond_its_bounds_is_brought_within_them():
    assert ("ac", NEEDED) in steps(two_servers(0, NEEDED + 1, bounds={"max_mbps": NEEDED}))
    assert ("ac", 50) in steps(two_servers(0, 31, bounds={"min_mbps": 50}))


def test_a_cheap_server_beyond_the_sla_is_not_used():
    found = two_servers(terms={"max_rtt_ms": 50}, rtt_ms={"ac": 60, "cd": 45})
    assert steps(found) == [("standby", "c"), ("ad", NEEDED)]


def test_a_relay_is_preferred_where_it_goes_round_a_dear_lease():
    nodes = {"a": EDGE, "d": node(), "r": node(3, role="relay")}

    def paths(price):
        leases = lease("a", "d", 40, cost_per_mbps_hour=price)
        fields = {"demands": [demand("ad", 20)], "leases": leases}
        return dict(steps(snapshot(nodes, [service(**VOICE)], **fields)))["steer"]

    assert (paths(1), paths(0.01)) == (["ard"], ["ad"])


@pytest.mark.parametrize(
    ("erlangs", "state", "expected"),
    [
        (5, "awake", [("steer", ["am"]), ("standby", "f")]),
        (50, "standby", [("wake", "f"), ("steer", ["af", "am"])]),
        (19.5, "awake", [("steer", ["af", "am"])]),
        (20.05, "standby", [("steer", ["am"])]),
    ],
    ids=["little", "much", "just under", "just over"],
)
def test_a_fixed_price_server_runs_only_while_paying_by_use_costs_more(erlangs, state, expected):
    nodes = {"a": EDGE, "f": node(10, state), "m": node(per_mbps_hour=0.5)}
    demands = [demand("af" if state == "awake" else "am", erlangs)]
    assert steps(snapshot(nodes, [service(**VOICE)], demands=demands)) == expected


def test_a_saving_that_would_not_pay_for_the_change_is_left():
    def moves(price):
        leases = lease("a", "d", NEEDED) | lease("a", "c", 0, cost_per_mbps_hour=price)
        return "ac" in dict(steps(two_servers(leases=leases, nodes={"d": node(), "c": node()})))

    assert moves(0.9) and not moves(0.998)


def test_where_nothing_costs_anything_osp_is_left_to_choose():
    nodes, fields = {"a": EDGE, "c": node(), "d": node()}, {"demands": [demand("ad", 20)]}
    assert steps(snapshot(nodes, [service(**VOICE)], **fields)) == []
    steered = {"preferences": {("a", "s"): (("a", "c"),)}}
    assert steps(snapshot(nodes, [service(**VOICE)], **fields, **steered)) == [("steer", [])]


@pytest.mark.parametrize(
    "case",
    [
        {"nodes": {"a": node(role="edge", revision=1)}},
        {"in_rooms": {("a", "s")}},
        {"terms": {"max_instances": 1}, "lanes": [lane(0, "a", "d")]},
    ],
    ids=["release 1.0", "rooms", "one instance"],
)
def test_leases_follow_the_lanes_that_cannot_be_steered(case):
    assert steps(two_servers(**case)) == [("standby", "c"), ("ad", NEEDED)]


def test_unsteered_lanes_get_a_second_lease_for_what_their_host_cannot_hold():
    nodes = {"a": node(role="edge", revision=1), "d": node(20, capacity={"cpu": 20})}
    assert steps(two_servers(nodes=nodes, rtt_ms={"cd": 500})) == [("ac", NEEDED - 20), ("ad", 20)]


def test_below_max_instances_lanes_are_steered_to_a_cheaper_host():
    found = two_servers(terms={"max_instances": 2}, lanes=connections(1), used=1)
    assert ("steer", ["ac"]) in steps(found)


def test_a_cheaper_lease_is_left_if_its_step_is_far_too_large():
    leases = lease("a", "d", NEEDED, cost_per_mbps_hour=1.1) | lease("a", "c", 0, step_mbps=100)
    assert steps(two_servers(leases=leases, nodes={"c": node(), "d": node()})) == [
        ("steer", ["ad"])
    ]


@pytest.mark.parametrize(("mbps", "woken"), [(NEEDED, []), (NEEDED - 0.1, [("wake", "r")])])
def test_a_relay_needs_room_for_peaks_too_and_a_part_of_a_lane_is_none(mbps, woken):
    nodes = {"a": EDGE, "d": node(), "q": node(role="relay", capacity={"in_mbps": mbps})}
    nodes["r"] = node(1, "standby", role="relay")
    fields = {"demands": [demand("aqd", 20)], "rtt_ms": {"ad": 200}}
    found = snapshot(nodes, [service(**VOICE, max_rtt_ms=50)], **fields)
    assert [step for step in steps(found) if step[0] == "wake"] == woken


def test_a_server_that_an_old_connection_holds_is_used_rather_than_paid_for_twice():
    leases = lease("a", "d", NEEDED) | lease("a", "c", 0)
    held = two_servers(leases=leases, lanes=connections(1, age_s=86_400), used=1)
    assert steps(held) == [("steer", ["ad"]), ("standby", "c")]


def test_a_service_that_nobody_asks_for_keeps_its_host_and_room_for_one_lane():
    found = two_servers()
    found.services["t"] = service(
        "t", run={"endpoints": {"d": "127.0.0.1:1"}}, lane={"reply_mbps": 3}
    )
    found.leases |= lease("a", "d", 40, cost_per_mbps_hour=9)
    found.graph["c"].pop("d"), found.graph["d"].pop("c")
    assert steps(found) == [("ac", NEEDED), ("steer", ["ac"]), ("ad", 3)]


def test_demand_beyond_all_capacity_gets_all_that_there_is():
    nodes = {
        name: node(9, "standby" if name == "c" else "awake", capacity={"cpu": 5}) for name in "cd"
    }
    plan = decide(two_servers(nodes=nodes, leases={}), solved)[0]
    assert [action["action"] for action in plan["actions"]] == ["wake", "steer"]
    assert plan["proposed"]["blocking"] == pytest.approx(0.54, abs=0.02)


def test_a_service_with_no_limit_is_served_only_while_it_pays():
    def leased(charge):
        terms = {"max_blocking": None, "charge": charge}
        return dict(steps(two_servers(terms=terms))).get("ac", 0)

    assert leased(1e-6) == 0 < leased(0.001) < leased(0.1)


@pytest.mark.parametrize("cpu", [39, 99])
def test_an_idle_service_takes_no_room_from_a_busy_one(cpu):
    found = two_servers(
        nodes={name: node(x, capacity={"cpu": 40}) for name, x in (("c", 5), ("d", 20))}
    )
    found.services["t"] = service("t", instance={"cpu": cpu})
    assert steps(found) == steps(two_servers())


def test_a_service_that_may_lose_every_lane_stops_no_decision():
    assert ("ad", 0) in steps(two_servers(terms={"max_blocking": 1}))


def test_min_instances_is_restored_from_standby():
    found = two_servers(nodes={"d": node(20, "standby")}, terms={"min_instances": 2})
    assert ("wake", "d") in steps(found)


@pytest.mark.parametrize("failed", ["node/c", "lease/a/c"])
def test_what_the_hook_failed_to_get_is_a_last_resort(failed):
    def uses_c(state):
        nodes = {"c": node(5, "standby"), "d": node(20, state)}
        return ("wake", "c") in steps(two_servers(nodes=nodes, failed={failed}))

    assert uses_c("draining") and not uses_c("awake")


def test_connections_whose_link_has_failed_get_a_way_round_to_their_host():
    found = two_servers(nodes={"c": node(5, "standby")}, demands=[], lanes=connections(3), used=3)
    found.leases |= lease("c", "d", 0)
    del found.graph["a"]["d"], found.graph["d"]["a"]
    sizes = dict(steps(found))
    assert (sizes["wake"], sizes["cd"], sizes["ac"]) == ("c", 3, 3 + circuits_for(3, 0.02))


def test_nothing_is_given_up_before_there_has_been_any_demand():
    assert steps(two_servers(demands=[])) == []
    assert ("standby", "d") in steps(two_servers(demands=[], history_s=9999))


@pytest.mark.parametrize("state", ["awake", "standby"])
def test_a_room_on_a_dear_server_neither_wakes_a_cheap_one_nor_puts_it_to_sleep(state):
    room = {"lanes": [lane(0, "a", "d", pinned=True)], "in_rooms": {("a", "s")}, "leases": {}}
    assert steps(two_servers(nodes={"c": node(5, state)}, **room)) == []


def test_a_lane_that_waits_is_demand():
    asleep = {"c": node(5, "standby"), "d": node(20, "draining")}
    found = two_servers(0, nodes=asleep, demands=[], waiting={("a", "s"): 1})
    assert steps(found) == [("wake", "c"), ("ac", circuits_for(1, 0.02))]
