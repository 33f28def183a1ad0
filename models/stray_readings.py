"""Sets aside the readings that would bias a fit with late entry: those taken only at claims that it does not count."""

from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.incomplete import UnknownUsage
from prefect_reliability.models.common import floats, integers, meters, unknown_meter, usage_model
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.model_input import GroupData


def without_stray_readings(data: GroupData) -> GroupData:
    """With `observed_from`, usage becomes unknown where a meter was read only at claims that do not count.

    Without their readings a unit is read exactly when it has a failure that counts, and the likelihood allows for that.
    """
    model, units, meter = data.model, data.units, unknown_meter(data)
    if meter is None or model.observed_from is None or not data.dated or len(meters(data)) > 1:
        return data
    every, windows = np.arange(units.height), data.windows
    failed, running = (np.isin(every, integers(rows, "unit")) for rows in (data.events, data.running))
    age, renewed = (
        days_ago(units["in_service_date"], data.as_of),
        integers(windows, "unit")[floats(windows, "origin:days") > 0],
    )
    stray = (floats(units, "other_claims") == 1) & ~failed & ~np.isin(every, renewed) & np.isfinite(age)
    # Had they not been read, nobody would know that they have passed the meter's limit.
    start = np.maximum(age - (data.as_of - model.observed_from).days, 0.0)
    end = np.minimum(
        age - (data.as_of - (data.observed_to or data.as_of)).days, model.limit.get("days", np.inf)
    )
    unit = integers(windows, "unit")
    longer, hidden = pl.Series((stray & running)[unit]), pl.Series(stray[unit])
    spent = np.flatnonzero(stray & running & ~np.isin(every, unit) & (end > start))
    added = {
        "unit": spent,
        "quantity": units["quantity"].gather(spent),
        "usage_known": False,
        "origin:days": 0.0,
    } | ({"failed": False} if "failed" in windows.columns else {})
    added |= {"start:days": start[spent], "end:days": end[spent], "slack_days": (age - end)[spent]}
    windows = windows.with_columns(
        pl.when(~hidden).then(pl.col(f"start:{meter}", f"end:{meter}", f"origin:{meter}")),
        pl.when(longer).then(pl.Series(end[unit])).otherwise("end:days").alias("end:days"),
        pl.when(longer).then(pl.Series((age - end)[unit])).otherwise("slack_days").alias("slack_days"),
        pl.col("usage_known") & ~hidden,
    )
    units = units.with_columns(
        pl.col("usage_known") & ~pl.Series(stray), pl.col("other_claims") & ~pl.Series(stray | failed)
    )
    if len(spent):
        windows = pl.concat([windows, pl.DataFrame(added)], how="diagonal_relaxed")
    return replace(data, units=units, windows=windows)


def beside_given_rates(data: GroupData) -> GroupData:
    """`without_stray_readings`, where the config gives a `usage_rate`.

    That describes units as they enter service, and the readings describe those that lasted until late entry. So the
    one less the other is not the usage of the rest.
    """
    given = len(meters(data)) == 1 and meters(data)[0] in data.model.usage_rate
    return without_stray_readings(data) if given else data


def unknown_usage_draws(fitted: UnknownUsage | None, data: GroupData, draws: Floats) -> list[list[float]]:
    """Draws of the mean and standard deviation of the log rate, among the units whose usage is unknown in `data`.

    Where stray readings were set aside, the fit's own `draws` also describe the heavy users that they came from.
    """
    recorded = usage_model(data)
    if fitted is None or recorded is None or fitted.apart == recorded.apart:
        return [list(draw) for draw in draws.tolist()]
    whole = [recorded.given or (mean, sigma) for mean, sigma in draws.tolist()]
    return [list(replace(recorded, given=given).distribution(np.zeros(0))) for given in whole]
