"""Every method beside exact fractions, where ties and mixed magnitudes mislead floating point."""

import math
import os
from random import Random

import pytest

from overlane.solvers import solve
from overlane.solvers.kind import OPTIMAL_GAP
from tests.solvers.cdn import exact
from tests.solvers.cdn.cases import random_problem
from tests.solvers.cdn.variations import mixed_problem, tied_problem
from tests.solvers.rewriting import renamed, shuffled

SEEDS = range(int(os.environ.get("SEEDS", 25)))


@pytest.mark.parametrize("seed", SEEDS)
def test_amounts_far_apart_give_the_optimum_and_no_false_bound(seed):
    problem = mixed_problem(seed)
    least = exact.optimum(problem)
    for method in ("auto", "extensive", "lshaped", "multicut", "greedy"):
        result = solve(problem, method)
        if least == math.inf:
            assert result.status == "infeasible", method
            continue
        assert result.bound <= least * (1 + 1e-6) + 1e-300, method
        assert result.objective >= least * (1 - 1e-6), method
        if method != "greedy":
            assert result.status == "optimal", method
            assert result.objective <= least * (1 + OPTIMAL_GAP), method


@pytest.mark.parametrize("seed", SEEDS)
def test_greedy_ends_where_the_papers_algorithm_does(seed):
    problem = random_problem(seed)

    def usefulness(site):
        return exact.priority(problem, site), -site["cost"], exact.exact(site["capacity_mbps"])

    cost = exact.algorithm_2(problem, sorted(problem["physical"], key=usefulness))
    assert solve(problem, "greedy").objective == (None if cost == math.inf else pytest.approx(cost))


@pytest.mark.parametrize("seed", SEEDS)
def test_greedy_breaks_ties_by_neither_order_nor_names(seed):
    problem = tied_problem(seed)
    cost = solve(problem, "greedy").objective
    for draw in map(Random, range(3)):
        rewritten = renamed(shuffled(problem, draw), draw)
        assert solve(rewritten, "greedy").objective == pytest.approx(cost)
