"""The searches that only large problems reach, forced on small ones and set beside `milp`."""

import itertools
import os

import numpy as np
import pytest

from overlane.solvers import generate, solve
from overlane.solvers.design import auto, facility_search
from overlane.solvers.design.knapsack import CORE, PADDING, pack
from overlane.solvers.kind import OPTIMAL_GAP
from tests.solvers.design.cases import tight
from tests.solvers.design.facility_cases import ENCODINGS, facilities
from tests.solvers.rewriting import in_units

SEEDS = range(int(os.environ.get("SEEDS", 12)))


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr(facility_search, "MAX_OPTIONS_WHOLE", 0)
    monkeypatch.setattr(auto, "MAX_LINKING_ROWS", 0)


def assert_agrees_with_milp(problem):
    ours, literal = solve(problem), solve(problem, "milp")
    assert ours.status == literal.status
    assert ours.status in ("optimal", "infeasible")
    if ours.answered:
        assert ours.objective == pytest.approx(literal.objective, rel=OPTIMAL_GAP, abs=1e-9)


def small_facilities(seed):
    return facilities(seed, 6, 18, (10, 50), (90, 220), (100, 400), 300)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_tight_sites(seed, encoding):
    assert_agrees_with_milp(small_facilities(seed).design(encoding))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_kind_of_limit(seed):
    for each in range(5 * seed, 5 * seed + 5):
        assert_agrees_with_milp(tight(each))


@pytest.mark.parametrize("seed", SEEDS)
def test_transit_sites(seed):
    goal = {"goal": "max-profit", "budget": 60} if seed % 2 else {}
    sizes = {"sites": 9, "users": 5, "destinations": 3, "side": 400}
    assert_agrees_with_milp(generate("design", seed, **sizes, **goal))


@pytest.mark.parametrize(("money", "bandwidth"), [(1e9, 1e-9), (1e-9, 1e6), (3.7, 1e9)])
def test_tight_sites_in_other_units(money, bandwidth):
    problem = small_facilities(1).design()
    result = solve(in_units(problem, money, bandwidth))
    assert result.status == "optimal"
    assert result.objective / money == pytest.approx(solve(problem).objective, rel=OPTIMAL_GAP)


@pytest.mark.parametrize(("items", "mean_excess"), [(CORE, 1e-9), (13, 0.01)])
def test_a_knapsacks_bound_is_at_or_just_above_its_optimum(items, mean_excess):
    random, count = np.random.default_rng(items), 200
    profit, weight = random.uniform(-2, 9, (count, items)), random.uniform(1, 5, (count, items))
    capacity = random.uniform(0, 3 * items, count)
    subsets = np.array(list(itertools.product([0, 1], repeat=items))).T
    optimum = np.where(weight @ subsets <= capacity[:, None], profit @ subsets, 0).max(axis=1)
    padding = np.ones((count, PADDING))
    bound = pack(np.hstack([profit, -padding]), np.hstack([weight, padding]), capacity).value
    assert (bound >= optimum - 1e-9).all()
    assert bound.sum() <= optimum.sum() * (1 + mean_excess)
