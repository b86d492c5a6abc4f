import numpy as np
import pytest
from scipy.stats import norm

from overlane.policy.error_budget import LEAST_SHARE, blocking_target
from overlane.policy.forecast import (
    NORMAL,
    PROBABILITIES,
    QUANTILES,
    Count,
    Forecast,
    Series,
    forecast,
)

DAY, SLOT_S = 288, 300.0


def seen(rates, seed=1):
    """Arrivals at these rates a second, and a present slot that has only just begun."""
    arrivals = np.random.default_rng(seed).poisson(np.asarray(rates) * SLOT_S).astype(float)
    return Series(np.append(arrivals, 0), np.append(np.full(len(rates), SLOT_S), 0), SLOT_S, DAY)


def spread(found):
    return float(np.sqrt(PROBABILITIES @ found.errors**2))


def with_rush_hour(days):
    day = np.ones(DAY)
    day[96:108] = 4
    return np.tile(day, days)


def test_the_normal_errors_are_the_means_of_their_quantile_ranges():
    means = -np.diff(norm.pdf(norm.ppf(QUANTILES))) / PROBABILITIES
    assert means == pytest.approx(NORMAL, abs=1e-3)


def test_a_steady_rate_is_its_mean_with_hardly_any_margin():
    found = forecast(seen([2] * 400), 1)
    assert found.steady and found.rate == pytest.approx(2, rel=0.01) and spread(found) < 0.03


def test_a_rush_hour_is_expected_before_it_comes_and_so_is_its_end():
    rates = with_rush_hour(4)
    before, at_start, at_end = (forecast(seen(rates[: 3 * DAY + n]), 1) for n in (60, 96, 108))
    assert before.rate == pytest.approx(1, rel=0.05)
    assert at_start.rate == pytest.approx(4, rel=0.1) and not at_start.steady
    assert at_end.rate == pytest.approx(1, rel=0.15)
    assert forecast(seen(rates[: 3 * DAY + 95]), 1).rise > 2 > 1.1 > before.rise


def test_what_comes_once_a_week_is_expected_from_last_week():
    """Each day of the week has its rush at another hour, so yesterday misleads."""
    week = np.concatenate([np.roll(with_rush_hour(1), 24 * day) for day in range(7)])
    rates = np.tile(week, 2)[: 9 * DAY + 96 + 48 + 1]
    assert rates[-2:].tolist() == [1, 4]
    assert forecast(seen(rates[:-1]), 1).rate > 3


def test_a_day_that_is_busier_than_the_last_is_scaled_to_its_level():
    rates = with_rush_hour(4)[: 3 * DAY + 96]
    rates[3 * DAY :] *= 1.5
    assert forecast(seen(rates), 1).rate == pytest.approx(6, rel=0.12)


@pytest.mark.parametrize("after", [0, 0.5, 6])
def test_a_step_after_days_of_calm_is_followed_at_once(after):
    assert forecast(seen([2] * 700 + [after]), 1).rate == pytest.approx(after, rel=0.2, abs=0.01)


def test_a_rise_within_the_present_slot_counts_and_noise_does_not():
    calm = seen([2] * 700)
    assert forecast(calm, 1, Count(200, 20)).rate == 10
    assert forecast(calm, 1, Count(60, 20)).rate == pytest.approx(2, rel=0.02)
    assert forecast(calm, 1, Count(60, 20, surprising=True)).rate == 3


@pytest.mark.parametrize("noise", [0.1, 0.3])
def test_the_margin_is_the_forecasts_own_error(noise):
    rates = 5 * np.random.default_rng(2).lognormal(0, noise, 900)
    found = forecast(seen(rates), 1)
    assert spread(found) == pytest.approx(noise, rel=0.25) and not found.steady


def test_hours_in_which_the_agent_was_down_are_not_taken_for_no_demand():
    series = seen([2] * 700)
    series.arrivals[-40:], series.seconds[-40:] = 0, 0
    assert forecast(series, 1).rate == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("ahead", [1, 12, 144])
@pytest.mark.parametrize(
    "rates", [[1] * 12, [0.001] * 600, [0] * 300 + [50] + [0] * 300, [1e5] * 20]
)
def test_any_history_gives_finite_figures(rates, ahead):
    found = forecast(seen(rates), ahead)
    assert np.isfinite([found.rate, found.rise, *found.errors]).all()
    assert found.rate >= 0 and found.errors.min() >= -1


def target_after(*blocking, steady=False, spiky=False):
    arrivals = np.full(len(blocking), 10_000.0)
    return blocking_target(
        0.02, arrivals, arrivals * blocking, len(blocking), Forecast(1, NORMAL, 1, steady, spiky)
    )


def test_refusals_beyond_the_budget_are_made_up_for_and_then_forgotten():
    calm = [0.018] * 24
    assert target_after(*calm, 0.1) < 0.5 * target_after(*calm)
    assert target_after(*calm, 0.1, *[0.005] * 12) >= target_after(*calm)
    assert target_after(*[0.09] * 24) == pytest.approx(LEAST_SHARE * 0.02)
    assert target_after(*[0.09] * 24, *[0] * 50) >= 0.02


def test_an_outage_is_not_made_up_for_and_a_spike_is():
    after = [0.002] * 6
    assert target_after(*[0.5] * 4, *after) > 0.018 > 5 * target_after(0.5, *after)


def test_demand_that_starts_from_nothing_gets_no_margin_beyond_all_reason():
    day = np.zeros(DAY)
    day[108:204] = 0.3
    found = forecast(seen(np.tile(day, 3)[108 : 2 * DAY + 120]), 2)
    assert found.rate * (1 + found.errors.max()) < 0.5


def test_only_moving_demand_may_spend_what_it_has_left_unused():
    assert target_after(*[0] * 24) > 0.02 >= target_after(*[0] * 24, steady=True)
    assert target_after(*[0] * 24, spiky=True) > 2 * target_after(*[0] * 24)
