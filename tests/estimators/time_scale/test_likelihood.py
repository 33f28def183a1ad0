"""The likelihood against one written out life by life with scipy's distributions."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

from prefect_reliability.estimators import fit_time_scale, simulate_time_scale
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.core.optimise import jacobian
from prefect_reliability.estimators.time_scale.likelihood import ScaleModel
from prefect_reliability.estimators.time_scale.lives import (
    UnknownUsageRows,
    UsageLives,
    read_rows,
    split_unknown_usage,
)
from prefect_reliability.estimators.time_scale.scale import Scale

SCALES = ("days", "miles")
DELAY = ReportingDelay(np.array([0.0, 5.0, 20.0, 60.0]), np.array([0.2, 0.4, 0.3, 0.1]))
COLUMNS = [
    "days",
    "miles",
    "start:days",
    "start:miles",
    "after:days",
    "after:miles",
    "failed",
    "quantity",
    "slack_days",
]
KNOWN = [
    (500, 9000, 0, 0, None, None, True, 1, 99),
    (300, 20000, 100, 5000, None, None, True, 2, 99),
    (700, 15000, 0, 0, 400, 11000, True, 1, 99),
    (650, 30000, 0, 0, 0, 0, True, 1, 99),
    (900, 10000, 200, 1000, None, None, False, 3, 99),
    (400, 14000, 0, 0, None, None, False, 5, 0),
    (800, 24000, 0, 0, None, None, True, 1, 0),
]
READING = (600.0, 8000.0)
UNREAD = [
    (600, None, 0, None, None, None, False, 7, 99),
    (900, None, 300, None, None, None, False, 2, 10),
    (450, None, 50, None, None, None, True, 1, 99),
    (500, None, 0, None, 350, None, True, 1, 99),
]
LIMIT = 36000.0
LAWS = {
    "weibull": lambda mu, sigma: stats.weibull_min(1 / sigma, scale=np.exp(mu)),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "loglogistic": lambda mu, sigma: stats.fisk(1 / sigma, scale=np.exp(mu)),
}


def model_of(form, distribution, given, truncated=False):
    frame = pl.DataFrame(KNOWN + UNREAD, dict.fromkeys(COLUMNS, pl.Float64), orient="row")
    rows, unknown_usage, meter = split_unknown_usage(read_rows(frame, SCALES, DELAY), SCALES)
    rates = rows.end[1] / rows.end[0]
    usage = UnknownUsage(
        unknown_usage.start[0], unknown_usage.end[0], unknown_usage.count, rates, rows.count, LIMIT, given
    )
    lives = UsageLives(
        SCALES,
        rows,
        np.array([6]),
        np.array(READING)[:, None],
        UnknownUsageRows(unknown_usage, meter, usage, truncated),
    )
    return ScaleModel.of(
        lives, Scale(form, SCALES, np.array([600.0, 18000.0]), (0, 1)), life_distribution(distribution)
    )


def written_out(form, law, share, log_rate):
    def age(days, miles):
        x, y = days / 600, miles / 18000
        return share * x + (1 - share) * y if form == "linear" else x**share * y ** (1 - share)

    def chance(days, miles, start, start_miles, after, after_miles, failed, slack, usage_rates, cover=np.inf):
        def survival(day):
            day = np.maximum(np.minimum(day, cover), start)
            return law.sf(age(day, start_miles + (day - start) * (miles - start_miles) / (days - start)))

        if not failed:
            top = sum(
                w * survival(days - max(d - slack, 0)) for d, w in zip(DELAY.days, DELAY.weights, strict=True)
            )
        elif after is None:
            speed = (
                age(days + 1e-3, miles + 1e-3 * usage_rates) - age(days - 1e-3, miles - 1e-3 * usage_rates)
            ) / 2e-3
            top = law.pdf(age(days, miles)) * speed * (days <= cover)
        else:
            top = (survival(after) if after_miles is None else law.sf(age(after, after_miles))) - survival(
                days
            )
        return top / law.sf(age(start, start_miles))

    total = 0.0
    for row, (days, miles, start, start_miles, *fate, count, slack) in enumerate(KNOWN):
        before = READING if row == 6 else (start, start_miles)
        usage_rates = (miles - before[1]) / (days - before[0])
        total += count * np.log(chance(days, miles, start, start_miles, *fate, slack, usage_rates))
    logs = np.linspace(log_rate[0] - 6 * log_rate[1], log_rate[0] + 5 * log_rate[1], 4001)
    rate = np.exp(logs)
    for days, _, start, _, *fate, count, slack in UNREAD:
        chances = chance(days, days * rate, start, start * rate, *fate, slack, rate, LIMIT / rate)
        total += count * np.log(integrate.trapezoid(chances * stats.norm.pdf(logs, *log_rate), logs))
    return total


@pytest.mark.parametrize("form", ["linear", "multiplicative"])
@pytest.mark.parametrize("distribution", list(LAWS))
def test_every_kind_of_life_adds_its_own_chance(form, distribution):
    model = model_of(form, distribution, (3.4, 0.5))
    expected = written_out(form, LAWS[distribution](0.5, 0.6), 0.3, (3.4, 0.5))
    assert model.value(np.array([0.3, 0.5, np.log(0.6)])) == approx(expected, abs=0.005)


def assert_slopes_match(model, theta):
    free = np.full(len(theta), np.inf)
    value, gradient, hessian = model.derivatives(theta)
    assert value == approx(model.value(theta))
    assert gradient == approx(jacobian(model.value, theta, -free, free), rel=1e-5, abs=1e-6)
    assert hessian == approx(
        jacobian(lambda at: model.derivatives(at)[1], theta, -free, free), rel=1e-5, abs=1e-5
    )


@pytest.mark.parametrize("form", ["linear", "multiplicative"])
@pytest.mark.parametrize("distribution", list(LAWS))
def test_derivatives_match_differences(form, distribution):
    for truncated in (False, True):
        assert_slopes_match(
            model_of(form, distribution, None, truncated), np.array([0.3, 0.5, -0.6, -0.4, 0.2])
        )


@pytest.mark.parametrize("form", ["linear", "multiplicative"])
def test_three_measures_reach_the_optimum_of_a_plain_search(form):
    rng = np.random.default_rng(3)
    rates = {"miles": rng.lognormal(3, 0.8, 300), "starts": rng.lognormal(1, 0.8, 300)}
    weights = (
        {"days": 0.5, "miles": 0.03, "starts": 0.47}
        if form == "linear"
        else {"days": 0.3, "miles": 0.4, "starts": 0.3}
    )
    lives = simulate_time_scale(rates, weights, 3, 2000, form=form, limit={"days": 900}, seed=rng)
    ends, failed = lives.select("days", *rates).to_numpy(), lives["failed"].to_numpy()

    def cost(guess):
        blend = np.array([1 - guess[0] - guess[1], guess[0], guess[1]])
        age = ends @ blend if form == "linear" else np.prod(ends**blend, axis=1)
        hazard = (age / (1000 * guess[3])) ** guess[2]
        return hazard.sum() - np.log(guess[2] * hazard / ends[:, 0])[failed].sum()

    start = [weights["miles"], weights["starts"], 3, 2]
    plain = optimize.minimize(
        cost, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9, "maxiter": 3000}
    )
    fit = fit_time_scale(lives, ["days", *rates], form=form)
    assert fit.log_likelihood == approx(-plain.fun, abs=1e-5)
    assert fit.parameters["estimate"][:2].to_list() == approx(plain.x[:2], rel=1e-3)
    assert_slopes_match(fit._inference.model, np.array([0.3, 0.6, 0.2, -1.0]))

    upper = fit.parameters["upper"][0]
    held = optimize.minimize(lambda rest: cost([upper, *rest]), plain.x[1:], method="Nelder-Mead", tol=1e-8)
    assert 2 * (held.fun - plain.fun) == approx(stats.chi2.ppf(0.95, 1), abs=0.01)
