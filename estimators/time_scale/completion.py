"""Lives with whatever was hidden filled in from the fit, so that plots and checks can treat all data alike.

A hidden quantity is replaced by weighted cases drawn evenly from its distribution given the data. Observed
less expected failures then keeps a mean of zero, and varies less: the checks err towards passing.
"""

from dataclasses import fields, replace

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.sampling import golden_sequence
from prefect_reliability.estimators.time_scale.likelihood import ScaleModel
from prefect_reliability.estimators.time_scale.lives import Rows
from prefect_reliability.estimators.time_scale.terms import Mixture, Trial

_PIECES = 8


def completed(model: ScaleModel, theta: Floats) -> Rows:
    """Every life with a known path and an exact end, as a reference unit's. Counts need not be whole."""
    trial, rows = model.trial(theta), model.lives.rows
    rows = replace(rows, end=rows.reported_end())
    if model.lives.unknown_usage:
        meter = model.lives.unknown_usage.meter
        unknown_usage = [term for term in model.terms if isinstance(term, Mixture) and term.usage]
        unknown_usage = [term for term in unknown_usage if term.count[0] > 0]
        rows = _joined(rows, *(_with_rates(term, trial, meter) for term in unknown_usage))
    rows = rows.at_reference(trial.coef)
    if rows.bracketed.any():
        rows = _joined(rows.take(~rows.bracketed), _with_ages(rows.take(rows.bracketed), trial))
    return rows


def _joined(*parts: Rows) -> Rows:
    return Rows(*(np.hstack([getattr(part, field.name) for part in parts]) for field in fields(Rows)))


def _with_rates(term: Mixture, trial: Trial, meter: int) -> Rows:
    assert term.usage is not None
    scale, weight = trial.scale, (term.parts(trial) * term.count * term.copies).ravel()

    def points(features: Floats) -> Floats:
        measures = features[: len(scale.names)]
        return (measures if scale.linear else np.exp(measures)) * scale.centre[:, None]

    end, design = points(term.end), term.end[len(scale.names) :]
    start, after = np.zeros_like(end) if term.start is None else points(term.start), np.full_like(end, np.nan)
    if bracketed := bool((term.mix < 0).any()):
        half = len(weight) // 2
        weight, start, after, end = (
            weight[:half] + weight[half:],
            start[:, half:],
            end[:, :half],
            end[:, half:],
        )
    # Turn each path within its cell of the grid, at the same age, so that groups of rates get their fair share.
    turn = np.ones_like(end)
    turn[meter] = (term.usage.rates[1] / term.usage.rates[0]) ** (golden_sequence(len(weight)) - 0.5)
    turn *= scale.age(trial.shares, end) / scale.age(trial.shares, end * turn)
    ones = np.ones(len(weight))
    failed = np.full(len(weight), term.density or bracketed)
    rows = Rows(
        start * turn,
        end * turn,
        after * turn,
        failed,
        weight,
        ones > 0,
        np.array([ones, ones]),
        ones,
        -ones.astype(int),
        design[:, : len(weight)],
    )
    return rows.take((weight > 1e-6) & (scale.relative(end).max(axis=0) > 1e-50))


def _with_ages(rows: Rows, trial: Trial) -> Rows:
    rows = rows.take(np.lexsort((rows.count, *rows.start, *rows.after, *rows.end)))
    chance = (np.arange(_PIECES) + golden_sequence(len(rows))[:, None]).ravel() / _PIECES
    rows = rows.take(np.repeat(np.arange(len(rows)), _PIECES))
    ages = [trial.scale.age(trial.shares, point) for point in (rows.after, rows.end)]
    low, high = (trial.life.log_survival(age, trial.mu, trial.sigma) for age in ages)
    with np.errstate(all="ignore"):
        z = trial.life.z_at_log_sf(low + np.log1p(chance * np.expm1(high - low)))
        part = np.clip(
            np.nan_to_num((np.exp(trial.mu + trial.sigma * z) - ages[0]) / (ages[1] - ages[0]), nan=0.5),
            1e-9,
            1,
        )
    end = rows.after + part * (rows.end - rows.after)
    return replace(rows, end=end, after=np.full_like(end, np.nan), count=rows.count / _PIECES)
