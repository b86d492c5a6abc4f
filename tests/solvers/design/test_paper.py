"""What the page of the paper's tables and figures rests on."""

import pytest

from overlane.solvers import runner, solve
from overlane.solvers.design.generator import draw_scenario
from tests.benchmarks.papers import design_causes as causes
from tests.benchmarks.papers import design_tables as paper
from tests.benchmarks.papers.design_runs import Run, Sample, Sampler, changed, measure, nested
from tests.benchmarks.papers.page import UNKNOWN
from tests.solvers.design.cases import fork


class Given:
    """A sampler whose costs are given: one pair for the generator, one for any experiment."""

    def __init__(self, generated, tried):
        self._costs = generated, tried

    def sample(self, options, draw=None):
        return Sample([Run(None, {paper.COST: c}) for c in self._costs[draw is not None]], [])


def test_the_papers_tables_agree_where_they_repeat_each_other():
    free = {row.options: row for row in paper.TABLE_1 + paper.TABLE_2 + paper.TABLE_3}
    for row in paper.TABLE_6 + paper.TABLE_7 + paper.TABLE_8:
        cost = free[changed(row.options, install_cost=0)].values[paper.COST]
        assert row.values[paper.ALL_SITES_COST] == pytest.approx(cost + 10 * row.options.sites)
        excess = 100 * (row.values[paper.ALL_SITES_COST] / row.values[paper.COST] - 1)
        assert row.values[paper.EXCESS] == pytest.approx(excess, abs=0.06)


def test_three_of_the_papers_rows_contradict_its_table_1():
    rows = [row.label for row in paper.TABLE_6 + paper.TABLE_9 if causes.contradicts_table_1(row)]
    assert rows == ["40 sites, 1 Mb/s", "50 sites, 1 Mb/s", "install cost 0.1"]


@pytest.mark.parametrize(
    ("generated", "tried", "cause"),
    [
        ((100, 140), (120, 121), causes.CHANCE),
        ((120, 121), (100, 101), causes.EXPERIMENTS[nested][1]),
        ((120, 121), (110, 111), UNKNOWN),
    ],
)
def test_a_cause_is_given_only_if_its_experiment_passes(generated, tried, cause):
    row = paper.Row("row", paper.options_of({"sites": 50}), {paper.COST: 100}, None)
    (value,), _ = causes.compare(Given(generated, tried), [row])
    assert (value.close, value.cause) == (False, cause)


def test_links_count_access_and_egress():
    problem = runner.load(fork())[1]
    measured = measure(problem, solve(problem))
    assert (measured[paper.LINKS], measured[paper.SITES]) == (3 + 2 + 1, 3)


def test_a_nested_network_only_adds_sites_to_its_users():
    small = draw_scenario(paper.options_of({"sites": 30}), 3)
    large = nested(paper.options_of({"sites": 60}), 3)
    for (_, before), (_, after) in zip(small.users, large.users, strict=True):
        assert after.sites[after.sites < 30].tolist() == before.sites.tolist()
    assert any(user.sites.max() >= 30 for _, user in large.users)


def test_a_design_is_reused_only_under_a_budget_that_it_fits():
    sampler, options = Sampler(quick=True), paper.options_of(paper.PM_UAR)
    unlimited = sampler.run(options, 0)
    cost = unlimited.result.cost
    assert sampler.run(changed(options, budget=cost), 0) is unlimited
    assert sampler.run(changed(options, budget=0.9 * cost), 0).result.cost <= 0.9 * cost
