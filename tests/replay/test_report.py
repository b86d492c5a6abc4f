import math

import numpy as np
import pytest
from matplotlib.figure import Figure

from overlane.config import PlanConfig
from overlane.model.catalog import Lease
from overlane.model.records import Profile
from overlane.replay.plots import Timeline
from overlane.replay.report import report_page, summary
from overlane.replay.result import ReplayResult
from overlane.replay.scenario import Scenario, Trace


def replayed(periods, edges, servers, cost=750.0, blocking=0.03):
    """Five-minute periods. The first half is the warm-up, in which every server is awake."""
    nodes = dict.fromkeys(edges, Profile(role="edge")) | dict.fromkeys(servers, Profile())
    leases = {"/".join(sorted((a, b))): Lease(between=(a, b)) for a in edges for b in servers}
    trace = Trace(edges[0], "voice", 60, np.array([0, 300.0 * periods]), np.array([1.0]))
    scenario = Scenario(PlanConfig(), nodes, {}, {}, leases, [trace], 300 * (periods // 2), 1.9e9)

    def provision(mbps, awake):
        sizes = [{"between": x.between[::-1], "capacity_mbps": mbps} for x in leases.values()]
        return {"leases": sizes, "awake": [*edges, *awake], "cost": 2, "blocking": 0.02}

    def period(n):
        level = 20 + round(10 * math.sin(n * math.tau / 288))
        counts = {"arrivals": 100, "refused": 3, "erlangs": level, "actions": 0}
        awake = servers if n < periods // 2 else servers[:1]
        return provision(level, awake) | counts | {"start_s": 300 * n}

    totals = {"arrivals": 4000, "refused": 120, "blocking": blocking, "max_blocking": 0.02}
    return scenario, ReplayResult(
        cost=cost,
        blocking=blocking,
        revenue=0,
        services={"voice": totals},
        fixed={"cost": 1000, "blocking": 0.02, "periods": [provision(None, servers)] * periods},
        hindsight={"cost": 600, "blocking": 0.01, "periods": [provision(7, servers[:1])] * periods},
        periods=[period(n) for n in range(periods)],
    )


def test_the_summary_compares_the_three_plans():
    head, table, saving, limit = summary(*replayed(48, ["a"], ["x"]))
    assert head == "4,000 lanes arrived in 2 hours, after a warm-up of 2."
    assert table.rows == [
        ["replayed", "750.00", "+25.0%", "3.00%"],
        ["fixed", "1,000.00", "+66.7%", "2.00%"],
        ["hindsight", "600.00", "+0.0%", "1.00%"],
    ]
    assert "saved 250.00 (25.0%)" in saving
    assert limit == "voice is over its limit: 3.00% of its lanes were refused, and 2% may be."
    *_, loss, limit = summary(*replayed(48, ["a"], ["x"], cost=1100, blocking=0.02))
    assert "cost 100.00 (10.0%) more" in loss and "Every service is within" in limit


def test_plots_and_tables_hold_the_results_values():
    timeline = Timeline(*replayed(4, ["a"], ["x", "y"]))
    plots = {plot.title: plot for plot in timeline.plots()}

    def lines(title):
        plots[title].draw(figure := Figure())
        *steps, warm_up = figure.axes[0].patches
        assert warm_up.get_width() == pytest.approx(600 / 3600)
        return {step.get_label(): list(step.get_data().values) for step in steps}

    assert lines("Servers awake") == {
        "replayed": [2, 2, 1, 1],
        "fixed": [2] * 4,
        "hindsight": [1] * 4,
    }
    assert lines("Leased capacity, leaving out leases with no limit")["hindsight"] == [14] * 4
    assert lines("Cost")["replayed"] == [24] * 4
    assert lines("Blocking") == {"replayed": [3] * 4, "fixed": [2] * 4, "hindsight": [2] * 4}
    leases, servers = timeline.tables()
    assert leases.rows[0] == ["a – x", 20.5, None, 7]
    assert servers.rows == [["x", 100, 100, 100], ["y", 0, 100, 0]]


def test_a_week_of_25_leases_is_a_small_page():
    week = replayed(7 * 288, list("abcde"), ["<b>$x$", "w", "x", "y", "z"])
    page = report_page("week.yaml", *week, ["a gap"])
    assert page.count("<svg") == 7 and len(page) < 700_000
    assert "Warning: a gap" in page and "<b>" not in page


def test_one_period_and_no_leases_make_a_page():
    scenario, result = replayed(1, ["a"], ["x"])
    scenario.leases.clear()
    assert report_page("short.yaml", scenario, result).count("<svg") == 5
