"""The check of fit, and the marking of extrapolations. All data is simulated."""

import numpy as np
import pytest
from scipy import stats

from prefect_reliability.estimators import (
    fit_life,
    fit_pooled_srp,
    fit_probability_plot,
    fit_srp,
    simulate_lives,
)


def test_one_wild_age_is_a_warning_in_python_too():
    lives = 2600 * (-np.log(1 - (np.arange(300) + 0.5) / 300)) ** (1 / 2.5)
    assert fit_life(lives).warnings == ()
    for fit in (
        fit_life(np.append(lives, 999_999)),
        fit_life(np.append(lives, 999_999), adapt=True),
    ):
        assert fit.warnings == (fit.checks().filter(passed=False)["finding"].item(),)


def test_on_one_grid_of_inspections_the_statistic_is_the_multinomial_deviance():
    ends, found = np.array([1.0, 2, 3, 4, 5]), np.array([30, 12, 9, 20, 41])
    fit = fit_life([*ends, 5], [1] * 5 + [0], after=[*(ends - 1), None], quantity=[*found, 388])
    chances = np.diff(
        [0, *stats.weibull_min(fit.estimate("shape"), scale=fit.estimate("scale")).cdf(ends), 1]
    )
    deviance = stats.power_divergence([*found, 388], 500 * chances, lambda_=0).statistic
    assert fit.checks().select("statistic", "passed").row(0) == (pytest.approx(deviance), False)


@pytest.mark.parametrize(("size", "inspected"), [(15, False), (150, False), (150, True)])
def test_p_values_hold_their_level_under_censoring_and_late_entry(size, inspected):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(150):
        start, step = rng.choice([0, 0.2], size), rng.uniform(0.1, 0.3, size)
        time, failed, _ = simulate_lives(start + 6 * step, 1.5, 1, start=start, seed=rng).to_numpy().T
        found = start + step * np.ceil((time - start) / step - 1e-9)
        time, after = (found, np.maximum(found - step, 0)) if inspected else (time, None)
        p_values.append(
            fit_life(time, failed, interval="wald", start=start, after=after).checks()["p_value"][0]
        )
    tested = np.array([p for p in p_values if p is not None])
    assert len(tested) > 140 and 0.02 < np.mean(tested < 0.1) < 0.17


def test_twenty_failures_are_enough_to_see_a_gross_misfit():
    time, failed = np.append(np.linspace(1, 50, 20), 2000), [1] * 20 + [0]
    for fit in (fit_life, lambda *data, **more: fit_probability_plot(*data, interval="wald", **more)):
        assert "does not suit" in fit(time, failed, quantity=[1] * 20 + [500]).warnings[-1]


def test_a_replacement_log_that_misfits_warns_in_python():
    ages = np.append(np.linspace(1, 20, 14), np.linspace(900, 1000, 14))
    events, units = {"unit_id": np.arange(28), "age": ages}, {"unit_id": np.arange(200), "end": [1000] * 200}
    for fit in (fit_srp(events, units, 4), fit_pooled_srp(ages, units, 4, interval="wald")):
        assert "does not suit" in fit.warnings[-1]


def test_figures_far_outside_the_data_are_marked():
    fit = fit_life(*simulate_lives(np.full(3000, 200.0), 2, 1000)[:, :2])
    assert fit.extrapolated == ("b50", "mean_life") and "b50, mean_life" in fit.notes[0]
    late = simulate_lives(np.full(5000, 2000.0), 2, 1000, start=1000)
    assert fit_life(late["time"], late["failed"], start=late["start"]).extrapolated == ("b1", "b10")
