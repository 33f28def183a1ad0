"""The order of a run's alerts, and which of them are news."""

import polars as pl

_GRAVEST = ("stale_stream", "cohort_high", "rate_surge", "large_move", "over_capacity")
_AMOUNT = r"(^|\s)[\d.,]+\s"


def gravest_first(alerts: pl.DataFrame) -> pl.DataFrame:
    """The report and the terminal show only the first few."""
    rank = pl.col("alert").replace_strict(_GRAVEST, range(len(_GRAVEST)), default=len(_GRAVEST))
    return alerts.sort(rank, maintain_order=True)


def unseen(alerts: pl.DataFrame, before: pl.DataFrame | None) -> pl.DataFrame:
    """A standing alert's reason counts days and claims, so its wording changes while it stays the same alert."""
    if before is None:
        return alerts
    reason = pl.col("reason")
    gist = pl.when(alert="large_move").then(reason).otherwise(reason.str.replace_all(_AMOUNT, " "))
    same = ["model", "group", "mode", "alert", "gist"]

    def numbered(frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(gist=gist).with_columns(nth=pl.int_range(pl.len()).over(same))

    fresh = numbered(alerts).join(
        numbered(before), on=[*same, "nth"], how="anti", nulls_equal=True, maintain_order="left"
    )
    return fresh.select(alerts.columns)
