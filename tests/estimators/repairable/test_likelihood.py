"""The folded likelihood against a unit-by-unit sum, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import minimize
from scipy.special import gammaln

from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.core.optimise import Likelihood, maximise
from prefect_reliability.estimators.repairable import cohorts, fit_competing_risks, likelihood, simulate_fleet
from prefect_reliability.estimators.repairable.fit import Options, fit_fleet
from prefect_reliability.estimators.repairable.fleet import UnknownUsageUnits, Windows, read_fleet
from prefect_reliability.estimators.repairable.resample import _Simulator, refit

MODES = ["a", "b", "c"]
FULL = {"covariates": ["load"], "exposure": "length", "interval": "wald"}


def awkward_fleet(seed, units=40):
    """Two windows a unit, late entry, a batch, a covariate, an exposure and masked causes."""
    rng = np.random.default_rng(seed)
    load, length, frailty = rng.normal(5, 2, units), rng.uniform(0.5, 2, units), rng.gamma(2, 0.5, units)
    quantity, owner = np.where(np.arange(units) == 0, 3, 1), np.repeat(np.arange(units), 2)
    start = rng.choice([0.0, 2.0], 2 * units)
    scale = (frailty * quantity * length * np.exp(0.2 * (load - 5)))[owner]
    end = start + rng.uniform(1, 8, 2 * units)
    events, windows = simulate_fleet(
        end, [0.3, 0.1, 0.02], [0.7, 1.2, 2], start=start, exposure=scale, modes=MODES, seed=rng
    )
    luck, mode = pl.Series(rng.random(len(events))), pl.col("mode")
    mode = (
        pl.when(luck < 0.15)
        .then(None)
        .when((luck < 0.3) & (mode != "c"))
        .then(pl.lit("b | a"))
        .otherwise(mode)
    )
    events = events.with_columns(window="unit_id", unit_id=pl.col("unit_id") // 2, mode=mode)
    return events, windows.with_columns(
        unit_id=owner, load=load[owner], length=length[owner], quantity=quantity[owner]
    )


def plain_log_likelihood(events, windows, centre):
    windows, events = windows.to_dicts(), events.to_dicts()

    def total(rate, shape, coef, variance):
        value, mean, count = 0.0, {}, {}
        risk = [w["length"] * rate * np.exp(coef * (w["load"] - centre)) for w in windows]
        for w, own in zip(windows, risk, strict=True):
            key = w["unit_id"], w["quantity"]
            mean[key] = mean.get(key, 0) + own @ (w["end"] ** shape - w["start"] ** shape)
        for event in events:
            allowed = [name in (event["mode"] or "abc") for name in MODES]
            value += np.log((risk[event["window"]] * shape * event["age"] ** (shape - 1)) @ allowed)
            count[event["unit_id"]] = count.get(event["unit_id"], 0) + 1
        for (unit, quantity), expected in mean.items():
            n, degrees = count.get(unit, 0), quantity / variance
            value += gammaln(n + degrees) - gammaln(degrees) + n * np.log(variance)
            value -= (n + degrees) * np.log1p(variance * expected)
        return value

    return total


def test_the_fit_is_the_maximum_of_the_plain_sum():
    events, windows = awkward_fleet(1)
    fit = fit_competing_risks(events, windows, **FULL)
    plain = plain_log_likelihood(events, windows, fit.estimate("centre:load"))
    coef = [fit.estimate("coef:load", mode) for mode in MODES]
    top = np.r_[np.log(fit.rate), fit.shape, coef, fit.frailty_variance]
    value, gradient, hessian = Likelihood(lambda x: plain(np.exp(x[:3]), x[3:6], x[6:9], x[9])).expand(top)
    assert fit.log_likelihood == approx(value, abs=1e-8)
    assert gradient == approx(0, abs=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian))) * np.r_[fit.rate, np.ones(7)]
    names = ["rate", "shape", "coef:load", "frailty_variance"]
    published = np.concatenate([fit.parameters.filter(parameter=name)["std_error"] for name in names])
    assert published == approx(errors, rel=2e-3)


def unread_fleet(on_meter):
    """Units with no event lose their reading; recent windows are not fully reported."""
    rng = np.random.default_rng(4)
    days, use = rng.integers(1, 9, 150) * 100.0, rng.lognormal(np.log(40), 0.5, 150)
    usage_rates, covered = use if on_meter else np.ones(150), np.minimum(days, 20_000 / use)
    events, units = simulate_fleet(
        covered * usage_rates, 1 / (400 * usage_rates.mean()) ** 1.3, 1.3, frailty_variance=1, seed=rng
    )
    fleet = read_fleet(events, units)
    read = fleet.counts > 0
    usage = UnknownUsage(
        0 * days[~read], days[~read], np.ones((~read).sum()), use[read], np.ones(read.sum()), 20_000
    )
    zeros = np.zeros((~read).sum())
    return replace(
        fleet,
        windows=Windows(
            np.flatnonzero(read),
            0 * days[read],
            (covered * usage_rates)[read],
            (days - covered)[read],
            usage_rates[read],
        ),
        events=replace(fleet.events, window=(np.cumsum(read) - 1)[fleet.events.window]),
        unknown_usage=UnknownUsageUnits(
            Windows(np.flatnonzero(~read), zeros, days[~read], zeros, None if on_meter else zeros + 1),
            zeros,
            usage,
            "miles",
        ),
        delay=ReportingDelay(np.array([0.0, 20.0, 150.0]), np.array([0.5, 0.3, 0.2])),
    )


@pytest.mark.parametrize("on_meter", [True, False])
def test_delay_and_unknown_usage_match_a_direct_maximisation(on_meter):
    fleet = unread_fleet(on_meter)
    fit, windows, delay = fit_fleet(fleet, Options(interval="wald")), fleet.windows, fleet.delay
    ends, unit = (
        delay.visible_ends(windows.start, windows.end, windows.slack_days, windows.per_day),
        windows.end.mean(),
    )
    counts, days = fleet.counts[windows.unit], np.unique(fleet.unknown_usage.windows.end)[:, None]

    def plain(x):
        level, shape, variance = np.exp(x[:3])
        mean = level * (ends / unit) ** shape @ delay.weights
        value = np.log(level * shape * (fleet.events.age / unit) ** shape / fleet.events.age).sum()
        value += (gammaln(counts + 1 / variance) - gammaln(1 / variance) + counts * np.log(variance)).sum()
        value -= (counts + 1 / variance) @ np.log1p(variance * mean)

        def log_no_event(_start, end, rate):
            visible = np.maximum(np.minimum(end[..., None], days[..., None] - delay.days), 0)
            ages = visible * (rate[..., None] if on_meter else 1) / unit
            return -np.log1p(variance * level * ages**shape @ delay.weights) / variance

        return value + fleet.unknown_usage.usage.log_likelihood(x[3:], log_no_event)

    direct = maximise(Likelihood(plain), np.zeros(5))
    assert [fit.rate[0] * unit ** fit.shape[0], fit.shape[0], fit.frailty_variance] == approx(
        np.exp(direct.theta[:3]), rel=1e-4
    )
    assert fit.log_likelihood == approx(direct.log_likelihood, abs=1e-6)
    errors = fit.parameters["std_error"].to_numpy()[1:3] / np.exp(direct.theta[1:3])
    assert errors == approx(np.sqrt(np.diag(direct.covariance))[1:3], rel=2e-3)


def test_a_common_shape_is_the_constrained_maximum():
    events, windows = awkward_fleet(2, 20)
    fit = fit_competing_risks(events, windows, shapes="common", exposure="length", interval="wald")
    plain = plain_log_likelihood(events, windows, 0)
    start = np.log([*fit.rate, fit.shape[0], fit.frailty_variance]) + 0.05
    direct = minimize(lambda x: -plain(np.exp(x[:3]), np.exp(x[[3, 3, 3]]), np.zeros(3), np.exp(x[4])), start)
    assert fit.log_likelihood == approx(-direct.fun, abs=1e-5)
    assert fit.shape == approx(np.exp(direct.x[3]), rel=1e-3)


@pytest.mark.parametrize("shapes", ["separate", "common"])
def test_the_batched_refit_finds_what_the_shared_optimiser_does(shapes):
    fit = fit_competing_risks(*awkward_fleet(3), shapes=shapes, **FULL)
    model, optimum = fit._model, fit._uncertainty.optimum
    sample = _Simulator.of(model, optimum.theta).draw(8, np.random.default_rng(0))
    for number, theta in enumerate(refit(model, sample, optimum.theta)):
        alone = replace(model, sample=sample.take(np.array([number]))).solve(optimum.theta)
        assert (np.abs(theta - alone.theta) < 0.1 * np.sqrt(np.diag(optimum.covariance))).all()


def test_rounded_folding_and_small_blocks_change_nothing_that_matters(monkeypatch):
    rng = np.random.default_rng(5)
    events, units = simulate_fleet(
        rng.uniform(1, 9, 4000), [0.3, 0.01], [0.6, 2.5], frailty_variance=1, seed=rng
    )
    exact = fit_competing_risks(events, units, interval="wald")
    monkeypatch.setattr(cohorts, "MOST_EXACT_WORK", 10)
    monkeypatch.setattr(likelihood, "CHUNK", 100)
    rounded = fit_competing_risks(events, units, interval="wald")
    assert len(rounded._model.cohorts.size) < 120 and len(rounded._model.blocks) > 3
    moved = (rounded.parameters["estimate"] - exact.parameters["estimate"]) / exact.parameters["std_error"]
    assert moved.abs().max() < 0.05
    assert rounded.curves()["estimate"].to_numpy() == approx(exact.curves()["estimate"].to_numpy(), rel=0.02)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), power=st.integers(-6, 8))
def test_neither_the_unit_of_time_nor_the_row_order_matters(seed, power):
    rng, factor = np.random.default_rng(seed), 10.0**power
    events, units = simulate_fleet(
        rng.uniform(2, 9, 50), [0.5, 0.1], [0.8, 1.7], frailty_variance=0.5, seed=rng
    )
    fit = fit_competing_risks(events, units, interval="wald")
    events = events.with_columns(pl.col("age") * factor).sample(fraction=1, shuffle=True, seed=1)
    units = units.with_columns(pl.col("end") * factor).sample(fraction=1, shuffle=True, seed=2)
    other = fit_competing_risks(events.to_pandas(), units.to_pandas(), interval="wald")
    assert other.shape == approx(fit.shape, rel=1e-5)
    assert other.frailty_variance == approx(fit.frailty_variance, rel=1e-4, abs=1e-8)
    assert other.expected_events([5 * factor]) == approx(fit.expected_events([5]), rel=1e-5)
