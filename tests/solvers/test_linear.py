import math
import threading

import numpy as np
import pytest
from scipy import sparse

from overlane.solvers.engine.linear import Program
from overlane.solvers.kind import SolverRun


def diet():
    """min 2a + 3b with a + b >= 4 and a <= 3."""
    program = Program()
    x = program.variables(2, cost=[2, 3], upper=[3, math.inf])
    row = program.rows((), lower=4)
    program.add(row, x)
    return program, x, row


def market_split():
    """Easy to find an answer to, and hours to prove."""
    weights = np.random.default_rng(1).integers(0, 100, (6, 50))
    program = Program()
    x = program.binaries(50)
    miss = program.variables((2, 6), cost=1)
    half = weights.sum(axis=1) // 2
    rows = program.constrain((miss[0], 1), (miss[1], -1), lower=half, upper=half)
    program.add_matrix(rows, x, sparse.csr_array(weights))
    return program


@pytest.mark.parametrize("backend", ["glop", "highs"])
def test_an_lp_gives_values_duals_and_reduced_costs(backend, capfd):
    program, x, row = diet()
    solution = program.solve(SolverRun(60), backend)
    assert (solution.status, solution.objective, solution.bound) == ("optimal", 9, 9)
    assert solution.values[x] == pytest.approx([3, 1])
    assert solution.duals[row] == pytest.approx(3)
    assert solution.reduced_costs[x] == pytest.approx([-1, 0])
    assert capfd.readouterr() == ("", "")


def test_an_lp_is_solved_again_after_each_kind_of_change():
    program, x, row = diet()
    run = SolverRun(60)
    assert program.solve(run).objective == pytest.approx(9)
    program.upper[x[0]] = math.inf
    assert program.solve(run).objective == pytest.approx(8)
    program.constrain((x[1], 1), lower=2)
    assert program.solve(run).objective == pytest.approx(10)
    program.add(row, program.variables(1, cost=1))
    assert program.solve(run).objective == pytest.approx(8)
    program.upper[x[1]] = 1
    assert program.solve(run).status == "infeasible"
    program.upper[x[1]] = 2
    program.row_lower[row] = 10
    assert program.solve(run).objective == pytest.approx(14)


@pytest.mark.parametrize("backend", ["scip", "highs"])
def test_a_knapsack(backend, capfd):
    program = Program(maximize=True)
    take = program.binaries(3, cost=[6, 5, 4])
    program.add(program.rows((), upper=6), take, [4, 3, 3])
    solution = program.solve(SolverRun(60), backend, hint=[1, 0, 0])
    assert solution.values.tolist() == [0, 1, 1]
    assert (solution.objective, solution.bound) == pytest.approx((9, 9))
    assert program.solve(SolverRun(60), relax=True).objective == pytest.approx(9.5)
    program.lower[take] = 1
    assert program.solve(SolverRun(60), backend).status == "infeasible"
    assert capfd.readouterr() == ("", "")


def test_programs_with_no_variables_or_crossed_bounds():
    program = Program()
    assert program.solve(SolverRun(60)).objective == 0
    program.rows(1, lower=1)
    assert program.solve(SolverRun(60)).status == "infeasible"
    program = Program()
    program.variables(1, lower=2, upper=1)
    assert program.solve(SolverRun(60)).status == "infeasible"


def test_no_time_gives_no_answer_and_no_bound():
    solution = diet()[0].solve(SolverRun(0))
    assert (solution.status, solution.bound) == ("unknown", -math.inf)


def test_a_child_process_gives_the_same_solution(capfd):
    program, x, _ = diet()
    program.integer[x] = True
    solution = program.solve(SolverRun(math.inf), in_child=True)
    assert (solution.status, solution.objective) == ("optimal", 9)
    assert solution.values.tolist() == [3, 1]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("backend", "in_child"), [("scip", False), ("highs", True)])
def test_an_interrupt_ends_an_endless_search(backend, in_child):
    run = SolverRun(math.inf)
    threading.Timer(0.3, setattr, (run, "interrupted", True)).start()
    solution = market_split().solve(run, backend, in_child=in_child)
    assert solution.status in ("feasible", "unknown")
    assert solution.bound <= 1


@pytest.mark.parametrize("backend", ["glop", "scip", "highs"])
def test_numbers_beyond_a_solvers_range_give_no_answer_and_no_noise(backend, capfd):
    for spoil in (
        lambda program, x, row: program.add(row, x[0], 1e35),
        lambda program, x, row: program.cost.fill(1e35),
        lambda program, x, row: program.row_lower.fill(1e35),
    ):
        program, x, row = diet()
        spoil(program, x, row)
        assert program.solve(SolverRun(60), backend).status == "unknown"
    program, x, _ = diet()
    program.upper[x[1]] = 1e35
    assert program.solve(SolverRun(60), backend).objective == pytest.approx(9)
    assert capfd.readouterr() == ("", "")
