"""Alerts on key metrics that have moved far since the last run."""

from datetime import date
from typing import Any

import polars as pl

from prefect_reliability.schemas.alerts import Alert, alert_table
from prefect_reliability.wording import brief

_FIT = ["model", "group"]
_FIGURE = [*_FIT, "settings_key", "mode", "metric", "at"]


def large_moves(now: pl.DataFrame, earlier: pl.DataFrame, as_of: date, share: float) -> pl.DataFrame:
    """An alert for each key metric that has moved by more than `share`, to outside its earlier interval.

    A rerun on the same date compares with the same earlier figure, so it does not clear the alert.
    A metric that has moved at several ages is reported at the last.
    """
    repeat = (pl.col("as_of") == as_of) & pl.col("fit_key").is_in(now["fit_key"].implode())
    before = earlier.filter(~repeat).filter(
        pl.col("run_id") == pl.col("run_id").last().over(*_FIT, "settings_key")
    )
    new, old = pl.col("estimate"), pl.col("estimate_before")
    inside = new.is_between(pl.col("lower_before").fill_null(old), pl.col("upper_before").fill_null(old))
    moved = (
        now.filter("tracked")
        .join(before, on=_FIGURE, suffix="_before", nulls_equal=True, maintain_order="left")
        .filter(((new - old).abs() > share * old.abs()) & ~inside)
        .sort("at", maintain_order=True)
        .unique([*_FIT, "mode", "metric"], keep="last", maintain_order=True)
    )
    return alert_table(map(_movement, moved.iter_rows(named=True)))


def _movement(row: dict[str, Any]) -> Alert:
    new, old = row["estimate"], row["estimate_before"]
    name = row["metric"] if row["at"] is None else f"{row['metric']} at {brief(row['at'])}"
    size = f" by {abs(new / old - 1):.0%}" if old else ""
    reason = (
        f"{name} {'rose' if new > old else 'fell'}{size}, from {brief(old)} (as of {row['as_of_before']}) "
        f"to {brief(new)}. Check the latest deliveries before acting on it."
    )
    subject = f"{row['metric']} since {row['as_of_before']}"
    return Alert(row["model"], "large_move", subject, reason, row["group"], row["mode"])
