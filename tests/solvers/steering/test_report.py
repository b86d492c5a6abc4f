from matplotlib.figure import Figure
from pytest import approx

from overlane.solvers import solve
from overlane.solvers.kind import Plot, SolverRun, Table
from overlane.solvers.runner import load
from tests.solvers.steering.cases import demand, problem


def test_the_report_shows_paths_refusals_nodes_and_costs():
    nodes = {"a": {"cost": 2, "cpu": 5}, "b": {"cost": 99}}
    leases = [{"between": ["e", "a"], "cost_per_mbps": 0.1}]
    kind, model = load(problem(nodes, demand("ea", "eb", refusal_cost=20), leases=leases))
    blocks = kind.report(model, solve(model), SolverRun(10))
    tables = {block.title: block.rows for block in blocks if isinstance(block, Table)}
    assert tables["Paths"] == [("web", "e > a", "50.0%", 5)]
    assert tables["Leases"] == [("e - a", 10, 1)]
    assert tables["Refused"] == [("web", "e", "50.0%", 5)]
    assert tables["Nodes"][1:] == [
        ("a", "awake", 2, 5, 0, 2.5, 10),
        ("b", "asleep", 99, 0, 0, 0, 0),
    ]
    next(block for block in blocks if isinstance(block, Plot)).draw(figure := Figure())
    assert [bar.get_width() for bar in figure.axes[0].patches] == approx([2, 1, 0, 10])
