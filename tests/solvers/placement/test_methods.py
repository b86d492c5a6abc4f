from pathlib import Path

import pytest
from matplotlib.figure import Figure

from overlane.solvers import generate, solve
from overlane.solvers.kind import Plot, SolverRun, Table
from overlane.solvers.placement import KIND
from overlane.solvers.placement.column_generation import solve_by_patterns
from overlane.solvers.placement.lns import LargeNeighbourhoodSearch
from overlane.solvers.placement.relaxation import coverage_of, linear_bound
from overlane.solvers.placement.search import Search
from overlane.solvers.runner import checked_result, load
from tests.solvers.placement.cases import brute_force, paths_of, problem, reasons, tiny

EXAMPLE = Path(__file__).parents[3] / "deploy/examples/placement.yaml"
LATENCY = {"x": {"a": 10, "b": 20}, "y": {"a": 10, "b": 90}, "z": {"a": 20, "b": 10}}
NEAR = LATENCY | {"y": {"a": 10, "b": 30}}


def two_servers(clients, cpu, **more):
    services = {"s": {"lane": {"cpu": 1}, "max_rtt_ms": 50}}
    clients = {name: {"wants": ["s"]} for name in clients}
    return problem(LATENCY, {"a": {"cpu": cpu}, "b": {"cpu": cpu}}, services, clients, **more)


def test_gsp_serves_first_the_client_with_fewest_candidates_and_osp_does_not():
    assert paths_of(solve(two_servers("xy", 1), "gsp")) == {"x": ["b"], "y": ["a"]}
    assert paths_of(solve(two_servers("xy", 1), "osp")) == {"x": ["a"]}


def test_osp_prefers_a_running_instance_but_only_among_the_nearest():
    assert paths_of(solve(two_servers("xz", 2), "osp")) == {"x": ["a"], "z": ["a"]}
    assert paths_of(solve(two_servers("xz", 2, nearest=1), "osp")) == {"x": ["a"], "z": ["b"]}
    assert (
        "only the nearest 1"
        in reasons(two_servers("xy", 1, nearest=1) | {"latency": NEAR}, "osp")[0]
    )


@pytest.mark.parametrize("method", ["gsp", "osp"])
def test_services_go_by_priority_times_requests(method):
    services = {"rare": {"priority": 3}, "common": {"priority": 2}}
    services = {name: keys | {"lane": {"cpu": 1}} for name, keys in services.items()}
    clients = {"x": {"wants": ["rare", "common"]}, "y": {"wants": ["common"]}}
    result = solve(problem(LATENCY, {"a": {"cpu": 2}}, services, clients), method)
    assert result.instances == {"a": ["common"]}


@pytest.mark.parametrize("method", ["auto", "ilp"])
def test_ties_go_to_shorter_lanes(method):
    assert paths_of(solve(two_servers("zx", 1), method)) == {"x": ["a"], "z": ["b"]}


@pytest.mark.parametrize("seed", range(30))
def test_the_steps_meant_for_large_problems_are_sound_on_tiny_ones(seed):
    content = tiny(seed)
    best, _ = brute_force(content)
    search = Search(model := load(content)[1], SolverRun(60))
    if search.requests and search.data.gain.any():
        coverage = coverage_of(search)
        search.best = solve_by_patterns(search, coverage, 30)
        for edges in (0, 3, 1000):
            search.tighten(linear_bound(search, coverage, edges, 30)[0])
        LargeNeighbourhoodSearch(search).improve(2, 30)
    result = search.result()
    assert KIND.check(model, result) == []
    assert result.objective - 1e-9 <= best <= result.bound + 1e-9


def test_column_generation_packs_better_than_every_greedy_method():
    content = generate("placement", 1, servers=40, requests=200)
    search = Search(load(content)[1], SolverRun(600))
    packed = solve_by_patterns(search, coverage_of(search), 300).objective
    assert packed > max(search.best.objective, solve(content, "gsp").objective)
    assert packed >= 0.97 * search.bound


def test_an_interrupt_stops_the_solver_and_keeps_the_best_so_far():
    model = load(generate("placement", 1, servers=40, requests=200, routing=False))[1]
    reported = []

    def progress(best, bound):
        reported.append((best, bound))
        run.interrupted = len(reported) > 1  # the first is the greedy start, the second CP-SAT's

    run = SolverRun(150, progress=progress)
    result = checked_result(KIND, model, "ilp", run)
    assert run.interrupted
    assert result.status == "feasible"
    assert result.objective >= reported[0][0] > 0
    assert all(best <= bound + 1e-9 for best, bound in reported)
    assert not any("time ran out" in refusal.reason for refusal in result.refused)


def test_the_example_is_reported_with_its_relayed_lane():
    model, result = load(EXAMPLE)[1], solve(EXAMPLE)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.8 * 11 / 14 - 0.15))
    blocks = KIND.report(model, result, SolverRun(60))
    tables = {block.title: block.rows for block in blocks if isinstance(block, Table)}
    assert tables["Demand served by priority"] == [["3", 4, 3, 75], ["1", 2, 2, 100]]
    assert tables["Relayed lanes"] == [
        ["voice", "hanoi → hongkong → singapore", 62, 140, "hanoi → bangkok → singapore (75 ms)"]
    ]
    for plot in (block for block in blocks if isinstance(block, Plot)):
        plot.draw(figure := Figure(layout="constrained"))
        assert figure.axes[0].has_data()
    assert "5 of 6" in KIND.summary(model, result)[0]
