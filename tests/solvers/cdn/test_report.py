from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from overlane.solvers import generate, solve
from overlane.solvers.cdn import KIND
from overlane.solvers.cdn.generator import barabasi_albert
from overlane.solvers.kind import Plot, SolverRun, Table
from overlane.solvers.runner import load
from tests.solvers.cdn.cases import network_of, two_towns


def report_of(content, time_limit_s=60):
    problem = load(content)[1]
    return KIND.report(problem, solve(problem), SolverRun(time_limit_s))


def lines_of(plot):
    plot.draw(figure := Figure())
    return {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}


def test_the_report_plots_capacity_and_the_price_sweep():
    blocks = report_of(two_towns())
    demand, prices = (lines_of(block) for block in blocks if isinstance(block, Plot))
    assert demand == {"installed": [100, 100], "with virtual": [160, 160]}
    assert prices["best plan"] == pytest.approx([53.105, 60.35, 81.05, 153.5, 170, 170, 170])
    sites = next(b for b in blocks if isinstance(b, Table) and b.title == "Sites in use")
    assert sites.rows[1] == ("cloud", "virtual", 60, 17.25, 40)


def test_the_report_says_when_time_cut_the_sweep():
    assert "cut 7 prices" in report_of(two_towns(), time_limit_s=0)[-1]


def test_an_infeasible_problem_still_shows_its_demand():
    (plot,) = report_of(two_towns(physical=[]))
    assert lines_of(plot)["with virtual"] == [60, 60]


def test_the_example():
    result = solve(Path(__file__).parents[3] / "deploy/examples/cdn.yaml")
    assert (result.status, result.installed) == ("optimal", ["amsterdam", "madrid"])


def test_the_generator_follows_the_paper():
    problem = generate("cdn", 1)
    assert problem == generate("cdn", 1) != generate("cdn", 2)
    network = network_of(problem)
    assert (network.demand_mbps.shape, network.near.shape) == ((10, 36, 50), (35, 50))
    assert 8_000 <= network.install_cost.min() < network.install_cost.max() <= 12_000
    by_scenario = network.demand_mbps.sum(axis=(1, 2))
    assert by_scenario / by_scenario.mean() == pytest.approx(np.linspace(0.8, 1.2, 10), abs=0.01)
    assert (np.diff(network.demand_mbps.sum(axis=(0, 2))) > 0).all()


def test_the_network_has_hubs_and_links_of_3_ms():
    delay_ms = barabasi_albert(300, 3, np.random.default_rng(1))
    degree = np.count_nonzero(delay_ms + delay_ms.T, axis=0)
    assert degree.max() > 8 * np.median(degree)
    assert delay_ms[delay_ms > 0].mean() == pytest.approx(3, abs=0.2)
