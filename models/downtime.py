"""The hours of downtime that one event brings, as recorded."""

from collections.abc import Mapping

import polars as pl

from prefect_reliability.models.costs import CostBook
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.outages import net_hours


def hours_book(
    groups: Mapping[str | None, tuple[GroupData, pl.DataFrame]], partial: bool = False
) -> CostBook | None:
    """A book whose costs are hours, from each group's events or renewals. None where none records any.

    Time that a unit's outages share counts once. An outage that is still open has no length yet, and is left out.
    """
    if not any("downtime_hours" in rows.columns for _, rows in groups.values()):
        return None
    frames = {group: _in_hours(data, rows) for group, (data, rows) in groups.items()}
    return CostBook(frames, heavy_tails=next(iter(groups.values()))[0].model.adapt, partial=partial)


def _in_hours(data: GroupData, rows: pl.DataFrame) -> pl.DataFrame:
    hours = rows.get_column(
        "downtime_hours", default=pl.repeat(None, rows.height, dtype=pl.Float64, eager=True)
    )
    if hours.count() and "date" in rows.columns:
        hours = net_hours(rows, data.units["quantity"].to_numpy()[rows["unit"].to_numpy()] > 1)
    return rows.select("action", "mode", "quantity", pl.col("^date$"), cost=hours)
