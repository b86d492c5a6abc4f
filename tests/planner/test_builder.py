from itertools import count

import pytest

from overlane.model.base import MAX_LABELS
from overlane.planner.builder import build_plan
from overlane.planner.kinds import cdn
from overlane.planner.launcher import failed_result
from overlane.policy.erlang import erlang_b
from tests.planner.snapshots import actions, demand, lane, lease, node, service, snapshot, solved

EDGE = node(role="edge")


def leased(mbps, erlangs=10, terms=None, step_mbps=1, **fields):
    terms = terms or {"lane": {"reply_mbps": 2}, "max_blocking": 0.01}
    fields |= {"leases": lease("a", "b", mbps, step_mbps=step_mbps)}
    demands = [demand("ab", erlangs)] if erlangs else []
    return snapshot({"a": EDGE, "b": node()}, [service(**terms)], demands=demands, **fields)


def sizes(found):
    return [each["to_mbps"] for each in actions(found, "resize-lease")]


def test_a_lease_takes_the_size_that_erlangs_formula_gives_and_then_stays():
    right = 2 * next(n for n in count() if erlang_b(10, n) <= 0.01)
    assert sizes(leased(6)) == sizes(leased(200)) == sizes(leased(0)) == [right]
    assert sizes(leased(6, step_mbps=25)) == [50]
    assert sizes(leased(right)) == sizes(leased(right + 4)) == sizes(leased(right, 9)) == []


def test_an_idle_lease_shrinks_only_once_there_is_history_and_never_grows():
    assert sizes(leased(50, 0)) == sizes(leased(0, 0, history_s=9999)) == []
    assert sizes(leased(50, 0, history_s=9999)) == [2]  # room for one lane


def test_nothing_is_given_up_while_a_node_is_silent():
    assert sizes(leased(200, complete=False)) == []
    assert sizes(leased(6, complete=False))


def test_a_reward_follows_the_adaptation_model():
    terms = {"lane": {"reply_mbps": 1}, "charge": 1}
    (reset,) = actions(leased(2, terms=terms, rewards={"s": 9}), "set-reward")
    assert (reset["service"], reset["factor"]) == ("s", 1)
    assert actions(leased(2, terms=terms), "set-reward") == []
    (right,) = sizes(leased(2, terms=terms))
    assert actions(leased(right, terms=terms, rewards={"s": 9}), "set-reward") == []


def test_a_kind_that_fails_stops_no_other():
    def solve(problem, limit_s):
        broken = problem["kind"] in ("adaptation", "design")
        return failed_result(problem["kind"], "It broke.") if broken else solved(problem, limit_s)

    plan, problems = build_plan(leased(6, terms={"lane": {"reply_mbps": 1}, "charge": 1}), solve)
    assert [each["action"] for each in plan["actions"]] == ["resize-lease"]
    assert plan["results"]["placement"]["status"] == "optimal"
    assert plan["results"].keys() == problems.keys() and list(plan["skipped"]) == ["cdn"]


def test_an_empty_overlay_has_a_placement_and_says_what_the_rest_lack():
    for nodes in ({"a": node()}, {"a": EDGE}):
        plan, _ = build_plan(snapshot(nodes, []), solved)
        assert (list(plan["results"]), plan["thin"], plan["actions"]) == (["placement"], True, [])
        assert len(plan["skipped"]) == 5


def test_a_server_may_host_more_services_than_a_node_may_have_labels():
    names = [f"s{number}" for number in range(MAX_LABELS + 1)]
    lanes = [lane(1, "a", "b", name=names[-1])]
    found = snapshot({"a": EDGE, "b": node()}, [service(name) for name in names], lanes=lanes)
    placement = build_plan(found, solved)[0]["results"]["placement"]
    assert (placement["status"], placement["instances"]) == ("optimal", {"b": names[-1:]})


def standbys(terms=None, dear=None, erlangs=1, rtt_ms=None, **fields):
    nodes = {"a": EDGE, "b": node(1, capacity={"cpu": 10}), "d": dear or node(9)}
    services = [service(**{"lane": {"cpu": 1}} | (terms or {}))]
    found = snapshot(nodes, services, rtt_ms, demands=[demand("ab", erlangs)], **fields)
    return [each["node"] for each in actions(found, "standby")]


def test_the_dear_node_goes_on_standby():
    assert standbys() == standbys(lanes=[lane(1, "a", "d")]) == ["d"]


@pytest.mark.parametrize(
    "case",
    [
        {"dear": node(0, capacity={"cpu": 0})},
        {"dear": node(9, "draining")},
        {"dear": node(9)._replace(keep_awake=True)},
        {"dear": node(9)._replace(just_woken=True)},
        {"erlangs": 9},
        {"terms": {"min_instances": 2}},
        {"terms": {"run": {"endpoints": {"d": "127.0.0.1:1"}}}},
        {"terms": {"max_rtt_ms": 50}, "rtt_ms": {"ab": 90}, "dear": node(9, role="relay")},
        {"lanes": [lane(1, "a", "d", pinned=True)]},
        {"lanes": [lane(1, "a", "d", max_path_ms=12)], "rtt_ms": {"ab": 15}},
        {"lanes": [lane(1, "d", "b")]},
    ],
    ids=[
        *(
            "free",
            "draining",
            "calls the hook",
            "just woken",
            "needed at peak",
            "min_instances",
            "only endpoint",
        ),
        *("relay for an SLA", "fixed lane", "long last mile", "an ingress"),
    ],
)
def test_a_node_stays_awake(case):
    assert "d" not in standbys(**case)


@pytest.mark.parametrize(
    ("state", "erlangs", "woken"),
    [("standby", 2, []), ("standby", 9, ["d"]), ("standby", 99, ["d"]), ("draining", 9, [])],
)
def test_a_standby_node_is_woken_when_demand_needs_it(state, erlangs, woken):
    nodes = {
        "a": EDGE,
        "b": node(1, capacity={"cpu": 10}),
        "d": node(9, state, capacity={"cpu": 10}),
    }
    found = snapshot(nodes, [service(lane={"cpu": 1})], demands=[demand("ab", erlangs)])
    assert [each["node"] for each in actions(found, "wake")] == woken


def moves(first=None, **fields):
    lanes = [lane(0, "a", "b", **first or {}), *(lane(i, "a", "c") for i in (1, 2, 3))]
    nodes = {"a": EDGE, "b": node(capacity={"cpu": 2}), "c": node()}
    found = snapshot(nodes, [service(lane={"cpu": 1})], lanes=lanes, **fields)
    return [(each["lane"], each["to"]) for each in actions(found, "move-lane")]


def test_a_lane_moves_only_if_it_can_and_the_gain_is_worth_it():
    assert moves() == [("0", "c")]
    assert moves({"pinned": True}) == moves({"max_path_ms": 12}, rtt_ms={"ac": 15}) == []
    assert moves(leases=lease("a", "c", 100)) == []
    assert moves(config={"max_moves": 0}) == moves(config={"min_gain": 0.6}) == []


def test_past_days_are_the_scenarios():
    past = {hour: {("a", "s"): load} for hour, load in ((0, 2), (1, 4), (24, 6))}
    nodes = {"a": EDGE, "b": node(3)}
    problem = cdn.problem(snapshot(nodes, [service(lane={"reply_mbps": 2})], past=past, hour=24))
    assert [day["demand_mbps"]["a"] for day in problem["scenarios"]] == [[12, 8], [4, 8]]
    assert problem["physical"] == [{"name": "b", "cost": 6}]


def test_near_a_nodes_limit_neither_standby_nor_wake_is_proposed():
    def changes(state):
        nodes = {"a": EDGE, "b": node(1, capacity={"cpu": 10}), "d": node(9, state, **small)}
        found = snapshot(nodes, [service(lane={"cpu": 1})], demands=[demand("ab", 4.2)])
        return actions(found, "standby") + actions(found, "wake")

    small = {"capacity": {"cpu": 5}}
    assert changes("awake") == changes("standby") == []


def test_a_cheap_standby_node_is_woken_only_if_the_dear_node_can_then_go():
    def wakes(**fields):
        nodes = {"a": EDGE, "b": node(1, "standby"), "d": node(9)}
        found = snapshot(nodes, [service()], demands=[demand("ad", 1)], **fields)
        return [each["node"] for each in actions(found, "wake")]

    assert wakes() == ["b"]
    assert wakes(lanes=[lane(1, "a", "d", pinned=True, age_s=86_400)]) == []
