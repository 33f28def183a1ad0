"""Checks, curves and plots of a growth fit."""

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.chart import Chart, layer
from prefect_reliability.estimators.core.result import Check, check_frame
from prefect_reliability.estimators.growth.pexp import Estimate
from prefect_reliability.estimators.growth.result import Diagnosis
from prefect_reliability.estimators.growth.stages import Stages
from prefect_reliability.estimators.repairable.charts import curve_charts
from prefect_reliability.estimators.repairable.checks import (
    ALARM,
    DISPLACED,
    FEWEST_CHECKED,
    LEAST_EVENTS,
    SIMULATIONS,
    cramer_von_mises_p,
    cramer_von_mises_statistic,
)
from prefect_reliability.estimators.repairable.curves import Curves, curve_ages
from prefect_reliability.estimators.repairable.fleet import Fleet
from prefect_reliability.estimators.repairable.mcf import curve_band, unit_risk_set
from prefect_reliability.estimators.repairable.modes import one_mode, read_labels
from prefect_reliability.estimators.repairable.trend import trend_checks
from prefect_reliability.estimators.repairable.uncertainty import Band


def diagnose(
    fleet: Fleet, stages: Stages, estimate: Estimate, *, discrete: bool, level: float, scale: str, seed: int
) -> Diagnosis:
    """For the piecewise exponential model."""
    rng, rates = np.random.default_rng(seed), estimate.rates(stages.number)
    residuals = stages.length * rates
    if discrete:
        # A geometric count is an exponential rounded up: a random part of the last trial undoes the rounding.
        chance = np.minimum(rates, 1 - 1e-9)
        residuals = -(stages.length - stages.failed) * np.log1p(-chance) - stages.failed * np.log1p(
            -chance * rng.random(len(rates))
        )
    # A stage still running has, by the lack of memory, a standard exponential left.
    residuals = residuals + (1 - stages.failed) * rng.standard_exponential(len(rates))
    residuals = np.sort(residuals / residuals.mean())

    ages, numbers = curve_ages(fleet), np.arange(1.0, 4 * stages.current + 1)
    risk = unit_risk_set(fleet, np.ones(len(fleet.quantity)), ages)
    mean_ages, blank = np.cumsum(1 / estimate.rates(numbers)), np.full(len(ages), np.nan)
    fitted = Band(np.interp(ages, np.r_[0.0, mean_ages], np.r_[0.0, numbers]), blank, blank, blank)
    observed = curve_band(risk.curve(fleet.events.quantity), risk.clusters, level)
    curves = Curves(ages, {(None, "mcf"): observed, (None, "fitted_mcf"): fitted})

    ended = stages.failed == 1
    order = np.argsort(stages.number[ended], kind="stable")
    gaps, shown = (
        np.column_stack([stages.number, stages.length])[ended][order],
        numbers[: int(stages.current)],
    )
    growth = Chart(
        "Reliability growth",
        "Failure number",
        f"Gap between failures{f' ({scale})' * bool(scale)}",
        (
            layer("points", "Observed", *gaps.T),
            layer("line", "Fitted MTBF", shown, 1 / estimate.rates(shown), series=1),
        ),
        "Gaps scatter widely about their mean. The line rises where the fixes are working.",
    )
    charts = {"growth": growth, "residuals": residual_chart(residuals), **curve_charts(curves, [None], scale)}
    checks = [
        *_exponential_check(residuals, np.log(stages.number), rng),
        *trend_checks(fleet, one_mode(read_labels(fleet.events))),
    ]
    return Diagnosis(check_frame(checks), curves.frame(), charts)


def residual_chart(residuals: Floats) -> Chart:
    """Sorted residuals against the expected order statistics of the standard exponential."""
    scores = np.cumsum(1 / np.arange(len(residuals), 0, -1.0))
    layers = (
        layer("points", "Residuals", scores, residuals),
        layer("line", None, scores[[0, -1]], scores[[0, -1]], series=1),
    )
    return Chart(
        "Residuals", "Expected", "Observed", layers, "If the model holds, the points follow the line."
    )


def _refitted(gaps: Floats, log_stage: Floats) -> Floats:
    """The residuals of each row of standard exponential `gaps`, once the rate and the growth are fitted to it."""
    centred, slope = log_stage - log_stage.mean(), np.zeros((len(gaps), 1))
    for _ in range(12):
        weights = softmax(np.log(gaps) + slope * centred, axis=1)
        mean = weights @ centred
        slope -= np.clip(mean / np.maximum(weights @ centred**2 - mean**2, 1e-9), -1, 1)[:, None]
    return np.asarray(len(centred) * weights)


def _exponential_check(residuals: Floats, log_stage: Floats, rng: np.random.Generator) -> list[Check]:
    count = len(residuals)
    if count < FEWEST_CHECKED:
        return [
            Check(None, "cramer_von_mises", None, None, None, f"{count} gaps are too few to test the fit.")
        ]
    uniform = -np.expm1(-residuals)
    statistic = float(cramer_von_mises_statistic(uniform))
    if count < LEAST_EVENTS:
        drawn = np.sort(_refitted(rng.standard_exponential((SIMULATIONS, count)), log_stage), axis=1)
        as_large = (cramer_von_mises_statistic(-np.expm1(-drawn)) >= statistic).sum()
        p_value = float((1 + as_large) / (1 + SIMULATIONS))
    else:
        shares = (np.arange(50) + 0.5) / 50
        p_value = cramer_von_mises_p(statistic, shares, np.full(50, 1 / 50), (1 - shares) * np.log1p(-shares))
    displaced = np.abs(uniform - (np.arange(count) + 0.5) / count).max()
    passed = not (p_value < ALARM and displaced > DISPLACED)
    finding = "The gaps between failures scatter as the model expects."
    if not passed:
        how = "more erratic" if residuals.std() > 1 else "more regular"
        finding = (
            f"The gaps between failures are {how} than the model allows, so its intervals cannot be trusted."
        )
    return [Check(None, "cramer_von_mises", statistic, p_value, passed, finding)]
