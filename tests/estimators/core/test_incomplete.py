"""Unknown usage and reporting delay, against quadrature and simulated fleets."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import fold_alike
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.core.optimise import Likelihood, maximise

NONE = np.zeros(0)


def weibull_on_miles(shape, scale):
    return lambda start, end, rate: (start * rate / scale) ** shape - (end * rate / scale) ** shape


def test_a_delay_hides_only_what_the_slack_has_not_covered():
    delay = ReportingDelay(np.array([0.0, 10.0, 100.0]), np.full(3, 1 / 3))
    ends = delay.visible_ends(
        np.array([0.0, 50.0]), np.array([500.0, 90.0]), np.array([4.0, 0.0]), np.array([2.0, 1.0])
    )
    assert ends.tolist() == [[500, 488, 308], [90, 80, 50]]


@pytest.mark.parametrize(
    ("limit", "origin", "copies"),
    [(np.inf, 0.0, 1.0), (36000.0, 0.0, 1.0), (36000.0, 200.0, 1.0), (np.inf, 0.0, 4.0)],
)
def test_an_unread_unit_adds_its_mean_chance_of_no_event(limit, origin, copies):
    one, no_event = np.ones(1), weibull_on_miles(2.5, 80000)
    usage = UnknownUsage(100 * one, 900 * one, copies * one, NONE, NONE, limit, (3.4, 0.6), origin, copies)

    def chance(log_rate):
        rate = np.exp(log_rate)
        end = max(min(900, limit / rate - origin), 100)
        return np.exp(copies * no_event(100, end, rate)) * stats.norm.pdf(log_rate, 3.4, 0.6)

    expected = np.log(integrate.quad(chance, -1, 8, points=[3, 3.5, 3.7, 4.8, 5.9])[0])
    assert usage.log_likelihood(usage.start, no_event) == approx(expected, rel=2e-3)


@pytest.mark.parametrize(("limit", "read"), [(np.inf, 0.0), (36000.0, 0.0), (36000.0, 0.2)])
def test_the_life_and_the_fleet_s_usage_come_back_though_heavy_users_claim_first(limit, read):
    rng, units = np.random.default_rng(0), 100_000
    rate, days = rng.lognormal(3.4, 0.6, units), rng.integers(30, 1096, units) * 1.0
    life, watched = 100_000 * rng.weibull(2.5, units), np.minimum(rate * days, limit)
    failed = life < watched
    seen = failed | (rng.random(units) < read)
    usage = UnknownUsage(
        0 * days[~seen], days[~seen], np.ones((~seen).sum()), rate[seen], np.ones(seen.sum()), limit
    )
    ends, failures = np.log(np.minimum(life, watched)[seen]), np.log(life[failed])

    def value(theta):
        shape, log_scale = np.exp(theta[0]), theta[1]
        known = (theta[0] + shape * (failures - log_scale)).sum() - np.exp(shape * (ends - log_scale)).sum()
        return known + usage.log_likelihood(theta[2:], weibull_on_miles(shape, np.exp(log_scale)))

    top = maximise(Likelihood(value), [0.5, 12, 0, 0])
    assert (np.abs(top.theta[:2] - np.log([2.5, 100_000])) < 3 * np.sqrt(np.diag(top.covariance)[:2])).all()
    assert usage.distribution(top.theta[2:]) == approx((3.4, 0.6), abs=0.05)
    assert np.log(rate[failed]).mean() > 3.7


def test_units_set_apart_are_taken_from_a_given_distribution_and_put_back_for_the_fleet():
    logs = np.random.default_rng(0).normal(3.4, 0.6, 50_000)
    heavy = logs + np.random.default_rng(1).normal(0, 0.8, 50_000) > 3.8
    apart, rest = (heavy.mean(), logs[heavy].mean(), logs[heavy].var()), logs[~heavy]
    whole = (logs.mean(), logs.std())
    given = UnknownUsage(NONE, NONE, NONE, NONE, NONE, given=whole, apart=apart)
    assert given.distribution(NONE) == approx((rest.mean(), rest.std()))
    estimated = UnknownUsage(NONE, NONE, NONE, np.exp(rest), np.ones(len(rest)), apart=apart)
    assert estimated.fleet(estimated.start) == approx(whole)


def test_two_rates_are_no_distribution():
    usage = UnknownUsage(np.zeros(1), np.ones(1), np.ones(1), np.array([10.0, 20.0]), np.ones(2))
    with pytest.raises(NotIdentifiableError, match="usage_rate"):
        usage.log_likelihood(usage.start, weibull_on_miles(2, 100))


def test_folding_keeps_counts_means_and_smooth_totals():
    rng = np.random.default_rng(0)
    columns, count = (
        np.array([rng.uniform(0, 1000, 20_000), rng.integers(0, 3, 20_000)]),
        rng.integers(1, 5, 20_000) * 1.0,
    )
    folded, total = fold_alike(columns, count)
    assert len(total) < 800 and set(folded[1]) == {0, 1, 2}
    assert folded @ total == approx(columns @ count)
    assert folded[0] ** 3 @ total == approx(columns[0] ** 3 @ count, rel=3e-4)
