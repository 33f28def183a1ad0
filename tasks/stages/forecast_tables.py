"""One `[forecasts.*]` table of the config, worked out for each group and for all of them together."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.planning.costs import FEWEST_COSTS, Cost, CostBook, given_costs, members_of
from prefect_reliability.planning.forecast.expectation import SAMPLED_ROWS, Expectation, expect
from prefect_reliability.planning.forecast.prediction import FUTURES, Prediction, predict
from prefect_reliability.planning.forecast.swing import delay_variance, factors
from prefect_reliability.planning.outlook import Outlook, RepairableOutlook
from prefect_reliability.schemas.config.forecasts import ForecastConfig
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.tables import conform
from prefect_reliability.schemas.tables.forecasts import amount_columns
from prefect_reliability.tasks.stages.fitting import explain
from prefect_reliability.tasks.stages.forecast_fleet import (
    fleet_of,
    generator,
    left_out_alerts,
    outlook_of,
    period_ends,
    swing_of,
)
from prefect_reliability.tasks.stages.progress import note
from prefect_reliability.tasks.stages.results import FittedGroup, label

_MANY_GROUPS = 25
"""Above this many groups, each gets a third of the sampled rows and of the simulated futures."""


@dataclass
class Findings:
    """Pieces of published tables, and what could not be computed through a fault."""

    tables: defaultdict[str, list[pl.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    failures: list[str] = field(default_factory=list)

    def add(self, table: str, rows: int, columns: Mapping[str, object], keys: Mapping[str, object]) -> None:
        """Adds `rows` rows, on all of which `keys` are the same."""
        whole = {**columns, **{name: [value] * rows for name, value in keys.items()}}
        self.tables[table].append(pl.DataFrame(whole))

    def alert(self, model: str, alert: str, reason: str) -> None:
        self.add("alerts", 1, {}, {"model": model, "alert": alert, "reason": reason})

    def table(self, name: str) -> pl.DataFrame:
        pieces = [piece for piece in self.tables[name] if piece.height]
        return conform(name, pl.concat(pieces, how="diagonal_relaxed") if pieces else pl.DataFrame())

    def why_not(self, what: str, group: FittedGroup, error: Exception) -> str:
        """The reason to publish. Anything but data too thin for a number also fails the run."""
        reason = explain(error)
        if not isinstance(error, NotIdentifiableError):
            self.failures.append(f"{what} failed for {label(group.data.name, group.data.group)}: {reason}")
        return reason


def add_forecast(
    found: Findings, name: str, settings: ForecastConfig, groups: list[FittedGroup], as_of: date, seed: int
) -> dict[str | None, str]:
    """Adds rows of `forecast`, `risk` and `reserve`, their totals over the groups, and `alerts`.

    Returns the reason for each group that has no figures.
    """
    model, what = groups[0].data.model, f"The forecast {name!r}"
    ends = period_ends(as_of, settings.months, settings.calendar_months)
    layout = _Layout(name, [as_of, *ends], settings.level or model.level, bool(model.limit))
    days, thrift = np.array([(end - as_of).days for end in ends], float), 1 + 2 * (len(groups) > _MANY_GROUPS)
    book = CostBook({group.data.group: group.data.events for group in groups})
    normals = generator(seed, name).standard_normal(FUTURES // thrift)
    left_out, priced = [], []
    total: Prediction | None = None
    total_cost: Prediction | None = None
    for group in groups:
        data = group.data
        note(f"Forecasting {label(data.name, data.group)}")
        try:
            outlook = outlook_of(group)
            expected = expect(
                outlook,
                fleet_of(group),
                days,
                to_cover_end=layout.reserve,
                sampled_rows=SAMPLED_ROWS // thrift,
            )
            costs = _costs(settings.cost, book, data, outlook, expected.modes)
            rng = generator(seed, name, data.group)
            swing = swing_of(group)
            variance = swing.variance(expected.mean[0, -1], days) + delay_variance(
                expected.mean[:, -1], group.delay
            )
            swung = factors(variance, normals) if variance.any() else None
            events, cost = predict(expected.mean, expected.excess, costs, rng, len(normals), swung)
        except Exception as error:
            left_out.append((group, found.why_not(what, group, error)))
            continue
        modes = [*expected.modes, None][-len(events.expected) :]
        if len(expected.modes) == 1 and expected.modes[0] is not None:
            modes = [expected.modes[0], None]
        layout.add(
            found,
            "",
            events,
            cost,
            modes,
            _bases(costs, len(modes)),
            group=data.group,
            monthly_swing=swing.size,
        )
        found.tables["risk"].append(_risk(name, data, expected))
        priced.append(costs)
        total = events[-1] if total is None else total + events[-1]
        if cost is not None:
            total_cost = cost[-1] if total_cost is None else total_cost + cost[-1]
    found.tables["alerts"].append(left_out_alerts("no_forecast", what, left_out))
    if total is not None:
        total_cost = total_cost if all(priced) else None
        layout.add(found, "_total", total, total_cost, groups=len(priced), groups_left_out=len(left_out))
        for doubt in _cost_doubts(settings.cost, groups, priced):
            found.alert(settings.model, "forecast_cost", f"{what} {doubt}")
    return {group.data.group: reason for group, reason in left_out}


@dataclass(frozen=True)
class _Layout:
    """Turns predictions, by mode and span, into rows."""

    name: str
    edges: list[date]
    level: float
    reserve: bool

    def add(
        self,
        found: Findings,
        suffix: str,
        events: Prediction,
        cost: Prediction | None,
        modes: list[str | None] | None = None,
        bases: list[str | None] | None = None,
        **keys: object,
    ) -> None:
        count, periods = len(modes or [None]), len(self.edges) - 1
        monthly: dict[str, object] = {
            "period_start": [edge + timedelta(1) for edge in self.edges[:-1]] * count,
            "period_end": self.edges[1:] * count,
        }
        reserve: dict[str, object] = {}
        if modes is not None:
            monthly["mode"] = [mode for mode in modes for _ in range(periods)]
            reserve = {"mode": modes, "cost_basis": bases}
        for kind, prediction in enumerate((events, cost)):
            for end, values in enumerate(() if prediction is None else self._figures(prediction, count)):
                monthly[amount_columns()[kind][end]] = values[:, :periods].ravel()
                monthly[amount_columns("cumulative_")[kind][end]] = values[:, periods:-2].ravel()
                reserve[amount_columns("unreported_")[kind][end]] = values[:, -2]
                reserve[amount_columns()[kind][end]] = values[:, -1]
        keys = {"forecast": self.name, "level": self.level, **keys}
        found.add(f"forecast{suffix}", count * periods, monthly, keys)
        if self.reserve:
            found.add(f"reserve{suffix}", count, reserve, keys)

    def _figures(self, prediction: Prediction, count: int) -> list[Floats]:
        """Expected, lower and upper, each (modes, spans). Simulation noise may not make a running total fall."""
        periods = len(self.edges) - 1
        figures = [
            np.broadcast_to(values, (count, 2 * periods + 2)).copy()
            for values in (prediction.expected, *prediction.interval(self.level))
        ]
        for bound in figures[1:]:
            bound[:, periods] = bound[:, 0]
            if figures[0].min() >= 0:
                bound[:, periods:-2] = np.maximum.accumulate(bound[:, periods:-2], axis=1)
                bound[:, -1] = np.maximum(bound[:, -1], bound[:, -3:-1].max(axis=1))
        return figures


def _costs(
    given: float | Mapping[str, float] | None,
    book: CostBook,
    data: GroupData,
    outlook: Outlook,
    modes: tuple[str | None, ...],
) -> tuple[Cost, ...] | None:
    """Each mode's cost as given, or else as recorded. None unless every mode has one."""
    stated: tuple[Cost | None, ...] = (None,) * len(modes)
    if given is not None and isinstance(outlook, RepairableOutlook):
        stated = given_costs(given, outlook)
    elif isinstance(given, Mapping):
        stated = tuple(_life_cost(given, mode, data) for mode in modes)
    elif given is not None:
        stated = (Cost.given(given),) * len(modes)
    if None in stated:
        recorded = book.by_mode(data.group, modes, members_of(outlook))
        if recorded is None:
            return None
        stated = tuple(first or second for first, second in zip(stated, recorded, strict=True))
    return tuple(cost for cost in stated if cost is not None)


def _life_cost(given: Mapping[str, float], mode: str | None, data: GroupData) -> Cost | None:
    """A life that does not tell modes apart takes their costs in the mix recorded so far."""
    if mode is not None:
        return Cost.given(given[mode]) if mode in given else None
    named = data.events.filter(pl.col("action") == "failure", pl.col("mode").is_not_null())
    mix = named.group_by("mode").agg(pl.col("quantity").sum().cast(pl.Float64)).sort("mode")
    if mix.is_empty() or not set(mix["mode"]) <= set(given):
        return None
    values = np.array([given[name] for name in mix["mode"]], dtype=float)
    return Cost(values, mix["quantity"].to_numpy(), 0.0, "given in the config, in the recorded mix of modes")


def _bases(costs: tuple[Cost, ...] | None, rows: int) -> list[str | None]:
    bases: list[str | None] = [cost.basis for cost in costs or ()] or [None] * (rows - 1)
    return [*bases, bases[0] if len(set(bases)) == 1 else "as for each mode" if costs else None][-rows:]


def _cost_doubts(
    given: float | Mapping[str, float] | None,
    groups: list[FittedGroup],
    priced: list[tuple[Cost, ...] | None],
) -> list[str]:
    doubts = []
    if isinstance(given, Mapping):
        known = {mode for group in groups for mode in group.data.events["mode"].unique()}
        known |= {mode for group in groups if group.fit for mode in members_of(group.outlook).values()}
        if unknown := [mode for mode in given if mode not in known]:
            doubts.append(
                f"gives a `cost` for {', '.join(map(repr, unknown))}, which is the mode of no event."
            )
        if not all(priced):
            doubts.append("has no cost figures, since `cost` leaves out a mode and no cost is recorded.")
    fewest = min((cost.count for costs in priced for cost in costs or () if cost.count), default=np.inf)
    if fewest < FEWEST_COSTS:
        doubts.append(
            f"rests on only {fewest:.0f} recorded costs, so its cost intervals are too narrow. Set `cost`."
        )
    return doubts


def _risk(name: str, data: GroupData, expected: Expectation) -> pl.DataFrame:
    """A row for each unit, the riskiest first. A batch's chance is that of any one of its units."""
    rows = data.running.select("unit", "unit_id", "component", "position", "quantity").with_columns(
        expected_events=expected.row_events, log_none=expected.row_log_none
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
