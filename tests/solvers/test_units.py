"""Every figure that leaves a solver is in the units of the file."""

from pathlib import Path

import pytest

from overlane.files.documents import read_document
from overlane.solvers import generate, runner, solve
from overlane.solvers.html_report import render_page
from overlane.solvers.kind import SolverRun, relative_gap
from overlane.solvers.units import unit_for
from tests.solvers.design.cases import fork
from tests.solvers.rewriting import in_units, objective_factor

FILES = Path(__file__).parent / "files"
EXAMPLES = Path(__file__).parents[2] / "deploy" / "examples"
UNITS = {"money": 1e9, "bandwidth": 1e-7, "time": 1e5}
# Each key of a result that holds a real number. A new one must be added here.
RATIOS = {"gap", "share", "blocking", "network_blocking", "reward_factor", "offered", "carried"}
AS_OBJECTIVE = {"objective", "bound", "cost", "profit", "saving"}
AS_OBJECTIVE |= {"physical_cost", "expected_virtual_cost"}
OTHERS = {
    **dict.fromkeys(("rewards", "threshold_charge"), UNITS["money"]),
    **dict.fromkeys(("mbps", "capacity_mbps"), UNITS["bandwidth"]),
    "rtt_ms": UNITS["time"],
}


@pytest.mark.parametrize(
    ("name", "plain_method", "best"),
    [
        ("units-design-bandwidth", "milp", 107),
        ("units-cdn-bandwidth", "extensive", 120),
        ("units-design-money-max-profit", "milp", 119.294e9),
        ("units-design-money-min-cost", "milp", 47.306e9),
    ],
)
def test_a_file_in_extreme_units_has_its_optimum_proved(name, plain_method, best):
    for method in ("auto", plain_method):
        result = solve(FILES / f"{name}.yaml", method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(best))


def figures(value, path=()):
    if isinstance(value, dict | list | tuple):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from figures(each, (*path, key))
    elif isinstance(value, float):
        yield path, value


def example(kind):
    return read_document(EXAMPLES / f"{kind}.yaml")


@pytest.mark.parametrize("kind", runner.KINDS)
def test_each_figure_of_a_result_follows_its_unit(kind):
    factors = dict.fromkeys(RATIOS, 1) | OTHERS
    factors |= dict.fromkeys(AS_OBJECTIVE, objective_factor(kind, **UNITS))
    usual, odd = (
        dict(figures(solve(problem).model_dump(exclude={"seconds", "gap"})))
        for problem in (example(kind), in_units(example(kind), **UNITS))
    )
    assert odd.keys() == usual.keys()
    for path, value in odd.items():
        key = next(key for key in reversed(path) if key in factors)
        assert value / factors[key] == pytest.approx(usual[path], rel=1e-4, abs=1e-9), path


@pytest.mark.parametrize("kind", runner.KINDS)
def test_a_report_is_drawn_in_any_units(kind):
    found, problem = runner.load(in_units(example(kind), **UNITS))
    blocks = found.report(problem, solve(problem), SolverRun(60))
    page = render_page(kind, blocks)
    assert "<svg" in page
    assert ">nan<" not in page


def test_progress_is_in_the_units_of_the_file():
    seen = []
    problem = in_units(generate("design", sites=8, users=6, destinations=3), **UNITS)
    result = solve(problem, progress=lambda best, bound: seen.append(best))
    assert seen[-1] == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (fork(budget=72), "budget of 7.2e+10: the cheapest design costs 7.3e+10"),
        (fork(destinations=[{"name": "sink"}]), "must take 1e-06 Mb/s"),
    ],
)
def test_a_reason_is_in_the_units_of_the_file(problem, words):
    assert words in solve(in_units(problem, **UNITS)).reason


def test_a_gap_does_not_shrink_with_the_objective():
    assert relative_gap(2e-15, 1e-15) == relative_gap(2, 1) == 0.5
    assert relative_gap(0, 0) == 0


def test_one_prohibitive_amount_does_not_choose_the_unit():
    assert unit_for(10, [3, 20, 1e15]) == 0
    assert unit_for(10, [3e9, 2e10, 0, None, 1e30]) == 9
