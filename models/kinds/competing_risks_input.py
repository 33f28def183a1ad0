"""Turns one group's data into the fleet that the repairable-system estimators read."""

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.repairable.fleet import (
    Events,
    Fleet,
    Overhauls,
    UnknownUsageUnits,
    Windows,
)
from prefect_reliability.models.common import (
    floats,
    integers,
    unit_columns,
    unknown_meter,
    usage_model,
    window_per_day,
)
from prefect_reliability.schemas.model_input import GroupData


def group_fleet(data: GroupData, delay: ReportingDelay | None) -> Fleet:
    """The fleet's events are the rows of `data.events`, in order."""
    scale, usage = data.model.scale, usage_model(data)
    known = data.windows["usage_known"].to_numpy() | (usage is None)
    read, unknown_usage = data.windows.filter(known), None
    if usage is not None and (meter := unknown_meter(data)):
        rest = data.windows.filter(~known)
        per_day = None if scale == meter else np.nan_to_num(window_per_day(data, rest, scale))
        windows = Windows(integers(rest, "unit"), usage.start_days, usage.end_days, _slack(rest), per_day)
        unknown_usage = UnknownUsageUnits(windows, np.nan_to_num(floats(rest, "origin:days")), usage, meter)
    events = data.events
    return Fleet(
        units=unit_columns(data, data.model.attributes()),
        quantity=floats(data.units, "quantity"),
        windows=Windows(
            integers(read, "unit"),
            floats(read, f"start:{scale}"),
            floats(read, f"end:{scale}"),
            _slack(read),
            np.nan_to_num(window_per_day(data, read, scale)),
            origins(data, read),
        ),
        events=Events(
            (np.cumsum(known) - 1)[events["window"].to_numpy()],
            floats(events, f"age:{scale}"),
            floats(events, "quantity"),
            events["mode"],
            floats(events, "cost"),
        ),
        delay=delay if data.dated else None,
        unknown_usage=unknown_usage,
        overhauls=group_overhauls(data),
        dated=data.dated,
    )


def origins(data: GroupData, rows: pl.DataFrame) -> Floats:
    """The unit's own age at the overhaul that opens each row. Unknown usage is taken at the fleet's median."""
    scale = data.model.scale
    origin = floats(rows, f"origin:{scale}")
    if np.isnan(origin).any() and f"per_day:{scale}" in data.units.columns:
        typical = data.units.select(pl.col(f"per_day:{scale}").median()).item() or 0.0
        origin = np.where(np.isnan(origin), floats(rows, "origin:days") * typical, origin)
    return np.nan_to_num(origin)


def group_overhauls(data: GroupData) -> Overhauls:
    """Those before observation began too, as they set the virtual age at which it did."""
    rows = data.windows if data.renewals.is_empty() else data.renewals
    age = origins(data, rows)
    return Overhauls(integers(rows, "unit")[age > 0], age[age > 0])


def _slack(windows: pl.DataFrame) -> np.ndarray:
    """A window with no date closed long enough ago for everything to be reported."""
    return np.nan_to_num(floats(windows, "slack_days"), nan=np.inf)
