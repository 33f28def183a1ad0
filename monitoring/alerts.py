"""The order of a run's alerts, and which of them are news."""

import polars as pl

_GRAVEST = ("stale_stream", "cohort_high", "rate_surge", "large_move", "over_capacity", "over_budget")
_KEY = ("model", "group", "mode", "alert", "subject")


def gravest_first(alerts: pl.DataFrame) -> pl.DataFrame:
    """The report and the terminal show only the first few."""
    rank = pl.col("alert").replace_strict(_GRAVEST, range(len(_GRAVEST)), default=len(_GRAVEST))
    return alerts.sort(rank, maintain_order=True)


def new_alerts(alerts: pl.DataFrame, before: pl.DataFrame | None) -> pl.DataFrame:
    """The alerts whose key the last publication did not have. An older one may lack `subject`."""
    if before is None:
        return alerts
    key = [name for name in _KEY if name in before.columns]
    now, then = (frame.with_columns(nth=pl.int_range(pl.len()).over(key)) for frame in (alerts, before))
    return now.join(then, on=[*key, "nth"], how="anti", nulls_equal=True, maintain_order="left").drop("nth")
