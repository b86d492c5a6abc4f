import pytest

from overlane.solvers import solve
from overlane.solvers.runner import load
from overlane.solvers.steering.check import check
from overlane.solvers.steering.problem import Costs, Share, Size
from tests.solvers.steering.cases import WEB, demand, problem

NODES = {"r": {"cost": 1}, "h": {"cost": 2}, "s": {"cost": 9}}
LEASE = {"between": ["r", "h"], "cost_per_mbps": 1, "max_mbps": 30}


def model(nodes=None, **more):
    changed = NODES | {name: NODES.get(name, {}) | keys for name, keys in (nodes or {}).items()}
    services = [WEB | {"instance": {"cpu": 1}}]
    return load(problem(changed, demand("erh"), services=services, leases=[LEASE], **more))[1]


def share(**changes):
    return Share(**{"demand": 0, "service": "web", "path": tuple("erh"), "share": 1} | changes)


@pytest.fixture(scope="module")
def result():
    return solve(model())


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"awake": ["e", "r", "h", "x"]}, "is unknown"),
        ({"awake": ["r", "h"]}, "e may not sleep"),
        ({"awake": ["e", "h"]}, "through r, which sleeps"),
        ({"awake": ["e", "r", "h", "s"]}, "its nodes cost 12, not 3"),
        ({"shares": [share(share=0.5)]}, "sum to 0.5"),
        ({"shares": [share(share=1.5)]}, "sum to 1.5"),
        ({"shares": [share(share=1e-7)]}, "a share of 1e-07"),
        ({"shares": [share(share=0.5)] * 2}, "two shares on one path"),
        ({"shares": [share(demand=1)]}, "no demand 1"),
        ({"shares": [share(service="game")]}, "not for game"),
        ({"shares": [share(path=("e", "h"))]}, "no path e > h"),
        ({"leases": []}, "not those of the problem"),
        ({"leases": [Size(between=("r", "h"), capacity_mbps=19)]}, "carries 20 Mb/s of 19"),
        ({"leases": [Size(between=("r", "h"), capacity_mbps=31)]}, "may not have 31 Mb/s"),
        ({"cost": Costs(nodes=3, leases=19, paths=1, refusals=0)}, "its paths cost 0, not 1"),
        ({"objective": 22}, "its objective is 23"),
        ({"bound": 24}, "above its cost"),
    ],
)
def test_a_wrong_result_is_caught(result, changes, fault):
    assert fault in "; ".join(check(model(), result.model_copy(update=changes)))


@pytest.mark.parametrize(
    ("node", "key", "used"),
    [("h", "cpu", 11), ("h", "out_mbps", 20), ("r", "in_mbps", 25), ("e", "out_mbps", 5)],
)
def test_each_limit_is_checked_at_its_edge(result, node, key, used):
    assert check(model({node: {key: used}}), result) == []
    faults = check(model({node: {key: used - 0.01}}), result)
    assert faults == [f"{node} uses {used} {key} of {used - 0.01:g}"]


def test_too_few_replicas_are_caught(result):
    faults = check(model(replicas=[{"of": ["h", "s"], "at_least": 2}]), result)
    assert faults == ["fewer than 2 of h, s are awake"]
