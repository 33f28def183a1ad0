import numpy as np
import polars as pl
import pytest
from scipy import stats

from prefect_reliability.estimators import (
    InvalidDataError,
    NotIdentifiableError,
    fit_pooled_srp,
    fit_srp,
    simulate_srp,
)
from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS
from prefect_reliability.estimators.core.renewal import Renewals
from prefect_reliability.estimators.srp.pooled import Pool, deconvolved, poisson_likelihood
from prefect_reliability.estimators.srp.renewals import after_untraced_use, replacements_ahead

WEIBULL = DISTRIBUTIONS["weibull"]


def test_renewal_function_and_density_of_the_gamma_of_shape_two():
    gamma, ages = stats.gamma(2), np.array([0.001, 0.1, 1, 3, 10, 24, 100])
    renewals = Renewals.solve(gamma.cdf, 100, 2.0)
    assert renewals.expected(ages) == pytest.approx(ages / 2 - (1 - np.exp(-2 * ages)) / 4, rel=1e-3)
    assert gamma.pdf(ages) + renewals.later_density(ages) == pytest.approx(
        (1 - np.exp(-2 * ages)) / 2, rel=3e-3
    )


def test_exponential_lives_make_a_homogeneous_poisson_process():
    pool = Pool.of(
        np.array([0.5, 1.5, 2.5]), np.array([0.0, 0, 1]), np.array([1.0, 3, 2]), np.array([4, 2, 5])
    )
    rate, exposure = 0.7, 4 + 6 + 5
    value = poisson_likelihood(pool, WEIBULL, 0.0).at(np.array([np.log(rate), 0.0]))
    assert value == pytest.approx(np.log(rate * np.array([6, 7, 2])).sum() - rate * exposure, abs=2e-3)


def test_a_part_with_no_memory_expects_the_same_at_any_age():
    assert replacements_ahead(WEIBULL, 0.0, 1.0, np.array([0.0, 0.5, 30]), 2.5) == pytest.approx(
        2.5, rel=1e-3
    )


def test_ages_after_unseen_use_are_those_simulated():
    events, _ = simulate_srp(np.full(40_000, 1.5), 1, 3, 1)
    installed = events.group_by("unit_id").agg(pl.col("age").max())["age"].sum() / 40_000
    _, age, count = after_untraced_use(
        WEIBULL, 0.0, 1 / 3, np.array([0]), np.zeros(1), np.ones(1), np.array([1.5])
    )
    assert (count.sum(), count @ age) == pytest.approx((1, 1.5 - installed), abs=0.01)


def test_deconvolution_recovers_the_distribution():
    events, _ = simulate_srp([2.0], 100_000, 2, 1)
    ages, share = deconvolved(
        Pool.of(events["age"].to_numpy(), np.zeros(1), np.array([2.0]), np.array([100_000]))
    )
    assert ages[-1] > 1.7
    assert np.abs(share - stats.weibull_min(2).cdf(ages)).max() < 0.01


@pytest.mark.parametrize(
    ("name", "shape", "method"),
    [("weibull", 0.75, "poisson"), ("lognormal", 2, "poisson"), ("weibull", 3, "deconvolution")],
)
def test_staggered_fleets_recover_the_truth(name, shape, method):
    events, units = simulate_srp(np.linspace(0.3, 2, 400), 16, shape, 1, distribution=name, seed=1)
    fit = fit_pooled_srp(events["age"], units, 16, name, method=method, replicates=20)
    truth = [0, 1 / shape] if name == "lognormal" else [shape, 1]
    assert (
        np.abs(fit.parameters["estimate"].to_numpy() - truth) < 3.5 * fit.parameters["std_error"].to_numpy()
    ).all()
    assert set(fit.parameters["method"]) == {"bootstrap_t"}
    assert list(fit.charts()) == ["renewal", "probability", "reliability"]


def test_the_poisson_fit_uses_systems_seen_late():
    events, units = simulate_srp(np.linspace(1, 2, 300), 16, 3, 1, seed=2)
    units = units.with_columns(start=pl.col("end") - 0.8)
    ages = events.join(units, on="unit_id").filter(pl.col("age") > pl.col("start"))["age"]
    fit = fit_pooled_srp(ages, units, 16, interval="wald")
    assert [fit.estimate("shape"), fit.estimate("scale")] == pytest.approx([3, 1], rel=0.06)
    with pytest.raises(NotIdentifiableError, match="from new"):
        fit_pooled_srp(ages, units, 16, method="deconvolution")


def test_with_few_second_failures_pooling_loses_nothing():
    events, units = simulate_srp(np.linspace(0.1, 0.4, 300), 16, 3, 1, seed=3)
    pooled, exact = fit_pooled_srp(events["age"], units, 16, replicates=59), fit_srp(events, units, 16)
    for column, tolerance in (("estimate", 0.01), ("lower", 0.1), ("upper", 0.1)):
        assert pooled.parameters[column].to_list() == pytest.approx(
            exact.parameters[column].to_list(), rel=tolerance
        )


@pytest.mark.parametrize(
    ("slots", "end", "method"), [(20, 1.0, "deconvolution"), (20, 2.5, "poisson"), (200, 0.5, "poisson")]
)
def test_the_rule_of_the_thesis(slots, end, method):
    events, units = simulate_srp([end], slots, 3, 1)
    assert fit_pooled_srp(events["age"], units, slots, replicates=10).method == method


@pytest.mark.parametrize(
    ("ages", "error", "message"),
    [
        ([], NotIdentifiableError, "No part has failed"),
        ([5, 5], NotIdentifiableError, "last age"),
        ([0, 1], InvalidDataError, "at age 0, when 0 slots"),
        ([1, 6], InvalidDataError, "at age 6, when 0 slots"),
        ([2, 2, 2], InvalidDataError, "3 replacements at age 2, when 2 slots"),
    ],
)
def test_refusals(ages, error, message):
    with pytest.raises(error, match=message):
        fit_pooled_srp(ages, {"end": [5]}, 2)
