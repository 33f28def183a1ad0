"""Turns one group's windows into the sample that the life estimators read."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.estimators.core.covariates import Encoding
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import fold_alike
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.life.incomplete import Entrants, Incomplete, UnknownUsageLives, Unreported
from prefect_reliability.estimators.life.lives import Lives, checked_lives
from prefect_reliability.models.common import (
    encode_covariates,
    floats,
    integers,
    unknown_meter,
    window_per_day,
)
from prefect_reliability.schemas.config.renewal import LifeModel
from prefect_reliability.schemas.model_input import GroupData


@dataclass(frozen=True, eq=False)
class LifeSample:
    lives: Lives
    mode: pl.Series
    incomplete: Incomplete
    encoding: Encoding


def group_sample(data: GroupData, usage: UnknownUsage | None, delay: ReportingDelay | None) -> LifeSample:
    model, scale = data.model, data.model.scale
    assert isinstance(model, LifeModel)
    if model.attributes() or model.method != "mle":
        seen, incomplete = _row_by_row(data, usage, delay), Incomplete()
    else:
        seen, incomplete = _split(data, usage, delay)
    time, entry, after, count = (
        floats(seen, name) for name in (f"end:{scale}", f"start:{scale}", f"after:{scale}", "quantity")
    )
    lives, kept = checked_lives(time, seen["failed"].to_numpy(), count, entry, after)
    encoding = Encoding()
    if model.attributes() and kept.any():
        unit, failures = integers(seen, "unit")[kept], lives.weights * lives.failed
        encoding, design = encode_covariates(data, unit, failures, model.categorical)
        lives = replace(lives, design=design if encoding.terms else None)
    return LifeSample(lives, seen["mode"].filter(kept), incomplete, encoding)


def _row_by_row(data: GroupData, usage: UnknownUsage | None, delay: ReportingDelay | None) -> pl.DataFrame:
    """Windows that stand on their own: a survivor's ends at the mean age up to which a failure would be reported."""
    scale, windows = data.model.scale, data.windows
    if usage is not None:
        raise NotIdentifiableError(
            f"Covariates and probability-plot lines need every part's age, and some units were never read on "
            f"{unknown_meter(data)}. Add a readings source, or use `group_by` and maximum likelihood."
        )
    start, end = floats(windows, f"start:{scale}"), floats(windows, f"end:{scale}")
    if delay is not None:
        slack, per_day = floats(windows, "slack_days"), window_per_day(data, windows, scale)
        recent = _may_have_failed(windows, per_day, delay)
        end = end.copy()
        end[recent] = (
            delay.visible_ends(start[recent], end[recent], slack[recent], per_day[recent]) @ delay.weights
        )
    return windows.with_columns(pl.Series(f"end:{scale}", end)).filter(pl.col("quantity") > 0, end > start)


def _split(
    data: GroupData, usage: UnknownUsage | None, delay: ReportingDelay | None
) -> tuple[pl.DataFrame, Incomplete]:
    """The lives that are known as they stand, and the survivors whose exposure is uncertain."""
    scale, windows = data.model.scale, data.windows
    unknown_usage: tuple[UnknownUsageLives, ...] = ()
    if usage is not None and (meter := unknown_meter(data)):
        if delay is not None:
            usage = _reported_part(usage, floats(windows.filter(~pl.col("usage_known")), "slack_days"), delay)
        entrants = _entrants(data, usage) if scale == meter else None
        unknown_usage, windows = (
            (UnknownUsageLives(usage, meter, scale == meter, entrants=entrants),),
            windows.filter("usage_known"),
        )
    windows = windows.filter(pl.col("quantity") > 0, pl.col(f"end:{scale}") > pl.col(f"start:{scale}"))
    if delay is None:
        return windows, Incomplete(None, unknown_usage)
    per_day = window_per_day(data, windows, scale)
    recent = _may_have_failed(windows, per_day, delay)
    if not recent.any():
        return windows, Incomplete(None, unknown_usage)
    entry, end, slack, count = (
        floats(windows, name)[recent] for name in (f"start:{scale}", f"end:{scale}", "slack_days", "quantity")
    )
    return windows.filter(~recent), Incomplete(
        Unreported.of(delay, entry, end, slack, per_day[recent], count), unknown_usage
    )


def _may_have_failed(windows: pl.DataFrame, per_day: Floats, delay: ReportingDelay) -> Bools:
    """The survivors that were in use so lately that a failure may be still unreported."""
    recent = floats(windows, "slack_days") < delay.days.max()
    return np.asarray(~windows["failed"].to_numpy() & recent & (per_day > 0))


def _entrants(data: GroupData, usage: UnknownUsage) -> Entrants | None:
    """Where failed parts are replaced, late entrants have the fleet's usage. Otherwise they are its survivors."""
    late = data.windows.filter(pl.col("start:days") > 0)
    if usage.apart[0]:
        late = late.filter(~data.units["other_claims"].gather(late["unit"]))
    if not data.model.first_failure_only or late.is_empty():
        return None
    return Entrants.of(
        *(floats(late, name) for name in ("start:days", f"start:{data.model.scale}", "quantity"))
    )


def _reported_part(usage: UnknownUsage, slack_days: Floats, delay: ReportingDelay) -> UnknownUsage:
    """Each window of unknown usage, shared among the ends up to which its failures would have been reported."""
    slack_days = np.fmin(slack_days, delay.days.max())
    columns = np.broadcast_arrays(
        usage.start_days, usage.end_days, slack_days, usage.origin_days, usage.copies
    )
    (start, end, slack, origin, copies), count = fold_alike(np.array(columns, dtype=float), usage.count)
    used, ends = delay.weights > 0, delay.visible_ends(start, end, slack, np.ones(len(end)))
    start, origin, copies = (np.repeat(column, used.sum()) for column in (start, origin, copies))
    count = np.outer(count, delay.weights[used]).ravel()
    return replace(
        usage,
        start_days=start,
        end_days=ends[:, used].ravel(),
        count=count,
        origin_days=origin,
        copies=copies,
    )
