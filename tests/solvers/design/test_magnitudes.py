"""An amount far from the others leads no method to a false proof."""

import random

import pytest

from overlane.solvers import solve
from overlane.solvers.kind import OPTIMAL_GAP
from tests.solvers.design.cases import fork, tight
from tests.solvers.rewriting import in_units

METHODS = "auto", "milp"


def prohibitive_site(problem):
    problem["sites"].append({"name": "dear", "install_cost": 1e9})
    problem["users"][0]["access"]["dear"] = 0
    problem["links"].append({"from": "dear", "to": "s0"})


def prohibitive_links(problem):
    linked = {(link["from"], link["to"]) for link in problem["links"]}
    names = [site["name"] for site in problem["sites"]]
    pairs = [(a, b) for a in names for b in names if a != b and (a, b) not in linked]
    problem["links"] += [{"from": a, "to": b, "cost": 1e9} for a, b in pairs]


def rich_user_that_fits_nowhere(problem):
    problem["sites"].append({"name": "narrow", "access_mbps": 1})
    rich = {"name": "rich", "price": 1e9, "demand_mbps": {"d0": 1000}, "access": {"narrow": 1}}
    problem["users"].append(rich)


@pytest.mark.parametrize("add", [prohibitive_site, prohibitive_links, rich_user_that_fits_nowhere])
@pytest.mark.parametrize("method", METHODS)
def test_what_no_design_can_use_changes_no_answer(add, method):
    for seed in range(25):
        problem = tight(seed) | {"goal": "max-profit", "budget": 100}
        profit = solve(problem, method).objective
        add(problem)
        result = solve(problem, method)
        assert result.status == "optimal", seed
        assert result.objective == pytest.approx(profit, rel=OPTIMAL_GAP, abs=1e-9), seed


@pytest.mark.parametrize("seed", range(25))
def test_auto_equals_milp_beside_nearly_free_links_and_a_tiny_user(seed):
    problem = tight(seed)
    for link in problem["links"]:
        link["cost"] *= 1e-9
    user = problem["users"][0]
    user["demand_mbps"] = {name: mbps * 1e-8 for name, mbps in user["demand_mbps"].items()}
    problem = in_units(problem, bandwidth=10 ** random.Random(seed).uniform(-9, 9))
    ours, literal = (solve(problem, method) for method in METHODS)
    if literal.status != "feasible":  # the paper's model may send so little through a closed site
        assert ours.status == literal.status
    if literal.status == "optimal":
        assert ours.objective == pytest.approx(literal.objective, rel=OPTIMAL_GAP, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_needed_site_above_the_budget_is_infeasible_and_says_what_it_would_cost(method):
    result = solve(fork(budget=3), method)
    assert result.status == "infeasible" and "the cheapest design costs 73" in result.reason
