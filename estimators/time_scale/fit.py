"""Finds the blend of measures, such as days and miles, that ages a part."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints, as_frame, check_choice
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.estimators.core.intervals import Interval, check_interval
from prefect_reliability.estimators.core.result import Check, parameter_frame
from prefect_reliability.estimators.time_scale.checks import assess
from prefect_reliability.estimators.time_scale.completion import completed
from prefect_reliability.estimators.time_scale.inference import METHODS, Inference, check_method, infer
from prefect_reliability.estimators.time_scale.likelihood import ScaleModel, find_summit
from prefect_reliability.estimators.time_scale.lives import (
    Rows,
    UnknownUsageRows,
    UsageLives,
    clock_of,
    read_covariates,
    read_points,
    read_rows,
    split_unknown_usage,
)
from prefect_reliability.estimators.time_scale.parameters import blend_parameters, life_parameters
from prefect_reliability.estimators.time_scale.paths import centre, fleet, stretches, usage_rates
from prefect_reliability.estimators.time_scale.result import TimeScaleFit
from prefect_reliability.estimators.time_scale.scale import FORMS, Scale
from prefect_reliability.wording import listed

_FEW_FAILURES = 25
_FEW_FOR_WALD = 60
"""The methods other than "ml" give the shape a Wald interval, which covers about 91% at 30 failures."""
_MANY_FAILURES = 5000
"""From here on, Wald and likelihood-ratio intervals of a life agree, and the first is much the quicker."""


def fit_time_scale(
    lives: Any,
    scales: Sequence[str],
    *,
    form: str = "linear",
    method: str = "ml",
    distribution: str = "weibull",
    interval: Interval | None = None,
    level: float = 0.95,
    readings: Any = None,
    usage_rate: Mapping[str, Mapping[str, float]] | None = None,
    limit: Mapping[str, float] | None = None,
    seed: int = 0,
    covariates: Sequence[str] = (),
    categorical: Sequence[str] = (),
) -> TimeScaleFit:
    """Find the blend of two or more measures of age, such as days and miles, and fit a life distribution on it.

    Args:
        lives: A row for each life, with its end on each of `scales`. Optional columns are `failed` (true by
            default), `quantity`, `start:<scale>` for late entry, and `after:<scale>` where a failure lies between
            that point and the end. One meter may be missing on some rows, and its daily use is then lognormal.
        scales: The columns that hold the measures.
        form: "linear" is (1−η)·x + η·y, and "multiplicative" is x^(1−η)·y^η.
        method: "ml" (maximum likelihood), "rank", "min_cv", "quasi_likelihood" or "ols".
        distribution: "weibull", "lognormal" or "loglogistic".
        interval: For "ml": "wald" or "likelihood_ratio". By default the latter, unless the data is ample.
        level: The confidence level.
        readings: Meter readings during the lives, matched by `unit_id`. Without them, usage is steady.
        usage_rate: The daily use of a missing meter, such as `{"miles": {"median": 30, "sigma": 0.6}}`.
            By default it is estimated.
        limit: The reading up to which lives with a missing meter were observed, such as `{"miles": 36000}`.
        seed: Seeds any resampling.
        covariates: Further columns of `lives`, which act on the log life.
        categorical: The covariates whose numbers are really codes.

    Returns:
        The fit. Its `rule` states the blend, and all its ages are on that rule.

    Raises:
        InvalidDataError: A life is impossible, or the options conflict.
        NotIdentifiableError: There are too few failures, usage never differs, or `method` cannot allow for the
            data's censoring.

    Example:
        >>> import polars as pl
        >>> from prefect_reliability.estimators import fit_time_scale
        >>> fit = fit_time_scale(pl.read_csv("printed/steel.csv"), ["low_cycles", "high_cycles"])
        >>> fit.rule
        'low_cycles + 6.61 × high_cycles'
    """
    frame = as_frame(lives, "lives", [])
    encoding, design = read_covariates(
        frame, *([one] if isinstance(one, str) else one for one in (covariates, categorical))
    )
    rows, unknown_usage, meter = split_unknown_usage(read_rows(frame, scales, design=design), scales)
    for name, given in (("usage_rate", usage_rate), ("limit", limit)):
        if strangers := set(given or ()) - set(scales):
            raise InvalidDataError(
                f"`{name}` names {', '.join(sorted(strangers))}, which is not in `scales`."
            )
    hidden = None
    if meter is not None:
        given_rate, cover = (usage_rate or {}).get(scales[meter]), (limit or {}).get(scales[meter], np.inf)
        hidden = UnknownUsageRows(
            unknown_usage,
            meter,
            _unknown_usage(rows, unknown_usage, clock_of(scales), meter, given_rate, cover),
        )
    return fit_lives(
        UsageLives(tuple(scales), rows, *_readings(frame, readings, scales), hidden, encoding),
        form=form,
        method=method,
        distribution=distribution,
        interval=interval,
        level=level,
        seed=seed,
    )


def fit_lives(
    lives: UsageLives,
    *,
    form: str,
    method: str,
    distribution: str,
    interval: str | None,
    level: float,
    seed: int,
) -> TimeScaleFit:
    """`fit_time_scale` for lives that are already checked."""
    _check_options(form, method, interval, level)
    everything, lives = lives, lives if form == "linear" else lives.used_on_all()
    if lives.events < len(lives.names) + 2:
        raise NotIdentifiableError(
            f"A blend of {len(lives.names)} scales needs at least {len(lives.names) + 2} failures, "
            f"and there are {lives.events}."
        )
    check_method(lives, method)
    scale = Scale(form, lives.names, centre(lives), tuple(range(len(lives.names))))
    _check_variety(lives, scale)
    summit = find_summit(ScaleModel.of(lives, scale, life_distribution(distribution)))
    inference = infer(summit, method, interval or "likelihood_ratio", level, seed)
    if method != "ml" or (interval is None and lives.events >= _MANY_FAILURES and not lives.unknown_usage):
        interval = "wald"
    interval = interval or "likelihood_ratio"
    rows = completed(inference.model, inference.optimum.theta)
    checks = assess(summit, inference, rows)
    return TimeScaleFit(
        parameters=parameter_frame(
            [*blend_parameters(inference, level), *life_parameters(inference, interval, level)]
        ),
        log_likelihood=inference.optimum.log_likelihood,
        units=lives.units,
        events=lives.events,
        warnings=(*lives.encoding.warnings, *_warnings(everything, lives, method, checks)),
        notes=(*lives.encoding.notes, *_notes(inference, method, bool(checks[0].passed))),
        rule=inference.model.scale.rule(inference.model.trial(inference.optimum.theta).shares),
        identified=bool(checks[0].passed),
        unknown_usage_lives=round(lives.unknown_usage.rows.count.sum()) if lives.unknown_usage else 0,
        _inference=inference,
        _completed=rows,
        _checks=checks,
        _interval=interval,
        _level=level,
        _refit=partial(
            fit_lives,
            form=form,
            method=method,
            distribution=distribution,
            interval=interval,
            level=level,
            seed=seed,
        ),
    )


def _check_options(form: str, method: str, interval: str | None, level: float) -> None:
    check_choice("form", form, FORMS)
    check_choice("method", method, METHODS)
    check_interval(interval, level)
    if method == "ols" and form == "linear":
        raise InvalidDataError('The method "ols" needs form = "multiplicative".')
    if interval and method != "ml":
        raise InvalidDataError(
            f'`interval` is for the method "ml". The method "{method}" has an interval of its own.'
        )


def _check_variety(lives: UsageLives, scale: Scale) -> None:
    relative = scale.relative(np.hstack([lives.rows.end, np.nan_to_num(lives.readings)]))
    paths = relative / np.maximum(relative.sum(axis=0), 1e-300)
    spread = np.linalg.eigvalsh(paths @ paths.T)
    if spread[0] < 1e-12 * spread[-1]:
        raise NotIdentifiableError(
            f"The blend of {' and '.join(lives.names)} cannot be identified: usage rates do not differ, since one "
            'scale follows from the rest on every life. Drop that scale, or use kind = "life".'
        )


def _unknown_usage(
    rows: Rows, unknown_usage: Rows, clock: int, meter: int, given: Mapping[str, float] | None, limit: float
) -> UnknownUsage:
    if given is not None and not (set(given) == {"median", "sigma"} and min(given.values()) > 0):
        raise InvalidDataError("A `usage_rate` needs a positive median and a positive sigma.")
    if not limit > 0:
        raise InvalidDataError(f"A `limit` must be positive, not {limit}.")
    seen = fleet(rows.take(rows.end[clock] > 0))
    return UnknownUsage(
        start_days=unknown_usage.start[clock],
        end_days=unknown_usage.end[clock],
        count=unknown_usage.count,
        seen_rates=usage_rates(seen, clock)[meter],
        seen_count=seen.count,
        meter_limit=limit,
        given=None if given is None else (float(np.log(given["median"])), given["sigma"]),
    )


def _readings(lives: pl.DataFrame, readings: Any, scales: Sequence[str]) -> tuple[Ints, Floats]:
    if readings is None:
        return np.zeros(0, dtype=np.int64), np.zeros((len(scales), 0))
    frame, key = as_frame(readings, "readings", ["unit_id", *scales]), pl.col("unit_id").cast(pl.String)
    owners = as_frame(lives, "lives", ["unit_id"]).select(key).with_row_index("number")
    if owners["unit_id"].is_duplicated().any():
        raise InvalidDataError("With `readings`, each row of `lives` needs a `unit_id` of its own.")
    number = frame.select(key).join(owners, on="unit_id", how="left", maintain_order="left")["number"]
    if number.has_nulls():
        stranger = frame["unit_id"].filter(number.is_null())[0]
        raise InvalidDataError(f"`readings` has the unit_id {stranger!r}, which is not in `lives`.")
    return number.to_numpy().astype(np.int64), read_points(frame, scales, "readings")


def _warnings(
    everything: UsageLives, lives: UsageLives, method: str, checks: Sequence[Check]
) -> Iterator[str]:
    # A fit has several checks, so those of its lesser assumptions warn only on strong evidence.
    for check in checks:
        if check.passed is False and (
            check.check not in ("form", "chi_square") or (check.p_value or 0) < 0.01
        ):
            yield check.finding
    if without_failures := [
        term.name for term, none in zip(lives.encoding.terms, lives.without_failures, strict=True) if none
    ]:
        yield f"No part with {listed(without_failures)} has failed, so the data sets no upper limit on its life."
    if lives.events < _FEW_FAILURES:
        yield f"With only {lives.events} failures the intervals may be too narrow."
    elif method != "ml" and lives.events < _FEW_FOR_WALD:
        yield f'With only {lives.events} failures the shape\'s interval is too narrow. That of method = "ml" is better.'
    if dropped := everything.events - lives.events:
        yield (
            f"Failures with a scale still at zero, {dropped:,} in all, are impossible on a multiplicative scale "
            'and were left out. Use form = "linear".'
        )
    if (unknown_usage := lives.unknown_usage) and not unknown_usage.usage.given:
        read = lives.rows.count @ (~lives.rows.failed & lives.rows.original)
        if read < min(30, 0.5 * unknown_usage.rows.count.sum()):
            yield (
                f"Hardly any survivor has a reading of {lives.names[unknown_usage.meter]}, so the weight rests on usage "
                "rates being lognormal. Readings from a fair sample of units, or `usage_rate`, would settle it."
            )
    if method == "min_cv" and lives.events < 0.95 * lives.units:
        yield 'With censoring the least coefficient of variation is biased. Use method = "ml" or "rank".'


def _notes(inference: Inference, method: str, identified: bool) -> Iterator[str]:
    lives, shares = inference.model.lives, inference.model.trial(inference.optimum.theta).shares
    if identified and (idle := [name for name, share in zip(lives.names, shares, strict=True) if share == 0]):
        yield f"The estimate lies on a boundary: {' and '.join(idle)} gets no weight."
    if len(lives.reading_number):
        if method not in ("ml", "rank"):
            yield f'The method "{method}" uses only the end of each life, and not the readings before it.'
        paths = stretches(lives)
        standing = (paths.end <= paths.start)[:, paths.last].any(axis=0) & (lives.rows.end > 0).all(axis=0)
        if parked := round(lives.rows.count[standing & lives.rows.failed].sum()):
            yield (
                f"A meter had stood still since its last reading at {parked:,} of the failures. That lowers "
                "the meter's weight, so check that claims do not repeat an old reading."
            )
