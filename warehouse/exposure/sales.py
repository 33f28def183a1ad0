"""Dates of sale, for a model whose units give only the day of shipment and whose claims give the day of sale."""

from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.constants import GOLDEN_STEP
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.sales_lag import estimate_sales_lag
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.wording import brief, percent

_EPOCH = date(1970, 1, 1)
_FEWEST_SALES = 30
_LAYOUTS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%d %b %Y", "%d %b %y", "%Y%m%d")
_MOST_UNUSABLE = 0.1


def with_sale_dates(
    rows: ModelRows, units: pl.DataFrame, events: pl.DataFrame, warnings: list[str], notes: list[str]
) -> pl.DataFrame:
    """`units` with `in_service_date` moved from shipment to sale, and `shipped`: whether that was by `as_of`.

    A unit with no claim takes a lag from the distribution for such units. The lags are spread evenly over it, so
    that the fleet's exposure is right, though no one unit's date is known. Adds to `warnings` and `notes`.
    """
    name, today = rows.model.sale_date, (rows.model.last_day(rows.as_of) - _EPOCH).days
    if name is None:
        return units
    column = _sale_column(rows, name, units)
    events = events.filter(pl.max_horizontal("date", "reported_date") <= rows.as_of)
    claims = events.drop_nulls(column).with_columns(
        shipped=units["in_service_date"].gather(events.drop_nulls(column)["unit"])
    )
    claims = claims.drop_nulls("shipped")
    sold = _read_dates(claims[column].cast(pl.String), claims["shipped"], claims["date"])
    usable = claims.with_columns(sold=sold).filter(pl.col("sold").is_between("shipped", pl.lit(rows.as_of)))
    if lost := claims.height - usable.height:
        (warnings if lost > _MOST_UNUSABLE * claims.height else notes).append(
            f"Claims whose {name} is not used, as it is no date between shipment and the as-of date: {brief(lost)}."
        )
    shipped, sale = _days(units["in_service_date"]), _earliest(usable, pl.col("sold"), units.height)
    told = _earliest(usable, pl.max_horizontal("date", "reported_date"), units.height)
    seen, out = (sale <= told) & (told <= today), shipped <= today
    unknown = np.flatnonzero(np.isnan(sale) & ~np.isnan(shipped))
    if seen.sum() < _FEWEST_SALES:
        warnings.append(
            f"Only {brief(seen.sum())} units have a {name}, so the lag from shipment to sale is uncertain."
        )
    sale[unknown] = shipped[unknown]
    if seen.any():
        whole = (
            one.astype(np.int64)
            for one in (today - shipped[out], (sale - shipped)[seen], (told - sale)[seen])
        )
        lag = estimate_sales_lag(*whole)
        latest = np.fmin(_earliest(events, pl.col("date"), units.height), _days(units["retired_date"]))
        # A unit keeps its place among those shipped with it, so that its date does not jump from night to night.
        place = units.select(pl.int_range(pl.len()).over("in_service_date")).to_series().to_numpy()
        share = (GOLDEN_STEP * place + 0.4142135624 * shipped) % 1
        at_most = np.nan_to_num(latest - shipped, nan=np.inf)
        sale[unknown] += lag.quantiles(
            (today - shipped[unknown]).astype(np.int64), at_most[unknown], share[unknown]
        )
        notes.append(
            f"Units with no {name} are given one from the lag after shipment, whose mean is {brief(lag.mean)} days."
        )
        if (slow := lag.chance[int(today - shipped[out].min()) // 2 :].sum()) > 0.1:
            warnings.append(
                f"{percent(slow)} of sales take over half as long as the record of shipments, so slower ones may "
                "be unseen, and failures may look rarer than they are."
            )
    dates = pl.Series(sale, nan_to_null=True).cast(pl.Int32).cast(pl.Date)
    return units.with_columns(in_service_date=dates, shipped=pl.col("in_service_date") <= rows.as_of)


def _sale_column(rows: ModelRows, name: str, units: pl.DataFrame) -> str:
    key = f"models.{rows.name}.sale_date"
    columns = [place.column for place in rows.places[name] if place.table == "events"]
    if rows.ages != "service" or not columns:
        raise ConfigError(
            f"{key} must name a column of the claims, and the units' `in_service_date` must be their day of shipment."
        )
    if (units["quantity"] > 1).any():
        raise InputError(f"{key} needs a row for each unit, since a batch is not all sold on one day.")
    return columns[0]


def _read_dates(text: pl.Series, shipped: pl.Series, claimed: pl.Series) -> pl.Series:
    """By the layout that puts most of them between shipment and claim, which tells 03/04 from 04/03."""
    distinct = text.unique().sort()
    words = distinct.str.replace(r"[T ]+\d+:.*$", "").str.replace_all(r"[^0-9A-Za-z]+", " ").str.strip_chars()
    place = (text.rank("dense") - 1).cast(pl.Int64)
    readings = [words.str.to_date(layout, strict=False).gather(place) for layout in _LAYOUTS]
    return max(readings, key=lambda dates: ((dates >= shipped) & (dates <= claimed)).sum())


def _days(dates: pl.Series) -> Floats:
    return dates.to_physical().cast(pl.Float64).to_numpy()


def _earliest(rows: pl.DataFrame, day: pl.Expr, units: int) -> Floats:
    """Each unit's first `day` in `rows`, counted from 1970. NaN where it has none."""
    first, found = rows.group_by("unit").agg(first=day.min()), np.full(units, np.nan)
    found[first["unit"].to_numpy()] = _days(first["first"])
    return found
