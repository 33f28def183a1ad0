"""The days on which each unit was in service and observed."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.measures.days import days_of
from prefect_reliability.schemas.model_input import GroupData

NEVER = 10**7
"""A day after all others."""


@dataclass(frozen=True, eq=False)
class Service:
    """Stretches of days, each from `first` to `last` inclusive, for `weight` units of the row `unit`."""

    unit: Ints
    first: Ints
    last: Ints
    weight: Floats

    def bounds(self, units: int) -> tuple[Ints, Ints]:
        """Each unit's first and last day. One that was never observed has its first after its last."""
        first, last = np.full(units, NEVER), np.full(units, -NEVER)
        np.minimum.at(first, self.unit, self.first)
        np.maximum.at(last, self.unit, self.last)
        return first, last


def service_of(data: GroupData) -> tuple[Service, np.ndarray]:
    """A dated group's windows on the calendar, and which units were observed from new.

    A day counts whole if a failure on it would count, so both the first and the last do.
    """
    windows = data.windows
    unit, age = windows["unit"].to_numpy(), (windows["origin:days"] + windows["start:days"]).to_numpy()
    entry_age = np.full(data.units.height, np.inf)
    np.minimum.at(entry_age, unit, age)
    first = days_of(windows["start_date"]) + (age > entry_age[unit] + 1e-6)
    first = np.maximum(first, days_of(data.units["in_service_date"])[unit])
    parts = windows.select("component", "position").n_unique() if data.model.windows() == "lives" else 1
    rows = pl.DataFrame(
        {
            "unit": unit,
            "first": first,
            "last": days_of(windows["end_date"]),
            "weight": windows["quantity"] / max(parts, 1),
        }
    )
    if data.spells.height:
        rows = pl.concat([rows.join(data.spells, on="unit", how="anti"), _between_breaks(rows, data.spells)])
    rows = rows.filter(pl.col("first") <= pl.col("last"))
    return Service(*(column.to_numpy() for column in rows)), entry_age == 0


def _between_breaks(rows: pl.DataFrame, spells: pl.DataFrame) -> pl.DataFrame:
    """Windows leave out a unit's breaks. Here each spell is put back in its place."""
    start, end = (pl.col(edge).cast(pl.Int64) for edge in ("start", "end"))
    resumes = pl.col("start") > pl.col("start").min().over("unit")
    return rows.join(spells.with_columns(resumes=resumes), on="unit").select(
        "unit",
        first=pl.max_horizontal(pl.col("first") - pl.col("later"), start + pl.col("resumes")),
        last=pl.min_horizontal(pl.col("last") - pl.col("later"), end),
        weight="weight",
    )
