"""The units behind a log that came with no list of them. No date is ever made up."""

from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources.read import parse_grid
from prefect_reliability.sources.starter.draft import Question
from prefect_reliability.sources.starter.roles import Roles
from prefect_reliability.wording import counted

_FEW_MISSING = 0.1
"""Where this share of the logged units have one record, a Poisson count leaves 3% of the fleet with none."""
_MANY_MISSING = 0.5
"""At this share, it leaves 28%."""


def units_of(roles: Roles, rows: pl.DataFrame, source: SourceConfig) -> pl.DataFrame | None:
    """A list of units, where the log gives their dates or shows that all were there throughout."""
    if roles.in_service:
        columns = {"unit_id": source.columns.get("unit_id", "unit_id"), "retired_date": "", "quantity": ""}
        listing = source.model_copy(
            update={
                "kind": "units",
                "columns": columns | {"in_service_date": roles.in_service.setting},
                "actions": {},
                "lines": False,
                "derive": {name: sql for name, sql in source.derive.items() if name == "unit_id"},
            }
        )
        with suppress(InputError):
            listed = parse_grid(roles.table.grid, listing).rows.drop_nulls("unit_id")
            return listed.group_by("unit_id").agg(pl.col("in_service_date").min()).sort("unit_id")
    units = _records(rows)
    if units.height > 1 and _share_seen_once(units) <= _FEW_MISSING and _all_stayed(units):
        return units.select("unit_id").sort("unit_id")
    return None


def first_day(rows: pl.DataFrame) -> date:
    """When a log began: one usual gap before its first record, which would otherwise be a failure at age zero."""
    days = rows["date"].drop_nulls().sort().head(50)
    return days[0] - max((days[-1] - days[0]) / max(len(days) - 1, 1), timedelta(1))


def missing_survivors(roles: Roles, rows: pl.DataFrame, *, is_listed: bool) -> Question | None:
    """Where many units have just one record, many more must have none."""
    units = _records(rows)
    if (rows["action"] == "end").any() or units.is_empty():
        return None
    # With no list the fit itself warns of unknown survivors, so only a large gap needs to stop the run.
    if _share_seen_once(units) <= (_FEW_MISSING if is_listed else _MANY_MISSING):
        return None
    text = (
        f"{roles.table.path.name} names {counted(units.height, 'unit')}, and {(units['records'] == 1).sum():,} of "
        "them only once, so the fleet probably has others that never failed. Without those, failure rates come "
        "out too high. Run `init` again with a list of all the units and their in-service dates."
    )
    return Question(None, text, {"these are all the units, or you have added the rest": None})


def _records(rows: pl.DataFrame) -> pl.DataFrame:
    day = pl.col("date").to_physical()
    heeded = rows.drop_nulls(["unit_id", "date"]).filter(pl.col("action") != "ignore")
    return heeded.group_by("unit_id").agg(records=day.n_unique(), first=day.min(), last=day.max())


def _share_seen_once(units: pl.DataFrame) -> float:
    return int((units["records"] == 1).sum()) / units.height


def _all_stayed(units: pl.DataFrame) -> bool:
    """Whether no unit joined the log late or left it early.

    If a unit's n records fall evenly over the log's span T, and it waits w for the first, then −n·log(1 − w/T) is
    a unit exponential. So is that of its wait after the last. Neither their sum nor any one may be far too large.
    """
    records, first, last = (units[name].cast(pl.Float64).to_numpy() for name in ("records", "first", "last"))
    end = np.quantile(last, 0.75)  # A few rows may be dated far ahead.
    span, size = end - first.min() + 1, units.height
    for waits in (first - first.min(), np.maximum(end - last, 0)):
        surprise = -records * np.log1p(-np.minimum(waits / span, 0.999))
        if surprise.sum() > size + 3 * np.sqrt(size) or surprise.max() > np.log(size) + 6:
            return False
    return True
