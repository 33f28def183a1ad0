"""The forecast's mean and variance against closed forms and against fleets simulated unit by unit."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_states import renewal, repairable

from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.retirement import Retirement
from prefect_reliability.forecasting.expectation import expect
from prefect_reliability.forecasting.fleet import Cover

ENDS = np.array([30.0, 120.0, 365.0])
DELAY = ReportingDelay(np.array([10.0, 40.0, 120.0]), np.array([0.4, 0.4, 0.2]))
SPANS = [(0, 30), (30, 120), (120, 365), (0, 30), (0, 120), (0, 365), (-np.inf, 0), (-np.inf, np.inf)]


def fleet(state, cover=np.inf, quantity=1.0, **more):
    days = state.usage_rates.age_days
    ones = np.ones(len(days))
    return Cover(
        **{"quantity": quantity * ones, "days_left": cover - days, "service_days": days, "watched_days": days}
        | {"blind_days": np.maximum(days - cover, 0)}
        | more
    )


def assert_like(expected, unit, day, units, variance_within=0.06):
    """The simulated events of `units` like units, on days from now, have the forecast's moments."""
    counts = np.array(
        [np.bincount(unit[(day > a) & (day <= b)], minlength=len(units))[units] for a, b in SPANS]
    )
    mean, excess = expected.mean[0, -1], expected.excess[0, -1]
    error = counts.std(axis=1) / np.sqrt(units.sum())
    assert np.all(np.abs(counts.mean(axis=1) - mean) <= 4 * error + 0.004 * mean + 1e-4)
    assert counts.var(axis=1) == pytest.approx(mean + excess, rel=variance_within, abs=2e-3)
    assert (counts[5] == 0).mean() == pytest.approx(np.exp(expected.row_log_none[0]), abs=0.008)


def test_a_unit_expects_its_posterior_frailty_times_the_rise_of_each_mode():
    rate, shape, variance = np.array([0.01, 1e-5]), np.array([0.7, 2.0]), 1.5
    state = repairable(rate, shape, [400.0], variance=variance, events=3)
    expected = expect(state, fleet(state), ENDS)
    frailty = (1 + variance * 3) / (1 + variance * (rate * 400**shape).sum())
    year = frailty * rate * (765**shape - 400**shape)
    size = 3 + 1 / variance
    assert expected.mean[0, :, 5] == pytest.approx([*year, year.sum()])
    assert expected.excess[0, :, 5] == pytest.approx(np.array([*year, year.sum()]) ** 2 / size)
    assert expected.row_log_none[0] == pytest.approx(-size * np.log1p(year.sum() / size))


def test_a_batch_expects_what_its_units_do():
    units = repairable(0.002, 1.1, [300.0] * 4, variance=2.0, events=np.array([0, 0, 1, 5]))
    batch = repairable(0.002, 1.1, [300.0], variance=2.0, events=6)
    apart, together = expect(units, fleet(units), ENDS), expect(batch, fleet(batch, quantity=4), ENDS)
    assert together.mean == pytest.approx(apart.mean)
    assert together.excess == pytest.approx(apart.excess)


def test_a_quiet_car_of_unknown_mileage_matches_simulated_cars_that_reported_nothing():
    rng, cars, age = np.random.default_rng(1), 300_000, 500.0
    use, frailty = rng.lognormal(np.log(40), 0.6, cars), rng.gamma(1 / 0.8, 0.8, cars)
    reach = np.minimum(36_000, use * 1095)
    unit = np.repeat(np.arange(cars), rng.poisson(frailty * 2e-6 * reach**1.3))
    day = reach[unit] * rng.random(len(unit)) ** (1 / 1.3) / use[unit] - age
    reported = day + rng.choice(DELAY.days, len(unit), p=DELAY.weights) <= 0
    state = repairable(2e-6, 1.3, [np.nan], variance=0.8, per_day=np.nan, usage=np.array([[np.log(40), 0.6]]))
    state = replace(state, usage_rates=replace(state.usage_rates, age_days=np.array([age])))
    cover = fleet(state, 1095, meter_limits={"miles": 36_000}, delay=DELAY)
    quiet = np.bincount(unit[reported], minlength=cars) == 0
    assert_like(expect(state, cover, ENDS, to_cover_end=True), unit, day, quiet)


def test_unreported_claims_of_a_constant_rate_are_the_rate_times_the_mean_delay():
    state = repairable(0.01, 1.0, [400.0, 730.0, 900.0])
    state = replace(state, seen_end=np.array([400.0, 700, 700]), seen_slack_days=np.array([0.0, 30, 200]))
    expected = expect(state, fleet(state, 700, delay=DELAY), ENDS, to_cover_end=True)
    unreported = 0.01 * (44 + 0.4 * 10 + 0.2 * 90)
    assert expected.mean[0, -1, -2:] == pytest.approx([unreported, unreported + 3])
    assert expected.row_events == pytest.approx([3, 0, 0])


@pytest.mark.parametrize(
    ("distribution", "shape", "scale", "age", "renews", "delay"),
    [
        ("weibull", 3.0, 400.0, 250.0, True, False),
        ("weibull", 0.6, 300.0, 20.0, True, False),
        ("weibull", 4.0, 25.0, 10.0, True, False),
        ("lognormal", 1.5, 300.0, 200.0, True, True),
        ("loglogistic", 3.0, 500.0, 300.0, False, True),
    ],
)
def test_a_part_and_its_successors_match_simulated_lives(distribution, shape, scale, age, renews, delay):
    rng, parts, life = np.random.default_rng(2), 60_000, life_distribution(distribution)
    lives = life.quantile(
        rng.random((parts, int(6 + 1400 / scale) if renews else 1)), np.log(scale), 1 / shape
    )
    lives = np.hstack([lives, life.quantile(rng.random((parts, 14 * (shape < 1))), np.log(scale), 1 / shape)])
    days = np.cumsum(lives, axis=1) - age
    quiet = days[:, 0] + (rng.choice(DELAY.days, parts, p=DELAY.weights) if delay else 0) > 0
    unit, _ = np.nonzero(days <= 900 - age)
    state = replace(renewal(shape, scale, [age], distribution=distribution), renews=renews)
    cover = fleet(state, 900, **({"delay": DELAY} if delay else {}))
    expected = expect(state, cover, ENDS, to_cover_end=True)
    # Within a period, failures are taken to fall evenly, so those variances are only near.
    assert_like(expected, unit, days[days <= 900 - age], quiet, variance_within=0.3 if renews else 0.05)


def test_exponential_lives_renew_as_a_poisson_process():
    state = renewal(1.0, 50.0, [0.0, 700.0])
    expected = expect(state, fleet(state), ENDS)
    assert expected.mean[0, -1, :6] == pytest.approx(np.array([30, 90, 245, 30, 120, 365]) * 2 / 50, rel=2e-3)
    assert np.abs(expected.excess[0, -1, :6] / expected.mean[0, -1, :6]).max() < 0.03


def test_causes_share_a_life_as_their_hazards_do():
    state = renewal(2.0, 1000.0, [100.0, 600.0])
    causes = {
        name: replace(state.life, mu=state.life.mu - np.log(share) / 2)
        for name, share in (("a", 0.25), ("b", 0.75))
    }
    state = replace(state, causes=causes)
    mean = expect(state, fleet(state), ENDS).mean[0, :, :6]
    assert mean[:2] == pytest.approx(np.outer([0.25, 0.75], mean[2]))


@pytest.mark.parametrize("family", ["repairable", "renewal"])
def test_a_sample_of_rows_rescales_each_draw_as_all_of_them_would(family):
    rng = np.random.default_rng(3)
    age = rng.uniform(1, 1000, 600)
    state = (
        repairable(1e-4, 1.4, age, variance=1.0, events=rng.poisson(age / 800), error=0.1)
        if family == "repairable"
        else renewal(2.0, 2000.0, age, error=0.1)
    )
    sampled, whole = (
        expect(state, fleet(state, 1095), ENDS, to_cover_end=True, sampled_rows=rows).mean[:, -1, [0, 5, 7]]
        for rows in (128, 600)
    )
    assert np.all((sampled - whole).std(axis=0) < 0.06 * whole.std(axis=0))


@given(st.lists(st.floats(0, 2000), min_size=1, max_size=6), st.floats(0.3, 5), st.booleans())
def test_totals_agree_whatever_the_fleet(ages, shape, parts):
    state = renewal(shape, 900.0, ages) if parts else repairable(900.0**-shape, shape, ages, variance=1.0)
    expected = expect(state, fleet(state, 1095, delay=DELAY), ENDS, to_cover_end=True)
    mean = expected.mean[0, -1]
    assert mean[5] == pytest.approx(expected.row_events.sum()) == pytest.approx(mean[:3].sum())
    assert mean[7] >= mean[5] + mean[6] - 1e-9
    assert np.all(-np.expm1(expected.row_log_none) <= expected.row_events + 0.01)
    assert np.all(expected.row_events[np.array(ages) >= 1095] == 0)


def test_a_unit_that_may_be_retired_matches_simulated_units():
    rng, units, age = np.random.default_rng(8), 200_000, 300.0
    state = repairable(2e-5, 1.7, [age], variance=0.5, events=1)
    frailty = rng.gamma(1 / 0.5 + 1, 1 / (1 / 0.5 + 2e-5 * age**1.7), units)
    unit = np.repeat(np.arange(units), rng.poisson(frailty * 2e-5 * (1500**1.7 - age**1.7)))
    day = rng.uniform(age**1.7, 1500**1.7, len(unit)) ** (1 / 1.7) - age
    before = day < rng.exponential(2000, units)[unit]
    cover = fleet(state, 1500, retirement=Retirement(np.array([1 / 2000]), 30.0, 1.0, 1e-6))
    expected = expect(state, cover, ENDS, to_cover_end=True)
    assert_like(expected, unit[before], day[before], np.ones(units, dtype=bool), variance_within=0.1)
