"""The relaxation in which users split among sites, and its rounding to whole users."""

import math
import random
from collections import Counter

import numpy as np
import pytest

from overlane.solvers import runner, solve
from overlane.solvers.design.auto import _Stages
from overlane.solvers.design.network import Network
from overlane.solvers.design.paths import option_costs
from overlane.solvers.design.rounding import round_homes
from overlane.solvers.design.split_relaxation import solve_split
from overlane.solvers.kind import SolverRun
from tests.solvers.design.cases import tight


def facilities(sites, users, **more):
    """Sites are {name: (install cost, access limit)}, and users (Mb/s, access, price)."""
    return {
        "kind": "design",
        "sites": [{"name": n, "install_cost": c, "access_mbps": m} for n, (c, m) in sites.items()],
        "users": [
            {"name": f"u{i}", "demand_mbps": {"d": mbps}, "access": access, "price": price}
            for i, (mbps, access, price) in enumerate(users)
        ],
        "destinations": [{"name": "d", "egress": {name: {} for name in sites}}],
    } | more


def regions(seed, sites, count, users, limit_mbps, **more):
    """Users of several sizes in `count` regions. Those of one region have the same sites."""
    draw = random.Random(seed)
    offers = {f"s{j}": (draw.uniform(10, 30), limit_mbps) for j in range(sites)}
    near = [draw.sample(sorted(offers), min(sites - 1, 8)) for _ in range(count)]
    access = [{name: draw.choice([0, 0, 0.1]) for name in names} for names in near]
    people = [(draw.uniform(1, 4), draw.choice(access), draw.choice([2, 6])) for _ in range(users)]
    return facilities(offers, people, **more)


def relaxed(content):
    network = Network(runner.load(content)[1])
    costs = option_costs(network, network.all_sites)
    return network, costs, *solve_split(network, costs, SolverRun(60))


def test_the_bound_never_passes_the_optimum_and_often_meets_it():
    variants = [{}, {"goal": "max-profit"}, {"homes": 2}, {"goal": "max-profit", "budget": 35}]
    problems = [regions(seed, 5, 2, 6, 9, **variants[seed % 4]) for seed in range(24)]
    seen = Counter()
    for content in problems + [tight(seed) for seed in range(24)]:
        network, _, bound, _ = relaxed(content)
        if (exact := solve(content, "milp")).status == "optimal":
            net_cost = -exact.objective if network.for_profit else exact.objective
            assert bound <= net_cost + 1e-6
            seen[bound > net_cost - 1e-3] += 1
    assert seen[True] >= 8 and seen[False] >= 8


def test_the_bound_buys_whole_sites():
    sites = {f"s{j}": (1, 10) for j in range(40)}
    network, _, bound, split = relaxed(facilities(sites, [(1, dict.fromkeys(sites, 0), 0)] * 171))
    assert (bound, split.opened.sum()) == (pytest.approx(18), 18)
    assert split.mbps.shape == (1, network.sites)


def test_too_little_access_is_proved_infeasible():
    content = facilities({"a": (1, 2), "b": (1, 2)}, [(1, {"a": 0, "b": 0}, 0)] * 5)
    assert relaxed(content)[2:] == (math.inf, None)


@pytest.mark.parametrize(
    ("sizes", "loads"), [((5, 4, 4, 3, 2, 2), [10, 10]), ((7, 7, 6), None)], ids=["fit", "cannot"]
)
def test_rounding_fills_sites_exactly_or_gives_up(sizes, loads):
    users = [(mbps, {"a": 0, "b": 0}, 0) for mbps in sizes]
    network, costs, _, split = relaxed(facilities({"a": (1, 10), "b": (1, 10)}, users))
    homed = round_homes(network, costs, split, SolverRun(60))
    if loads is None:
        assert homed is None
    else:
        assert np.bincount(network.option_site, network.option_mbps * homed).tolist() == loads


@pytest.mark.parametrize("goal", ["min-cost", "max-profit"])
def test_the_stage_alone_ends_near_its_bound_on_many_users(goal):
    kind, problem = runner.load(regions(1, 24, 10, 160, 50, goal=goal))
    stages = _Stages(Network(problem), SolverRun(60))
    greedy = stages.incumbent.net_cost
    stages._split_users()
    result = stages.incumbent.result()
    assert kind.check(problem, result) == []
    assert result.bound == pytest.approx(result.objective, rel=0.02)
    assert stages.incumbent.net_cost < greedy


def test_a_margin_finds_the_design_that_whole_users_need_and_leaves_the_bound():
    sites = {"a": (1, 10), "b": (1, 10), "c": (1, 10), "d": (9, 10)}
    users = [(mbps, dict.fromkeys("dcba", 0), 0) for mbps in (7, 7, 6)]
    stages = _Stages(Network(runner.load(facilities(sites, users))[1]), SolverRun(60))
    stages._split_users()
    assert (stages.incumbent.bound, stages.incumbent.net_cost) == (pytest.approx(2), 3)
