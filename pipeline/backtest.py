"""Refits at past dates on what was known then, and scores the forecasts against what followed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import polars as pl

from prefect_reliability.forecasting.adaptation import Adaptation
from prefect_reliability.forecasting.scores import last_complete_day, score
from prefect_reliability.forecasting.tables import add_forecast
from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import label
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.outputs.bucket import run_folders
from prefect_reliability.outputs.run_folders import write_backtest
from prefect_reliability.pipeline.ingest import standing_refusals
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.pipeline.results import refusal_lines
from prefect_reliability.pipeline.run import Run
from prefect_reliability.pipeline.track_record import Tracker
from prefect_reliability.progress import note
from prefect_reliability.schemas.dates import add_months
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.tables.forecasts import BACKTEST_TABLES

_ORIGINS = 4


class BacktestResult:
    """The tables `backtest` and `backtest_summary`, their folder, and whatever failed."""

    def __init__(self, tables: dict[str, pl.DataFrame], folder: Path, problems: tuple[str, ...]) -> None:
        self.tables = tables
        self.folder = folder
        self.problems = problems
        self.exit_status = int(bool(problems))


@dataclass
class _Scores:
    periods: list[pl.DataFrame] = field(default_factory=list)
    summary: list[dict[str, object]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def check_backtest(run: Run, origins: Sequence[date]) -> None:
    """Raises `ConfigError` for a backtest that could score nothing."""
    if not run.config.forecasts:
        raise ConfigError(
            "There is no forecast to test. Add a [forecasts.<name>] table that names a `model`."
        )
    if late := [origin for origin in origins if origin >= run.as_of]:
        raise ConfigError(f"The origin {late[0]} must be earlier than the as-of date, {run.as_of}.")


def run_backtest(run: Run, origins: Sequence[date] = ()) -> BacktestResult:
    """Scores every forecast from each origin, and writes `<publish>/backtest/`. No fit is stored."""
    check_backtest(run, origins)
    scores = _Scores()
    with run.stage("backtest", "Backtesting"):
        refused = standing_refusals(run.config)
        scores.problems += refusal_lines(refused)
        for model in dict.fromkeys(settings.model for settings in run.config.forecasts.values()):
            _backtest_model(run, model, sorted(set(origins)), set(refused), scores)
        schemas = BACKTEST_TABLES
        tables = {
            "backtest": pl.concat(
                [pl.DataFrame(schema=schemas["backtest"]), *scores.periods], how="vertical_relaxed"
            ),
            "backtest_summary": pl.DataFrame(scores.summary, schema=schemas["backtest_summary"]),
        }
        tables = {
            name: frame.with_columns(pl.col(pl.Float64).fill_nan(None)) for name, frame in tables.items()
        }
        folder = write_backtest(run.config.publish_path, tables)
        run_folders(run.config).receive_backtest(folder)
        return BacktestResult(tables, folder, tuple(scores.problems))


def default_origins(first_event: date, known_to: date, months: int) -> list[date]:
    """Up to four month ends, oldest first, with at least a third of the record before each.

    The latest leaves a whole horizon to score, or half the record where that is shorter.
    """
    end = (known_to + timedelta(1)).replace(day=1) - timedelta(1)
    record = (end.year - first_event.year) * 12 + end.month - first_event.month
    ahead = min(months, record // 2)
    if ahead < 1:
        return []
    room = record - ahead - max(record // 3, 1)
    step = max(min(months, room // (_ORIGINS - 1)), 1)
    return [add_months(end, -ahead - back) for back in range(0, min(room + 1, _ORIGINS * step), step)][::-1]


def _backtest_model(run: Run, model: str, origins: list[date], refused: set[str], scores: _Scores) -> None:
    forecasts = {name: one for name, one in run.config.forecasts.items() if one.model == model}
    try:
        now = read_model(run.config, model, run.as_of)[0]
        if refused & now[0].sources:
            raise InputError("One of its sources was refused, so what followed is not fully known.")
    except InputError as error:
        scores.problems.append(f"Model {model} was not tested. {error}")
        return
    dates = [day for data in now if isinstance(day := data.events["date"].min(), date)]
    known_to = last_complete_day(now, reporting_delay(now))
    starts = {
        name: (origins or default_origins(min(dates), known_to, one.months)) if dates else []
        for name, one in forecasts.items()
    }
    for name in (name for name, days in starts.items() if not days):
        reason = "The record is too short to test on." if dates else "No event has a date."
        scores.summary.append({"forecast": name, "reason": reason})
    tracker = Tracker(run.config, keep=False)
    for origin in sorted({day for days in starts.values() for day in days}):
        note(f"Refitting {model} as of {origin}")
        wanted = [name for name in forecasts if origin in starts[name]]
        try:
            fitted = fit_groups(read_model(run.config, model, origin)[0], run.config.seed, state_only=True)
        except InputError as error:
            scores.summary += [{"forecast": name, "origin": origin, "reason": str(error)} for name in wanted]
            continue
        scores.problems += [
            f"Model {label(model, one.data.group)} failed as of {origin}: {one.reason}"
            for one in fitted
            if one.status == "failed"
        ]
        adaptation = Adaptation(fitted, run.config.seed, tracker.records(fitted).correction)
        for name in wanted:
            _backtest_forecast(run, name, adaptation, {data.group: data for data in now}, known_to, scores)


def _backtest_forecast(
    run: Run,
    name: str,
    adaptation: Adaptation,
    now: dict[str | None, GroupData],
    known_to: date,
    scores: _Scores,
) -> None:
    found, fitted = Findings(), adaptation.groups
    origin = fitted[0].data.as_of
    left_out = add_forecast(
        found, name, run.config.forecasts[name].without_plan(), fitted, origin, run.config.seed, adaptation
    )
    scores.problems += found.failures
    totals = found.table("forecast").filter(pl.col("mode").is_null())
    forecasts = totals.filter(pl.col("period_end") <= known_to).partition_by("group", as_dict=True)
    risks = found.table("risk").partition_by("group", as_dict=True)
    for one in fitted:
        group = one.data.group
        figures: dict[str, object]
        if group in left_out:
            figures = {"reason": one.reason if one.fit is None else left_out[group]}
        elif (group,) not in risks:
            figures = {"reason": "No unit was in service."}
        elif (group,) not in forecasts:
            figures = {
                "reason": f"No period had ended by {known_to}, the last date whose events are all known."
            }
        else:
            rows, figures = score(one.data, now.get(group), forecasts[group,], risks[group,])
            scores.periods.append(rows)
        scores.summary.append({"forecast": name, "origin": origin, "group": group, **figures})
