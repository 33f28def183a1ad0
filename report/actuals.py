"""What a model's failures came to, month by month."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import polars as pl

from prefect_reliability.forecasting.scores import failures_of
from prefect_reliability.report.content import ModelRecord
from prefect_reliability.schemas.dates import add_months

AMOUNTS = ("events", "cost", "downtime_hours")


@dataclass(frozen=True, eq=False)
class Actuals:
    """Failures are counted as forecasts and their track record count them."""

    record: ModelRecord

    @cached_property
    def _dated(self) -> list:
        return [data for data in self.record.groups if data.dated and data.windows.height]

    @cached_property
    def observed(self) -> tuple[date, date] | None:
        """The first and last days on record."""
        starts = [day for data in self._dated if isinstance(day := data.windows["start_date"].min(), date)]
        if not starts:
            return None
        return min(starts) + timedelta(1), max(data.observed_to or data.as_of for data in self._dated)

    @cached_property
    def _daily(self) -> pl.DataFrame:
        pieces = []
        for data in self._dated:
            failures = data.events.select(pl.col("^(action|cost|downtime_hours)$")).filter(action="failure")
            pieces.append(
                failures_of(data).select(
                    "date",
                    events=pl.col("quantity").cast(pl.Float64),
                    cost=pl.col("cost").fill_nan(None),
                    downtime_hours=failures.get_column("downtime_hours", default=None),
                    unpriced=failures["cost"].is_null(),
                )
            )
        amounts = pl.col(AMOUNTS).cast(pl.Float64)
        daily = pl.concat(pieces, how="vertical_relaxed").group_by("date")
        return daily.agg(
            pl.when(amounts.count() > 0).then(amounts.sum()), pl.col("unpriced").sum()
        ).drop_nulls("date")

    def months(self, last_end: date, count: int) -> pl.DataFrame:
        """Up to `count` months that end on `last_end`: period_start, period_end, `AMOUNTS`, unpriced and complete.

        A month that began before the record did is left out. An amount that was never recorded is null.
        """
        assert self.observed is not None
        ends = pl.Series([add_months(last_end, step) for step in range(-count, 1)])
        periods = pl.DataFrame({"period_start": ends[:-1] + timedelta(1), "period_end": ends[1:]})
        days = self._daily.filter(pl.col("date").is_between(ends[0], ends[-1], closed="right"))
        sums = days.group_by(period_end=ends.gather(ends.search_sorted(days["date"]))).agg(
            pl.exclude("date").sum()
        )
        recorded = ["events", "unpriced", *(name for name in AMOUNTS[1:] if self._daily[name].count())]
        return (
            periods.join(sums, on="period_end", how="left", maintain_order="left")
            # Units that enter service on the first of a month are observed from the second.
            .filter(pl.col("period_start").is_between(self.observed[0] - timedelta(1), self.observed[1]))
            .with_columns(
                *(pl.col(name).fill_null(0) for name in recorded),
                *(pl.lit(None, pl.Float64).alias(name) for name in AMOUNTS if name not in recorded),
                complete=pl.col("period_end") <= self.record.complete_to,
            )
        )
