import pytest
import yaml

from overlane.errors import InputError
from overlane.policy.routing import Link
from overlane.policy.selection import why_not_host
from overlane.replay.file import load

TOKYO = "Asia Pacific (Tokyo) ap-northeast-1"
DEMAND = {"service": "voice", "ingress": "lisbon", "file": "a.csv", "holding_s": 120}
REPLAY = {
    "latency": "rtt.csv",
    "nodes": [
        {"name": "lisbon", "role": "edge"},
        {"name": "paris", "cost": {"per_hour": 5}},
        {"name": TOKYO, "labels": {"region": "asia"}, "capacity": {"cpu": 4}},
    ],
    "services": [{"name": "voice", "instance": {"max_lanes": 9}}],
    "leases": [{"between": ["paris", "lisbon"], "capacity_mbps": 10}],
    "demand": [DEMAND],
}


@pytest.fixture
def doubts():
    return []


@pytest.fixture
def loaded(tmp_path, doubts):
    (tmp_path / "rtt.csv").write_text(f"from,to,rtt_ms\nlisbon,paris,30\nparis,{TOKYO},210\n")
    (tmp_path / "a.csv").write_text("time,n\n2030-01-01 01:00,10\n2030-01-01 02:00,20\n")
    (tmp_path / "b.csv").write_text("time,n,m\n2030-01-01 00:30,1,2\n2030-01-01 01:00,3,4\n")

    def loaded(**changes):
        (path := tmp_path / "replay.yaml").write_text(yaml.safe_dump(REPLAY | changes))
        scenario, doubts[:] = load(path)
        return scenario

    return loaded


def hosts(scenario):
    service = scenario.services["voice"]
    return [name for name, node in scenario.nodes.items() if not why_not_host(service, name, node)]


def test_the_overlay_is_as_written(loaded, doubts):
    scenario = loaded(plan={"hour_s": 60, "hook": {"command": ["false"]}}, warm_up_h=2, seed=7)
    assert scenario.graph == {
        "lisbon": {"paris": Link(30)},
        "paris": {"lisbon": Link(30), TOKYO: Link(210)},
        TOKYO: {"paris": Link(210)},
    }
    assert hosts(scenario) == ["paris", TOKYO]
    assert scenario.nodes["paris"].cost.per_hour == 5
    assert [node.capacity.cpu for node in scenario.nodes.values()] == [None, None, 4]
    assert scenario.leases["lisbon/paris"].capacity_mbps == 10
    assert (scenario.config.apply, scenario.config.hook) == ("auto", None)
    assert (scenario.warm_up_s, scenario.seed, doubts) == (120, 7, [])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"run": {"image": "x", "port": 1, "secrets": {"A": "a"}}}, ["paris", TOKYO]),
        ({"run": {"endpoints": {"paris": "127.0.0.1:1"}}}, ["paris"]),
        ({"requires": {"region": "asia"}}, [TOKYO]),
    ],
)
def test_a_catalogs_service_can_be_pasted(loaded, keys, expected):
    assert hosts(loaded(services=[{"name": "voice", **keys}])) == expected


def test_the_clock_starts_at_the_earliest_row(loaded):
    other = DEMAND | {"file": "b.csv", "column": "m", "scale": 0.5}
    scenario = loaded(demand=[DEMAND, other, DEMAND | {"shift_h": 3}])
    assert [list(trace.times_s) for trace in scenario.traces] == [
        [1800, 5400, 9000],
        [0, 1800, 3600],
        [12_600, 16_200, 19_800],
    ]
    assert [list(trace.arrivals) for trace in scenario.traces] == [[10, 20], [1, 2], [10, 20]]
    assert scenario.start_s == 1_893_457_800  # 2030-01-01 00:30 UTC


def test_one_node_needs_no_latency_and_counts_need_no_file(loaded):
    inline = DEMAND | {"file": None, "arrivals": [3, 4], "step_s": 600}
    scenario = loaded(latency=None, nodes=[{"name": "lisbon"}], leases=[], demand=[inline])
    assert scenario.graph == {"lisbon": {}}
    assert (list(scenario.traces[0].times_s), scenario.start_s) == ([0, 600, 1200], 0)


def test_nodes_at_one_place_are_no_time_apart(loaded):
    scenario = loaded(nodes=[*REPLAY["nodes"], {"name": "spare", "at": "paris"}])
    assert scenario.graph["spare"] == {"lisbon": Link(30), "paris": Link(0), TOKYO: Link(210)}


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"leases": [{"between": ["lisbon", TOKYO]}]}, "their lease carries nothing"),
        ({"demand": [DEMAND, DEMAND | {"shift_h": 50}]}, "starts 2 days after"),
        ({"plan": {"every_s": 9000}}, "ends before any plan"),
        ({"latency": {"lisbon": {"paris": 0.03}, "paris": {TOKYO: 0.2}}}, "looks like seconds"),
    ],
)
def test_doubts_are_reported(loaded, doubts, changes, warning):
    loaded(**changes)
    assert len(doubts) == 1 and warning in doubts[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"warmup_h": 1}, "did you mean 'warm_up_h'"),
        ({"demand": []}, "demand: .*at least 1"),
        ({"demand": [DEMAND | {"service": "voic"}]}, "not in services; did you mean 'voice'"),
        ({"demand": [DEMAND | {"ingress": "Lisbon"}]}, "not in nodes; did you mean 'lisbon'"),
        ({"demand": [DEMAND | {"file": "c.csv"}]}, "c.csv: cannot read it"),
        ({"demand": [DEMAND | {"file": None}]}, "exactly one of file and arrivals"),
        ({"demand": [DEMAND | {"step_s": 5}]}, "step_s: it has no effect with file"),
        ({"demand": [DEMAND | {"scale": 0}]}, "nothing arrives"),
        ({"demand": [DEMAND | {"scale": 1e8}]}, "3,000,000,000 arrivals.*lower `scale`"),
        ({"plan": {"every_s": 1e-6}}, "raise `plan.every_s`"),
        ({"warm_up_h": 2}, "warm_up_h: expected less than the demand's 2 hours"),
        ({"latency": None}, "latency: this key is required"),
        ({"leases": [{"between": ["lisbon", "pari"]}]}, "did you mean 'paris'"),
        ({"leases": REPLAY["leases"] * 2}, "defined 2 times"),
        ({"nodes": [*REPLAY["nodes"], {"name": "rome"}]}, "'rome', which is not in latency"),
        ({"nodes": [{"name": "lisbon", "role": "relay"}, {"name": "paris"}]}, "a relay lets no"),
        ({"services": [{"name": "voice", "requires": {"gpu": "yes"}}]}, "lacks the label gpu"),
    ],
)
def test_errors_name_the_cause(loaded, changes, cause):
    with pytest.raises(InputError, match=cause):
        loaded(**changes)
