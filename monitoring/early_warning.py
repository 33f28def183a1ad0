"""One `[warnings.*]` table of the config: each cohort, and each recent month, against like units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import NO_DELAY, ReportingDelay
from prefect_reliability.estimators.strata import AgeRecord, Strata, StratumTally
from prefect_reliability.models.common import floats, integers, unit_sizes, window_per_day
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.monitoring.evidence import Comparison, compare, thresholds
from prefect_reliability.monitoring.seasons import (
    SEASON_MONTHS,
    Seasons,
    estimate_seasons,
    in_season,
    mix_of_cohorts,
    mix_of_months,
)
from prefect_reliability.schemas.alerts import Alert
from prefect_reliability.schemas.config.forecasts import EarlyWarningConfig
from prefect_reliability.schemas.dates import add_months, days_ago, month_cuts
from prefect_reliability.schemas.model_input import GroupData

BY_MONTH = "event_month"

_MOST_COHORTS = 2000
_MOST_MODES = 100
_FEWEST_MODE_EVENTS = 5
_MONTHS = 13
_MONTHS_WATCHED = 3
_NO_SEASON = 0.01
"""A season that moves no log rate by more than this, error included, is not worth the work."""
_DATE_FORMATS = {"month": "%Y-%m", "quarter": "%Y-Q%q", "year": "%Y"}


@dataclass(frozen=True, eq=False)
class _Look:
    """One grouping of one group. `tests` is how many chances of a false alarm it takes, for each mode."""

    group: str | None
    by: str
    cohorts: list[str]
    units: Floats
    modes: list[str | None]
    comparison: Comparison
    tests: int


def add_warning(found: Findings, name: str, settings: EarlyWarningConfig, groups: list[FittedGroup]) -> None:
    """Adds rows of `cohorts` and `alerts`."""
    looks: list[_Look] = []
    left_out = []
    for group in groups:
        comparer = _GroupComparer(group.data, group.delay or NO_DELAY, settings.cohort_spread)
        for by in comparer.groupings(settings):
            try:
                looks.append(
                    comparer.by_month() if by is None else comparer.by_cohort(by, *settings.groupings()[by])
                )
            except Exception as error:
                left_out.append((group, found.why_not(f"The warning {name!r}", group, error)))
    found.left_out("no_warning", name, f"Part of the warning {name!r}", left_out)
    if not looks:
        return
    tests = sum(look.tests for look in looks), sum(look.tests * (len(look.modes) - 1) for look in looks)
    overall, by_mode = thresholds(*tests, settings.false_alarm_rate)
    table = (
        pl.concat(_rows(look) for look in looks)
        .with_columns(
            warning=pl.lit(name),
            ratio=pl.when(pl.col("expected_events") > 1e-9).then(
                pl.col("events") / pl.col("expected_events")
            ),
            threshold=pl.when(pl.col("mode").is_null()).then(overall).otherwise(by_mode),
        )
        .with_columns(alarm=pl.col("evidence") >= pl.col("threshold"))
    )
    found.tables["cohorts"].append(table)
    alarms = table.filter("alarm").sort("evidence", descending=True, maintain_order=True)
    began = {group.data.group: group.data.events["date"].min() for group in groups}
    found.alert(*(_alert(settings.model, row, began[row["group"]]) for row in alarms.to_dicts()))


class _GroupComparer:
    def __init__(self, data: GroupData, delay: ReportingDelay, spread: float) -> None:
        self.data, self.delay, self.spread = data, delay, spread
        self.failures = data.events.filter(pl.col("action") == "failure")
        named = self.failures.drop_nulls("mode").group_by("mode").agg(pl.sum("quantity"))
        common = named.filter(pl.col("quantity") >= _FEWEST_MODE_EVENTS, named.height > 1)
        self.modes = sorted(common.sort("quantity", "mode", descending=True)["mode"].head(_MOST_MODES))
        self._strata: dict[str, Strata] = {}

    def groupings(self, settings: EarlyWarningConfig) -> Iterator[str | None]:
        """The entries of `cohorts`, then None for the months. A group with no failure has nothing to compare."""
        if self.failures.height:
            yield from settings.groupings()
            if self.data.dated:
                yield None

    def by_cohort(self, by: str, column: str, step: str | None) -> _Look:
        data = self.data
        labels = _labels(data, column, step)
        cohorts = labels.unique().sort().to_list()
        if len(cohorts) > _MOST_COHORTS:
            raise NotIdentifiableError(
                f"{by!r} makes over {_MOST_COHORTS:,} cohorts. If it is a date, write '{column}:month'."
            )
        index = (labels.rank("dense") - 1).cast(pl.Int64).to_numpy()
        scale = data.model.age_scales()[0]
        # Units never read on a meter have an age only in days.
        if data.dated and (len(data.model.age_scales()) > 1 or data.windows[f"end:{scale}"].has_nulls()):
            scale = "days"
        strata, cohort = self._on(scale), index[data.windows["unit"].to_numpy()]
        tally = strata.by_cohort(cohort, len(cohorts))
        comparison = self._compare(tally, lambda: mix_of_cohorts(strata, cohort, len(cohorts), data.as_of))
        units = np.bincount(index, floats(data.units, "quantity")).astype(float)
        return _Look(data.group, by, cohorts, units, [*self.modes, None], comparison, len(cohorts))

    def by_month(self) -> _Look:
        data = self.data
        ago = days_ago(self.failures["date"], data.as_of)
        tally = self._on("days").by_period(month_cuts(data.as_of, _MONTHS), ago)
        comparison = self._compare(
            tally, lambda: mix_of_months(self._months, _MONTHS, data.as_of), slice(_MONTHS)
        )
        months = [f"{add_months(data.as_of, -back):%Y-%m}" for back in range(_MONTHS_WATCHED)]
        return _Look(
            data.group, BY_MONTH, months, np.full(len(months), np.nan), [*self.modes, None], comparison, 12
        )

    def _compare(
        self, tally: StratumTally, mix_of: Callable[[], Floats], peers: slice = slice(None)
    ) -> Comparison:
        """`mix_of` gives the share of each cohort's exposure, at each age, in each month of the year."""
        found = compare(tally, self.spread, peers)
        if not (self.data.dated and self.data.model.adapt):
            return found
        seasons = self._seasons
        seasonal = np.flatnonzero((np.abs(np.log(seasons.factor)) + seasons.error).max(axis=1) > _NO_SEASON)
        if len(seasonal) == 0:
            return found
        mix, exposure = mix_of(), tally.exposure.sum(axis=1)
        overall = np.einsum("ca,cam->cm", exposure, mix) / np.maximum(exposure.sum(axis=1), 1e-300)[:, None]
        # Only a cohort that has not yet seen the seasons evenly bears the error of their estimates.
        uneven = np.maximum(overall - 1 / 12, 0.0) * 12 / 11
        for mode in seasonal.tolist():
            weighted = in_season(tally, mode, mix @ seasons.factor[mode])
            one = compare(weighted, self.spread, peers, uneven @ seasons.error[mode])
            found.expected[mode], found.evidence[mode] = one.expected[0], one.evidence[0]
        return found

    @cached_property
    def _months(self) -> StratumTally:
        """Four years by month. Windows that began and ended on the same days are pooled, to save work."""
        record = self._on("days").history
        spans = pl.DataFrame({name: getattr(record, name) for name in ("start", "end", "slack_days")})
        alike = (
            spans.with_columns(pl.all().ceil(), weight=record.quantity * record.size)
            .group_by(spans.columns)
            .agg(pl.sum("weight"))
            .sort(spans.columns)
        )
        ones = np.ones(alike.height)
        pooled = replace(
            record,
            start=floats(alike, "start"),
            end=floats(alike, "end"),
            slack_days=floats(alike, "slack_days"),
            quantity=floats(alike, "weight"),
            size=ones,
            per_day=ones,
            event_window=np.zeros_like(record.event_window),
            by_unit=False,
        )
        ago = days_ago(self.failures["date"], self.data.as_of)
        return Strata(pooled).by_period(month_cuts(self.data.as_of, SEASON_MONTHS), ago)

    @cached_property
    def _seasons(self) -> Seasons:
        return estimate_seasons(self._months, _MONTHS_WATCHED)

    def _on(self, scale: str) -> Strata:
        if scale not in self._strata:
            self._strata[scale] = Strata(self._history(scale))
        return self._strata[scale]

    def _history(self, scale: str) -> AgeRecord:
        data, windows, failures = self.data, self.data.windows, self.failures
        if windows[f"end:{scale}"].has_nulls() or failures[f"age:{scale}"].has_nulls():
            raise NotIdentifiableError(
                f"Some units have no age in {scale}, so units of the same age cannot be compared."
            )
        start, end = floats(windows, f"start:{scale}"), floats(windows, f"end:{scale}")
        window = integers(failures, "window")
        modes = failures["mode"].replace_strict(
            self.modes, range(len(self.modes)), default=-1, return_dtype=pl.Int64
        )
        return AgeRecord(
            start=start,
            end=end,
            quantity=floats(windows, "quantity"),
            size=unit_sizes(data)[windows["unit"].to_numpy()],
            slack_days=np.nan_to_num(floats(windows, "slack_days")),
            per_day=np.nan_to_num(window_per_day(data, windows, scale)),
            event_window=window,
            event_age=np.clip(floats(failures, f"age:{scale}"), start[window], end[window]),
            event_mode=modes.fill_null(-1).to_numpy(),
            event_count=floats(failures, "quantity"),
            modes=len(self.modes),
            delay=self.delay,
            whole_days=data.dated and scale == "days",
        )


def _labels(data: GroupData, column: str, step: str | None) -> pl.Series:
    values = data.units[column if column == "in_service_date" else f"attr:{column}"]
    if values.null_count() == len(values):
        raise NotIdentifiableError(f"No unit has a value of {column!r}. Name another column in `cohorts`.")
    if step is not None:
        if values.dtype == pl.String:
            month = values.str.extract(r"^(\d{4}[-/]\d{2})(?:\D|$)").str.replace("/", "-")
            dates = (month + "-01").str.to_date("%Y-%m-%d", strict=False)
            if odd := values.filter(dates.is_null()).drop_nulls().head(1).to_list():
                raise NotIdentifiableError(
                    f"{column!r} holds {odd[0]!r}, which is no date written as 2024-12-31."
                )
            values = dates
        distinct = values.drop_nulls().unique()
        values = values.replace_strict(distinct, distinct.dt.strftime(_DATE_FORMATS[step]), default=None)
    return values.cast(pl.String).fill_null("(blank)")


def _rows(look: _Look) -> pl.DataFrame:
    shown, comparison = slice(len(look.cohorts)), look.comparison
    return pl.DataFrame(
        {
            "group": pl.Series([look.group] * len(look.cohorts) * len(look.modes), dtype=pl.String),
            "mode": pl.Series([mode for mode in look.modes for _ in look.cohorts], dtype=pl.String),
            "by": look.by,
            "cohort": look.cohorts * len(look.modes),
            "units": np.tile(look.units, len(look.modes)),
            "events": comparison.events[:, shown].ravel(),
            "expected_events": comparison.expected[:, shown].ravel(),
            "evidence": comparison.evidence[:, shown].ravel(),
        }
    )


def _alert(model: str, row: dict[str, Any], began: object) -> Alert:
    """`began` is the date of the group's first event."""
    events = f"{row['events']:,.0f} failures" + ("" if row["mode"] is None else f" of mode {row['mode']}")
    times = "" if row["ratio"] is None else f", {row['ratio']:.1f} times"
    if row["by"] == BY_MONTH:
        alert, who, others = "rate_surge", f"The fleet had {events} in {row['cohort']}", "other months"
    else:
        alert, who, others = (
            "cohort_high",
            f"The cohort of units with {row['by']} = {row['cohort']} has had {events}",
            "other cohorts",
        )
    baseline = f"the {row['expected_events']:,.1f} expected from {others} at the same ages"
    reason = f"{who}{times or ', against'} {baseline}."
    if (
        row["by"] == BY_MONTH
        and isinstance(began, date)
        and f"{add_months(began, 12):%Y-%m}" >= row["cohort"]
    ):
        reason += " There is no record of the same month in an earlier year, so the rise may be seasonal."
    return Alert(
        model, alert, f"{row['warning']}: {row['by']} {row['cohort']}", reason, row["group"], row["mode"]
    )
