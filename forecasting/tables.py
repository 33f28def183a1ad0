"""One `[forecasts.*]` table of the config, worked out for each group and for all of them together."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import repeat

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.forecasting.adaptation import Adaptation, Horizon
from prefect_reliability.forecasting.changes import in_service, plan_warning, with_changes, without_unshipped
from prefect_reliability.forecasting.expectation import SAMPLED_ROWS, ExpectedEvents
from prefect_reliability.forecasting.fleet import TO_COME, UNREPORTED, span_slices
from prefect_reliability.forecasting.inputs import (
    cover_of,
    generator,
    period_ends,
    state_of,
)
from prefect_reliability.forecasting.prediction import SAMPLES, Prediction, predict
from prefect_reliability.forecasting.prices import Prices
from prefect_reliability.models.downtime import hours_book
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup, label
from prefect_reliability.models.pricing import Costs, cost_bases, cost_warnings
from prefect_reliability.progress import note
from prefect_reliability.schemas.alerts import Alert
from prefect_reliability.schemas.config.forecasts import ForecastConfig
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.tables.forecasts import amount_columns, downtime_columns

_MANY_GROUPS = 25
"""Above this many groups, each gets a third of the sampled rows and of the samples."""


@dataclass(frozen=True)
class _Amounts:
    """Failures, with their cost and their hours of downtime where those are known. A sum lacks what any part lacks."""

    events: Prediction
    cost: Prediction | None
    downtime: Prediction | None

    def __add__(self, other: "_Amounts") -> "_Amounts":
        return _Amounts(
            self.events + other.events,
            self.cost and other.cost and self.cost + other.cost,
            self.downtime and other.downtime and self.downtime + other.downtime,
        )


def add_forecast(
    found: Findings,
    name: str,
    settings: ForecastConfig,
    groups: list[FittedGroup],
    as_of: date,
    seed: int,
    adaptation: Adaptation | None = None,
) -> dict[str | None, str]:
    """Adds rows of `forecast`, `risk` and `reserve`, their totals over the groups, and `alerts`.

    Returns the reason for each group that has no figures. `adaptation` is that of `groups`.
    """
    adaptation = adaptation or Adaptation(groups, seed)
    horizon = (period_ends(as_of, settings.months, settings.calendar_months)[-1] - as_of).days
    model, changed = groups[0].data.model, with_changes(groups, settings, horizon)
    prepared = (group.prepared.get(expectation_name(name)) for group in groups)
    left_out = _add_tables(found, name, settings, changed, as_of, adaptation, prepared)
    if warning := plan_warning(groups, settings):
        found.alert(Alert(settings.model, "fleet_plan", name, f"The forecast {name!r} {warning}"))
    if model.limit and (shipped := without_unshipped(changed)):
        # Nothing is yet owed on a unit that has not been shipped.
        owed = Findings()
        _add_tables(owed, name, settings, shipped, as_of, adaptation, repeat(None))
        for table in ("reserve", "reserve_total"):
            others = [piece.filter(pl.col("forecast") != name) for piece in found.tables[table]]
            found.tables[table] = [*others, *owed.tables[table]]
    return left_out


def expectation_name(forecast: str) -> str:
    """That of `own_expectation` among a group's `prepared`."""
    return f"forecasts.{forecast}"


def own_expectation(settings: ForecastConfig, groups: int, group: FittedGroup) -> ExpectedEvents | None:
    """The part of a forecast that rests on one of so many `groups` alone: what its fit expects, before any effect.

    None under a plan for the fleet, whose sales and retirements the groups share.
    """
    if settings.sales or settings.fleet_plan:
        return None
    horizon = _horizon(settings, group.data, groups, np.empty(0))
    [changed] = with_changes([group], settings, horizon.period_ends[-1])
    return horizon.expect(state_of(changed), cover_of(changed))


def _sample_divisor(groups: int) -> int:
    return 3 if groups > _MANY_GROUPS else 1


def _horizon(settings: ForecastConfig, data: GroupData, groups: int, normals: Floats) -> Horizon:
    ends = period_ends(data.as_of, settings.months, settings.calendar_months)
    days = np.array([(end - data.as_of).days for end in ends], dtype=float)
    return Horizon(days, bool(data.model.limit), SAMPLED_ROWS // _sample_divisor(groups), normals)


def _add_tables(
    found: Findings,
    name: str,
    settings: ForecastConfig,
    groups: list[FittedGroup],
    as_of: date,
    adaptation: Adaptation,
    prepared: Iterable[ExpectedEvents | None],
) -> dict[str | None, str]:
    model, what = groups[0].data.model, f"The forecast {name!r}"
    ends = period_ends(as_of, settings.months, settings.calendar_months)
    layout = _PeriodRows(name, [as_of, *ends], settings.level or model.level, bool(model.limit))
    forecaster = _Forecaster(settings, layout, groups, adaptation)
    left_out, priced = [], []
    total: _Amounts | None = None
    for group, own in zip(groups, prepared, strict=False):
        note(f"Forecasting {label(group.data.name, group.data.group)}")
        try:
            amounts, costs = forecaster.add(found, group, own)
        except Exception as error:
            left_out.append((group, found.why_not(what, group, error)))
            continue
        priced.append(costs)
        total = amounts if total is None else total + amounts
    found.left_out("no_forecast", name, what, left_out)
    if total is not None:
        layout.add(
            found,
            "_total",
            total,
            recent=forecaster.recent if model.adapt else None,
            groups=len(priced),
            groups_left_out=len(left_out),
        )
        for warning in cost_warnings(settings.cost, groups, priced):
            found.alert(Alert(settings.model, "forecast_cost", name, f"{what} {warning}"))
    return {group.data.group: reason for group, reason in left_out}


class _Forecaster:
    """What one forecast's groups share: its periods, the recorded costs, and their good and bad months."""

    def __init__(
        self,
        settings: ForecastConfig,
        layout: "_PeriodRows",
        groups: list[FittedGroup],
        adaptation: Adaptation,
    ) -> None:
        self.layout, self.adaptation = layout, adaptation
        rng = generator(adaptation.seed, layout.name)
        normals, drifts = rng.standard_normal((2, SAMPLES // _sample_divisor(len(groups))))
        self.horizon = _horizon(settings, groups[0].data, len(groups), normals)
        days = self.horizon.period_ends
        self.prices = Prices(settings.cost, [group.data for group in groups], days, drifts, rng)
        self.hours = hours_book({group.data.group: (group.data, group.data.events) for group in groups})
        self.recent = np.zeros(len(days))
        """The events of the groups added so far, at the recent rate."""

    def add(self, found: Findings, group: FittedGroup, own: ExpectedEvents | None) -> tuple[_Amounts, Costs]:
        """Adds the group's rows. Returns its amounts over all modes, and the costs that it used."""
        data, layout = group.data, self.layout
        adapted = self.adaptation.expect(group, self.adaptation.cover(group), self.horizon, own)
        expected, samples = adapted.expected, len(self.horizon.normals)
        costs = self.prices.costs(data, adapted.state, expected.modes)
        rng = generator(self.adaptation.seed, layout.name, data.group)
        events, cost = predict(expected.mean, expected.excess, costs, rng, samples, adapted.factors)
        cost, price_columns = self.prices.ahead(data, costs, cost)
        downtime = None
        if hours := self.hours and self.hours.by_mode(data.group, expected.modes, adapted.state.members):
            downtime = predict(expected.mean, expected.excess, hours, rng, samples, adapted.factors)[1]
        risk, modes = _risk(layout.name, data, expected), [*filter(None, expected.modes), None]
        keys = {"group": data.group, "monthly_swing": adapted.monthly_overdispersion, **price_columns}
        layout.add(
            found, "", _Amounts(events, cost, downtime), modes, cost_bases(costs, len(modes)), None, **keys
        )
        found.tables["risk"].append(risk)
        self.recent += adapted.recent
        return _Amounts(events[-1], cost and cost[-1], downtime and downtime[-1]), costs


@dataclass(frozen=True)
class _PeriodRows:
    """Turns predictions, by mode and span, into rows."""

    name: str
    edges: list[date]
    level: float
    reserve: bool

    def add(
        self,
        found: Findings,
        suffix: str,
        amounts: _Amounts,
        modes: list[str | None] | None = None,
        bases: list[str | None] | None = None,
        recent: Floats | None = None,
        **keys: object,
    ) -> None:
        count, periods = len(modes or [None]), len(self.edges) - 1
        each, to_date = span_slices(periods)
        monthly: dict[str, object] = {
            "period_start": [edge + timedelta(1) for edge in self.edges[:-1]] * count,
            "period_end": self.edges[1:] * count,
        }
        reserve: dict[str, object] = {}
        if recent is not None:
            monthly["at_recent_rate"] = recent
        if modes is not None:
            monthly["mode"] = [mode for mode in modes for _ in range(periods)]
            reserve = {"mode": modes, "cost_basis": bases}
        for kind, prediction in enumerate((amounts.events, amounts.cost)):
            for end, values in enumerate(() if prediction is None else self._figures(prediction, count)):
                monthly[amount_columns()[kind][end]] = values[:, each].ravel()
                monthly[amount_columns("cumulative_")[kind][end]] = values[:, to_date].ravel()
                reserve[amount_columns("unreported_")[kind][end]] = values[:, UNREPORTED]
                reserve[amount_columns()[kind][end]] = values[:, TO_COME]
        for end, values in enumerate(self._figures(amounts.downtime, count) if amounts.downtime else ()):
            monthly[downtime_columns()[end]] = values[:, each].ravel()
            monthly[downtime_columns("cumulative_")[end]] = values[:, to_date].ravel()
        keys = {"forecast": self.name, "level": self.level, **keys}
        found.add(f"forecast{suffix}", count * periods, monthly, keys)
        if self.reserve:
            found.add(f"reserve{suffix}", count, reserve, keys)

    def _figures(self, prediction: Prediction, count: int) -> list[Floats]:
        """Expected, lower and upper, each (modes, spans). Simulation noise may not make a running total fall."""
        periods = len(self.edges) - 1
        to_date = span_slices(periods)[1]
        figures = [
            np.broadcast_to(values, (count, 2 * periods + 2)).copy()
            for values in (prediction.expected, *prediction.interval(self.level))
        ]
        for bound in figures[1:]:
            bound[:, periods] = bound[:, 0]
            if figures[0].min() >= 0:
                bound[:, to_date] = np.maximum.accumulate(bound[:, to_date], axis=1)
                bound[:, TO_COME] = bound[:, [to_date.stop - 1, UNREPORTED, TO_COME]].max(axis=1)
        return figures


def _risk(name: str, data: GroupData, expected: ExpectedEvents) -> pl.DataFrame:
    """A row for each unit, the riskiest first. A batch's chance is that of any one of its units."""
    rows = (
        data.running.select("unit", "unit_id", "component", "position", "quantity")
        .with_columns(expected_events=expected.row_events, log_none=expected.row_log_none)
        .filter(in_service(data))
    )
    if rows["unit"].n_unique() < rows.height:
        alike = pl.col("quantity").sum().over("unit", "component", "position")
        rows = (
            rows.with_columns(log_none=pl.col("log_none") * pl.col("quantity") / alike, quantity=alike)
            .group_by("unit", maintain_order=True)
            .agg(pl.first("unit_id"), pl.max("quantity"), pl.sum("expected_events", "log_none"))
        )
    return rows.select(
        "unit_id",
        "expected_events",
        "quantity",
        failure_probability=0.0 - np.expm1(rows["log_none"].to_numpy()),
        forecast=pl.lit(name),
        group=pl.lit(data.group, pl.String),
    ).sort("expected_events", descending=True, maintain_order=True)
