"""Units whose age is not simply the days since one date: those with several spells of service, or with no date."""

from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.rows import SPELLS
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.exposure.paths import Floats, Ints
from prefect_reliability.warehouse.fleets import KnownUnits
from prefect_reliability.warehouse.sql import Connection, among, scalar

_MOST_DAYS = 500_000
_DATE_SHAPE = r"^(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|\pL{3,9} \d\d?, \d{4}|(19|20)\d\d[01]\d[0-3]\d$)"


def net_of_breaks(units: pl.DataFrame, as_of: date) -> pl.DataFrame:
    """Move each in-service date on by the unit's breaks so far, so that the days since then are its age.

    A unit that is between two spells on `as_of` is retired, for all that is known by then.
    """
    if SPELLS not in units.columns:
        return units
    latest = _spells(units, as_of).group_by("unit").agg(pl.col("idle").sum(), pl.col("end").last())
    known = units.with_row_index("unit").join(latest, on="unit", how="left", maintain_order="left")
    return known.with_columns(
        in_service_date=pl.col("in_service_date") + pl.duration(days=pl.col("idle").fill_null(0)),
        retired_date=pl.when(pl.col("end") <= as_of).then("end").otherwise("retired_date"),
    ).select(units.columns)


def skipping_breaks(units: pl.DataFrame, as_of: date, unit: Ints, day: Floats) -> Floats:
    """Days since 1970, moved on by the breaks that came after them. All days of one break become one."""
    if SPELLS not in units.columns:
        return day
    spells = _spells(units, as_of)
    ended = spells.group_by("unit").last().filter(pl.col("end") <= as_of)
    latest = np.full(units.height, np.inf)
    latest[ended["unit"].to_numpy()] = ended["end"].to_physical().to_numpy()
    day, breaks = np.minimum(day, latest[unit]), spells.filter(pl.col("idle") > 0)
    later = (pl.col("start").cast(pl.Int32) - pl.col("day")).clip(0, pl.col("idle"))
    asked = pl.DataFrame({"unit": pl.Series(unit, dtype=pl.UInt32), "day": day}).with_row_index()
    idle = asked.join(breaks, on="unit").select("index", later=later)
    return day + np.bincount(idle["index"].to_numpy(), idle["later"].to_numpy(), len(day))


def inspected_net_of_breaks(events: pl.DataFrame, units: pl.DataFrame, as_of: date) -> pl.DataFrame:
    """`events` with `after_date` on the same footing as the in-service dates of `net_of_breaks`."""
    if SPELLS not in units.columns:
        return events
    days = events["after_date"].to_physical().cast(pl.Float64).to_numpy()
    moved = skipping_breaks(units, as_of, events["unit"].to_numpy(), days)
    return events.with_columns(after_date=pl.Series(moved, nan_to_null=True).cast(pl.Int32).cast(pl.Date))


def service_spells(units: pl.DataFrame, as_of: date) -> pl.DataFrame:
    """The spells of the units that have several: unit, start, end, and the days of the breaks `later` than each."""
    if SPELLS not in units.columns:
        return pl.DataFrame(schema={"unit": pl.Int64, "start": pl.Date, "end": pl.Date, "later": pl.Int64})
    later = (pl.col("idle").sum() - pl.col("idle").cum_sum()).over("unit")
    return _spells(units, as_of).select(pl.col("unit").cast(pl.Int64), "start", "end", later=later)


def _spells(units: pl.DataFrame, as_of: date) -> pl.DataFrame:
    """The spells begun by `as_of`, in order: unit, start, end, and the `idle` days before each."""
    spell = pl.col(SPELLS)
    return (
        units.select(spell.cast(pl.String).str.split(" "))
        .with_row_index("unit")
        .drop_nulls()
        .explode(SPELLS)
        .select(
            "unit",
            start=spell.str.head(10).str.to_date("%F"),
            end=spell.str.slice(11).str.to_date("%F", strict=False),
        )
        .filter(pl.col("start") <= as_of)
        .with_columns(
            idle=(pl.col("start") - pl.col("end").shift().over("unit")).dt.total_days().fill_null(0)
        )
    )


def refuse_unmapped_dates(db: Connection, model: str, fleet: KnownUnits, columns: Columns) -> None:
    """A list of units with a column of dates has most likely an in-service date that was not mapped."""
    for name in fleet.units:
        source = fleet.sources[name]
        if "in_service_date" in source.columns or "days" in {*source.meters, *source.entry_meters}:
            continue
        for key, label in columns.of([name]).items():
            share = f"avg(regexp_matches({columns.stored[key]}, $shape)::INTEGER)"
            query = f"SELECT {share} > 0.5 FROM records WHERE {among([name])}"
            if key.startswith("attr:") and scalar(db, query, {"shape": _DATE_SHAPE}):
                raise ConfigError(
                    f"models.{model} counts days in service, but the source {name!r} has no `in_service_date` "
                    f'column. If it is {label!r}, name it in that source\'s `columns`. If there is none, set it to "".'
                )


def dated_by_age(
    units: pl.DataFrame, events: pl.DataFrame, model: ModelConfig, as_of: date
) -> tuple[pl.DataFrame, list[str]]:
    """In-service dates for a list of units that has none, and warnings of what had to be assumed.

    `entry:days` is the age on the first day of the records, and `meter:days` that on their last. With neither, ages
    count from the first day.
    """
    dates = pl.col("date").filter(pl.col("date") <= max(as_of, date.today()))
    earliest, latest = events.select(first=dates.min(), last=dates.max()).row(0)
    first, last = model.observed_from or earliest or as_of, model.observed_to or latest or as_of
    given = [name for name in ("entry:days", "meter:days") if name in units.columns and units[name].count()]
    if not given:
        since = "`observed_from`" if model.observed_from else "the first record"
        return units.with_columns(in_service_date=pl.lit(first)), [
            f"The units have no `in_service_date`, so ages count from {since}, {first}, and a trend with age "
            "cannot be told apart from a trend in calendar time. Map that column, or "
            "give each unit's age on that day as `entry_meters.days`."
        ]
    warnings = []
    if not model.observed_from:
        warnings.append(
            f"The units have an age but no date, and the records are taken to begin with the first, on {first}. "
            "Set `observed_from`."
        )
    age = pl.duration(days=pl.col(given[0]).clip(0, _MOST_DAYS).round().cast(pl.Int64))
    origin = pl.lit(first) - age
    if given[0] == "meter:days":
        origin = pl.col("retired_date").fill_null(last) - age
        if not model.observed_to:
            warnings.append(
                f"The units' ages are taken as those on the day of the last record, {last}. Set `observed_to` to "
                "the day on which they were taken, or give the ages on `observed_from` as `entry_meters.days`."
            )
    units = units.with_columns(in_service_date=origin)
    return units.with_columns(
        (pl.lit(first) - pl.col("in_service_date"))
        .dt.total_days()
        .clip(0)
        .cast(pl.Float64)
        .alias("entry:days"),
        pl.lit(None, pl.Float64).alias("meter:days"),
    ), warnings
