"""Whole replays, small enough to be checked by hand."""

import math
from itertools import pairwise

import pytest
import yaml

from overlane.planner.shortage import Response
from overlane.policy.erlang import erlang_b
from overlane.replay.file import load
from overlane.replay.run import replay
from tests.policy.reference import circuits_for

LIMIT = 0.02
SERVERS = {"near": (20, 1.0), "far": (5, 0.5)}  # the cost an hour of each, and of a Mb/s to it


def replayed(
    folder, erlangs, *, every_s=1800, warm_up_h=0, seed=0, far=(), terms=(), holding_s=600
):
    """`erlangs` are by the hour."""
    content = {
        "latency": {"edge": {"near": 10, "far": 40}},
        "nodes": [{"name": "edge", "role": "edge"}]
        + [{"name": name, "cost": {"per_hour": cost}} for name, (cost, _) in SERVERS.items()],
        "services": [{"name": "s", "lane": {"reply_mbps": 1, "cpu": 1}, "max_blocking": LIMIT}],
        "leases": [
            {"between": ["edge", name], "capacity_mbps": 30, "cost_per_mbps_hour": price}
            | dict(terms)
            for name, (_, price) in SERVERS.items()
        ],
        "demand": [
            {"service": "s", "ingress": "edge", "holding_s": holding_s, "step_s": 3600}
            | {"arrivals": [load * 3600 / holding_s for load in erlangs]}
        ],
        "plan": {"every_s": every_s},
        "warm_up_h": warm_up_h,
    }
    content["nodes"][-1] |= dict(far)
    (folder / "replay.yaml").write_text(yaml.safe_dump(content))
    return replay(load(folder / "replay.yaml")[0], seed)


def size(period, server="far"):
    return next(each.capacity_mbps for each in period.leases if server in each.between)


def days(count):
    return [40 - 25 * math.cos(math.tau * hour / 24) for hour in range(24 * count)]


def test_days_cost_little_more_than_hindsight_and_every_total_adds_up(tmp_path):
    erlangs = days(4)
    result = replayed(tmp_path, erlangs, warm_up_h=48)
    counted, later = result.periods[96:], erlangs[48:]
    assert [period.start_s for period in result.periods] == [1800 * n for n in range(192)]
    assert sum(x.arrivals for x in result.periods) == round(sum(erlangs) * 6)
    assert all(x.awake == ["edge", "far"] and size(x, "near") == 0 for x in counted)
    assert result.cost == pytest.approx(sum(5 + 0.5 * size(x) for x in counted) / 2)
    assert result.blocking == sum(x.refused for x in counted) / sum(x.arrivals for x in counted)

    hindsight = sum(5 + 0.5 * circuits_for(load, LIMIT) for load in later)
    assert result.hindsight.cost == pytest.approx(hindsight)

    def blocking(mbps):
        return sum(load * erlang_b(load, mbps) for load in later) / sum(later)

    fixed = next(mbps for mbps in range(200) if blocking(mbps) <= LIMIT)
    assert result.fixed.cost == pytest.approx(48 * (5 + 0.5 * fixed))
    assert result.fixed.blocking == pytest.approx(blocking(fixed))
    assert result.cost < 1.05 * hindsight < result.fixed.cost and result.blocking <= LIMIT


def test_the_planner_never_sees_the_future_and_a_seed_repeats(tmp_path):
    calm, storm = (replayed(tmp_path, [20] * 6 + [last]).periods for last in (20, 200))
    assert calm[:12] == storm[:12] and calm[12] != storm[12]
    assert replayed(tmp_path, [20] * 6, seed=1).periods != calm[:12]


def test_lanes_that_last_an_hour_are_not_misjudged_on_the_days_slopes(tmp_path):
    erlangs = [160 - 140 * math.cos(math.tau * hour / 24) for hour in range(72)]
    result = replayed(tmp_path, erlangs, warm_up_h=48, holding_s=3600)
    assert result.blocking <= LIMIT and result.cost < 1.1 * result.hindsight.cost


def test_steady_demand_stays_quiet(tmp_path):
    result = replayed(tmp_path, [50] * 30, every_s=900, warm_up_h=12)
    assert sum(period.actions for period in result.periods[48:]) <= 3
    assert result.cost < 1.06 * result.hindsight.cost and result.blocking <= LIMIT


def test_a_rush_hour_is_met_before_it_comes_with_no_help_from_surprises(tmp_path, monkeypatch):
    monkeypatch.setattr("overlane.replay.traffic.respond", lambda *_: Response())
    day = [15] * 8 + [90] + [15] * 15
    result = replayed(tmp_path, (day * 4)[:82], far={"capacity": {"cpu": 50}})
    before, rush = result.periods[2 * 79], result.periods[2 * 80]
    assert "near" not in before.awake and "near" in rush.awake
    assert rush.refused < result.periods[16].refused / 10  # which is the first day's


def test_a_surprise_is_met_within_its_period(tmp_path):
    result = replayed(tmp_path, [20] * 8 + [300], every_s=3600, far={"capacity": {"cpu": 100}})
    calm, surge = result.periods[-2:]
    assert calm.awake == ["edge", "far"] and "near" in surge.awake
    assert 250 < size(surge) + size(surge, "near") < 450
    assert surge.refused < 0.2 * surge.arrivals  # the plan for the calm would refuse 90%


def test_every_size_is_in_whole_steps_and_within_its_bounds(tmp_path):
    result = replayed(tmp_path, days(1), terms={"step_mbps": 10, "min_mbps": 10, "max_mbps": 50})
    plans = (*result.periods, *result.hindsight.periods, *result.fixed.periods)
    assert {x.capacity_mbps for plan in plans for x in plan.leases} == {10, 20, 30, 40, 50}


def test_a_server_is_paid_by_use_at_night_and_at_a_fixed_price_by_day(tmp_path):
    by_use = {"cost": {"per_mbps_hour": 0.5}}  # so 40 erlangs cost as much as `near` does
    result = replayed(tmp_path, days(2), warm_up_h=24, far=by_use, terms={"cost_per_mbps_hour": 0})
    awake = ["near" in period.awake for period in result.periods[48:]]
    assert (awake[0], awake[24], awake[-1]) == (False, True, False)
    assert sum(a != b for a, b in pairwise(awake)) <= 4
    assert result.cost == pytest.approx(result.hindsight.cost, rel=0.08)
    assert result.cost < result.fixed.cost


def test_hours_with_no_demand_and_a_last_period_that_is_cut_short(tmp_path):
    result = replayed(tmp_path, [0, 0, 10, 0, 0], every_s=4800)
    assert [period.arrivals > 0 for period in result.periods] == [False, True, True, False]
    last = result.periods[-1]
    assert last.cost == pytest.approx(5 + 0.5 * size(last))
