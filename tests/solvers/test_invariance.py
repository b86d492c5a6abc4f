"""Units, order and names are the writer's choice, and change no method's answer."""

import os
from functools import partial
from random import Random

import pytest

from overlane.solvers import solve
from overlane.solvers.kind import OPTIMAL_GAP
from overlane.solvers.runner import KINDS, kind_named
from tests.solvers.cdn import cases as cdn
from tests.solvers.design import cases as design
from tests.solvers.placement import cases as placement
from tests.solvers.rewriting import in_units, objective_factor, renamed, shuffled
from tests.solvers.steering import cases as steering
from tests.solvers.teletraffic.cases import random_traffic

SEEDS = int(os.environ.get("SEEDS", 12))  # for each method; more make a longer search for faults
PROBLEMS = {
    "placement": placement.tiny,
    "design": design.tight,
    "dimensioning": partial(random_traffic, "dimensioning"),
    "adaptation": partial(random_traffic, "adaptation"),
    "cdn": cdn.random_problem,
    "steering": steering.random_problem,
}
METHODS = [(kind, method) for kind in KINDS for method in kind_named(kind).methods]


def rewritings(problem, draw):
    """Each with the factor on the objective. Units are decimal or not, and at the extremes."""
    for size in (
        lambda: draw.choice([1e-9, 1, 1e9]),
        lambda: 10.0 ** draw.randint(-9, 9),
        lambda: 10 ** draw.uniform(-9, 9),
        lambda: 10 ** draw.uniform(-3, 3),
    ):
        units = {"money": size(), "bandwidth": size(), "time": size()}
        yield units, in_units(problem, **units), objective_factor(problem["kind"], **units)
    yield "shuffled", shuffled(problem, draw), 1
    yield "renamed", renamed(problem, draw), 1


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize(("kind", "method"), METHODS)
def test_the_same_problem_has_the_same_answer(kind, method, seed):
    """`solve` also checks each answer against the problem as it was rewritten."""
    problem = PROBLEMS[kind](seed)
    first = solve(problem, method)
    for how, rewritten, factor in rewritings(problem, Random(seed)):
        result = solve(rewritten, method)
        assert result.status == first.status, how
        if first.answered:
            same = pytest.approx(first.objective, rel=OPTIMAL_GAP, abs=1e-9)
            assert result.objective / factor == same, how
