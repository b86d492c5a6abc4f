"""The heuristics meet ties at every step, and break them alike however a problem is written."""

import os
from itertools import combinations
from random import Random

import pytest

from overlane.solvers import generate, solve
from tests.solvers.placement.cases import problem
from tests.solvers.rewriting import in_units, renamed, shuffled

SEEDS = int(os.environ.get("SEEDS", 1))  # more make a longer search for faults
SLAS = {"max_rtt_ms": (100, 150, 200)}
PAPER_SIZES = {
    "figure 6": {"servers": 100, "clusters": 100, "requests": 500, "services": 50},
    "figure 7": {"servers": 15, "requests": 100, "routing": False},
    "figure 8": {"servers": 10, "requests": 50, "priorities": 3},
    "figure 9a": {"servers": 5, "relays": 2, "requests": 20, "services": 5} | SLAS,
    "figure 9b": {"clusters": 15, "relays": 5, "requests": 1000, "services": 20} | SLAS,
    "figure 10": {"clusters": 50, "requests": 2500, "services": 20},
}


def assert_invariant(content, draw):
    units = {"bandwidth": 10 ** draw.uniform(-9, 9), "time": 10 ** draw.uniform(-9, 9)}
    rewritten = in_units(renamed(shuffled(content, draw), draw), **units)
    for method in ("gsp", "osp"):
        first, second = solve(content, method), solve(rewritten, method)
        assert (second.status, len(second.lanes)) == (first.status, len(first.lanes)), method
        assert second.objective == pytest.approx(first.objective, abs=1e-12), method


def full_of_ties(seed):
    """Few distinct amounts, so that little but its structure tells the parts apart."""
    draw = Random(seed)
    pick, count = draw.choice, draw.randint(4, 12)
    latency = {f"p{i}": {} for i in range(count)}
    ring = draw.random() < 0.5
    for i, j in combinations(range(count), 2):
        ms = 10 * min(j - i, count + i - j) ** 2 if ring else pick([10, 10, 20, 50])
        latency[f"p{i}"][f"p{j}"] = latency[f"p{j}"][f"p{i}"] = ms
    places = list(latency)
    machine = {"cpu": 0.3, "in_mbps": 3, "out_mbps": 3}
    servers = {f"h{i}": {"at": places[i % count]} | machine for i in range(pick([3, count, 16]))}
    lane = {"request_mbps": 0.3, "reply_mbps": 0.7}
    services = {
        name: {"lane": lane | {"cpu": pick([0.1, 0.1, 0.2])}, "max_rtt_ms": pick([10, 20, 20])}
        for name in "xyz"
    }
    clients = {}
    for i in range(count * draw.randint(1, 3)):
        wants = ["x", "y"] if ring else draw.sample("xyz", pick([1, 2]))
        now = {wants[0]: pick(list(servers))} if seed % 3 == 0 else {}
        clients[f"c{i}"] = {"at": places[i % count], "wants": wants, "now": now}
    return problem(latency, servers, services, clients, nearest=pick([1, 2, 10]))


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("size", PAPER_SIZES)
def test_at_the_papers_sizes(size, seed):
    assert_invariant(generate("placement", seed, **PAPER_SIZES[size]), Random(seed))


@pytest.mark.parametrize("seed", range(30 * SEEDS))
def test_where_nearly_everything_ties(seed):
    assert_invariant(full_of_ties(seed), Random(seed))


def test_a_result_is_listed_in_the_files_order():
    content = shuffled(generate("placement", 1, servers=4, requests=30), Random(0))
    result = solve(content, "gsp")
    for answers in (result.lanes, result.refused):
        names = [answer.client for answer in answers]
        assert len(names) > 3
        assert names == [c["name"] for c in content["clients"] if c["name"] in names]
    assert list(result.instances) == [server["name"] for server in content["servers"]]
