"""From a sample and a caller's options to a fit of the right form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import as_frame
from prefect_reliability.estimators.core.covariates import Encoding, encode
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.life.fit import LifeFit, fit_lives
from prefect_reliability.estimators.life.incomplete import Incomplete
from prefect_reliability.estimators.life.lives import Lives, checked_lives, joined
from prefect_reliability.estimators.life.modes import ModesFit, with_modes
from prefect_reliability.estimators.life.options import LifeOptions
from prefect_reliability.estimators.life.plot_fit import REPLICATES, fit_line
from prefect_reliability.estimators.life.populations import fit_adapted, fit_named
from prefect_reliability.estimators.life.single import fit_single
from prefect_reliability.estimators.life.weibayes import fit_bound


def fit_life(
    time: Any,
    failed: Any = None,
    distribution: str = "weibull",
    interval: str | None = None,
    *,
    quantity: Any = None,
    start: Any = None,
    after: Any = None,
    level: float = 0.95,
    population: str | None = None,
    adapt: bool = False,
    threshold: bool = False,
    assumed_shape: float | None = None,
    covariates: Any = None,
    categorical: Sequence[str] = (),
    mode: Any = None,
) -> LifeFit:
    """Fit a life distribution by maximum likelihood. Censoring and entry must be unrelated to a part's condition.

    Args:
        time: Each part's age when it failed or was last seen working.
        failed: Whether it failed. By default all did.
        distribution: "weibull", "lognormal" or "loglogistic"; "auto" picks one by AIC.
        interval: "wald" or "likelihood_ratio". By default the latter, unless the data is ample.
        quantity: The number of such parts.
        start: The age at which observation began.
        after: Where it is not blank, the failure happened in (after, time].
        level: The level of the intervals.
        population: "single"; "limited", where only a share of the parts can fail; "mixture", of two kinds of
            part; or "competing", where every part has two unrecorded ways to fail.
        adapt: With no `population`, take a richer one where the data clearly calls for it.
        threshold: Also fit an age before which nothing fails.
        assumed_shape: Hold the shape (1/sigma) at this. With no failure, the fit is then a lower bound.
        covariates: A frame with a row for each of `time`. Its columns, numbers or text, act on the log life.
        categorical: The covariates whose numbers are really codes.
        mode: Each failure's mode, or blank. Each mode gets a life, and the figures follow from their product.

    Returns:
        The fit, with its `parameters`, `b_life` and `reliability`.

    Raises:
        InvalidDataError: An age is impossible, or the options conflict.
        NotIdentifiableError: Nothing failed and no shape is assumed, or the data shows no spread of lives.

    Example:
        >>> from prefect_reliability.estimators import fit_life, simulate_lives
        >>> lives = simulate_lives(end=[1200] * 2000, shape=2.5, scale=1000)
        >>> fit = fit_life(lives["time"], lives["failed"])
        >>> 2.3 < fit.estimate("shape") < 2.7
        True
        >>> b10 = fit.b_life(10)  # The true B10 life is 407.
        >>> b10.lower < 407 < b10.upper
        True
    """
    lives, kept = checked_lives(time, failed, quantity, start, after)
    encoding = Encoding()
    if covariates is not None or categorical:
        names = [categorical] if isinstance(categorical, str) else list(categorical)
        table = _one_for_each(as_frame(covariates, "covariates", names), "covariates", kept).filter(kept)
        lives, encoding = with_covariates(lives, table, names)
    options = LifeOptions(
        distribution=distribution,
        population=population,
        adapt=adapt,
        threshold=threshold,
        assumed_shape=assumed_shape,
        encoding=encoding,
        interval=interval,
        level=level,
    )
    return fit_sample(lives, options, mode=None if mode is None else _labels(mode, kept))


def with_covariates(lives: Lives, table: pl.DataFrame, categorical: Sequence[str]) -> tuple[Lives, Encoding]:
    """`table` has a row for each life, and a column for each covariate."""
    if not len(lives.time):
        return lives, Encoding()
    encoding = encode(table, lives.weights, lives.weights * lives.failed, table.columns, categorical)
    return replace(lives, design=encoding.design(table)) if encoding.terms else lives, encoding


def fit_sample(
    lives: Lives, options: LifeOptions, incomplete: Incomplete | None = None, mode: pl.Series | None = None
) -> LifeFit:
    """`fit_life` on checked lives, and on any parts whose exposure is uncertain."""
    incomplete = incomplete or Incomplete()
    if options.assumed_shape and not lives.failures:
        return fit_bound(joined(lives, incomplete.at_face_value()), options).with_findings()
    fit = _single(lives, options, incomplete)
    if mode is None:
        return _populated(fit, lives, options, incomplete).with_findings()
    fit = with_modes(fit, fit._lives if lives.design is None else lives, mode, options, _fit)
    if not isinstance(fit, ModesFit):
        fit = _populated(fit, lives, options, incomplete)
    return fit.with_findings()


def _fit(lives: Lives, options: LifeOptions) -> LifeFit:
    return _populated(_single(lives, options, Incomplete()), lives, options, Incomplete())


def _single(lives: Lives, options: LifeOptions, incomplete: Incomplete) -> LifeFit:
    distribution, level, encoding = options.distribution, options.level, options.encoding
    if options.plot_method:
        return fit_line(lives, distribution, None, options.plot_method, level, REPLICATES, options.seed)
    if encoding.terms or options.threshold or options.assumed_shape:
        return fit_single(lives, options, incomplete)
    return fit_lives(lives, distribution, options.interval, level, incomplete).changed(notes=encoding.notes)


def _populated(single: LifeFit, lives: Lives, options: LifeOptions, incomplete: Incomplete) -> LifeFit:
    if options.adapts:
        return fit_adapted(single, lives, options, incomplete)
    return single if options.population in (None, "single") else fit_named(single, lives, options, incomplete)


def _labels(mode: Any, kept: np.ndarray) -> pl.Series:
    """Modes as text, with null for a blank of any kind."""
    values = mode.to_list() if hasattr(mode, "to_list") else list(mode)
    labels = [
        str(value).strip() if isinstance(value, str | int | float | np.generic) else "" for value in values
    ]
    series = pl.Series([None if label in ("", "nan") else label for label in labels], dtype=pl.String)
    return _one_for_each(series.to_frame(), "mode", kept).to_series().filter(kept)


def _one_for_each(table: pl.DataFrame, name: str, kept: np.ndarray) -> pl.DataFrame:
    if table.height != len(kept):
        raise InvalidDataError(f"`{name}` has {table.height} values, but `time` has {len(kept)}.")
    return table
