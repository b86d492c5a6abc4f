import math

import pytest
from pytest import approx

from overlane.solvers import generate, solve
from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import SolverRun
from overlane.solvers.steering import enumeration, methods
from tests.solvers.steering.cases import brute_force, demand, problem, random_problem

TINY = {"ingresses": 3, "servers": 6, "services": 2, "leases": 12, "room": 100}


def cost(content, method="auto"):
    result = solve(content, method)
    assert result.status in ("optimal", "infeasible")
    return result.objective if result.answered else math.inf


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(methods, "is_small", lambda formulation: False)


@pytest.mark.parametrize("seed", range(40))
def test_both_methods_match_brute_force(seed):
    content = random_problem(seed, size=3)
    assert [cost(content), cost(content, "milp")] == approx([brute_force(content)] * 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(100))
def test_enumeration_alone_matches_the_milp(seed, monkeypatch):
    monkeypatch.delattr(methods, "search")
    content = random_problem(seed, size=7)
    assert cost(content) == approx(cost(content, "milp"), rel=1e-4)


@pytest.mark.parametrize("seed", range(50))
def test_the_search_for_large_problems_matches_the_milp(seed, as_if_large):
    content = (
        random_problem(seed, 7) if seed % 5 else generate("steering", seed, **TINY, instance=5)
    )
    assert cost(content) == approx(cost(content, "milp"), rel=1e-4)


@pytest.mark.parametrize(("money", "mbps"), [(2**-30, 2**20), (2**30, 2**-20)])
@pytest.mark.parametrize("seed", range(15))
def test_units_change_nothing(seed, money, mbps):
    plain, scaled = solve(random_problem(seed, 6)), solve(random_problem(seed, 6, money, mbps))
    assert (scaled.status, scaled.awake, scaled.shares) == (plain.status, plain.awake, plain.shares)


def test_the_time_limit_does_not_decide_a_tiny_problem():
    content = generate("steering", 1, **TINY, instance=5)
    hurried, calm = solve(content, time_limit_s=1e-9), solve(content)
    assert hurried.status == "optimal"
    assert hurried.model_dump(exclude={"seconds"}) == calm.model_dump(exclude={"seconds"})


def test_an_enumeration_that_takes_too_much_work_hands_over(monkeypatch):
    content = generate("steering", 1, **TINY, instance=5)
    expected = cost(content)
    monkeypatch.setattr(enumeration, "MAX_WORK", 200)
    assert cost(content) == approx(expected, rel=1e-4)
    monkeypatch.setattr(enumeration, "UNTIMED_WORK", 200)
    hurried = solve(content, time_limit_s=1e-9)
    assert hurried.status != "optimal"


def test_the_first_bound_counts_whole_hosts(as_if_large):
    nodes = {name: {"cost": 1, "cpu": 10} for name in "abcd"}
    content = problem(nodes, demand("ea", "eb", "ec", "ed", lanes=22, refusal_cost=1e4))
    bounds = []
    solve(content, progress=lambda best, bound: bounds.append(bound))
    assert bounds[0] == approx(3, rel=1e-5)  # the relaxation alone gives 2.2


def test_a_hundred_nodes_are_solved_to_a_proof():
    result = solve(generate("steering", 1), time_limit_s=120)
    assert (result.status, result.cost.refusals) == ("optimal", 0)


@pytest.fixture
def solvers_time_out(monkeypatch, as_if_large):
    solve_in_time = Program.solve
    monkeypatch.setattr(Program, "solve", lambda self, *_, **__: solve_in_time(self, SolverRun(0)))


def test_first_fit_answers_when_no_solver_does(solvers_time_out):
    """`solve` checks every limit. Only a demand that may not be refused can leave no answer."""
    for seed in range(200):
        content = random_problem(seed)
        if all(demand["refusal_cost"] for demand in content["demands"]):
            assert solve(content).answered, seed
        else:
            solve(content)
    assert solve(generate("steering", 1, instance=8)).cost.refusals == 0


def test_a_large_problem_without_time_is_unknown():
    assert solve(generate("steering", 1), time_limit_s=1e-9).status == "unknown"


@pytest.mark.parametrize(("seed", "size"), [(1202, 8), (1278, 3)])
def test_dear_refusals_do_not_spoil_the_relaxation(seed, size, as_if_large):
    """GLOP's presolve calls these imprecise, which would leave no first answer and no bound."""
    reports = []
    solve(random_problem(seed, size), progress=lambda *report: reports.append(report))
    assert len(reports) == 2  # the rounded answer, and the last
