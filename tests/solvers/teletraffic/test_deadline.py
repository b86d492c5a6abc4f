"""Time targets are benchmarks. These hold that work stops, and what is kept when it does."""

import pytest

from overlane.solvers import generate, solve
from overlane.solvers.dimensioning import KIND, auto
from overlane.solvers.kind import OutOfTimeError
from overlane.solvers.runner import load
from tests.solvers.teletraffic.cases import three_direct_links


@pytest.mark.parametrize(
    ("kind", "method"),
    [("dimensioning", "auto"), *(("adaptation", each) for each in ("auto", "mdpd", "mdp"))],
)
def test_with_no_time_for_a_first_answer_the_status_is_unknown(kind, method, monkeypatch):
    monkeypatch.setattr("overlane.solvers.teletraffic.deadline.GRACE_S", 0)
    result = solve(generate(kind, nodes=6), method, time_limit_s=1e-6)
    assert (result.status, result.capacity) == ("unknown", {})
    assert "Time ran out" in result.reason


def test_capacities_are_kept_when_time_runs_out_after_them(monkeypatch):
    def out_of_time(*_):
        raise OutOfTimeError

    monkeypatch.setattr(auto, "_threshold_charges", out_of_time)
    problem = load(three_direct_links(200, "max-profit"))[1]
    result = solve(problem)
    assert (result.status, list(result.capacity.values())) == ("optimal", [19, 26, 32])
    assert set(result.threshold_charge.values()) == {None}
    assert "Time ran out before every threshold charge was found." in KIND.summary(problem, result)
