"""Gathers a run's tables, report and manifest, and switches them in."""

import html
import json
import platform
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from prefect_reliability.estimators.core.bootstrap import in_threads
from prefect_reliability.forecasting.scores import last_complete_day
from prefect_reliability.forecasting.with_work import with_scheduled_work
from prefect_reliability.models.fitting import explain
from prefect_reliability.monitoring.alerts import gravest_first, new_alerts
from prefect_reliability.monitoring.large_moves import large_moves
from prefect_reliability.outputs.bucket import run_folders
from prefect_reliability.outputs.destination import Publication
from prefect_reliability.pipeline.deliver import deliver
from prefect_reliability.pipeline.fit_keys import numerical_versions
from prefect_reliability.pipeline.fit_tables import figures, fit_tables
from prefect_reliability.pipeline.ingest import intake_tables
from prefect_reliability.pipeline.refit import Fits
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.pipeline.run import Run
from prefect_reliability.planning.schedule.parts import with_planned_demand
from prefect_reliability.report.content import FitStory, ModelRecord, ReportContent
from prefect_reliability.schemas.errors import WarehouseError
from prefect_reliability.schemas.tables import TABLES, stack
from prefect_reliability.sources.query.urls import SecretReader
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.history import History

_COMPARED = ("fits", "schedule", "forecast", "alerts", "loads")
_HISTORY_DATES = 120
_MOST_PROBLEMS = 50


class RunResult:
    """What a run published.

    `tables` holds every published table, and `problems` a line for each refused source, failed or held fit,
    and figure that a fault kept from being computed. `new_alerts` are those that the last run did not have.
    """

    def __init__(
        self,
        run: Run,
        fits: Fits,
        tables: dict[str, pl.DataFrame],
        manifest: dict[str, Any],
        new_alerts: pl.DataFrame,
    ) -> None:
        self.run_id = run.id
        self.as_of = run.as_of
        self.seconds = run.seconds
        self.folder: Path = run.config.publish_path / "runs" / run.id
        self.report = self.folder / "report.html"
        self.report_url = run_folders(run.config).address(run.id, "report.html")
        self.fitted = fits.groups
        self.tables = tables
        self.manifest = manifest
        self.problems: tuple[str, ...] = tuple(manifest["problems"])
        self.new_alerts = new_alerts
        self.exit_status = 1 if self.problems else 0

    def __repr__(self) -> str:
        return f"RunResult({self.run_id}, as of {self.as_of}, {len(self.problems)} problems)"


def previous_tables(run: Run, names: Sequence[str]) -> dict[str, pl.DataFrame]:
    """Tables of the publication for the latest date that is not after this run's."""
    folders = run_folders(run.config)
    known = [one for one in folders.published() if one[1]["as_of"] <= str(run.as_of)]
    return folders.tables(max(known[::-1], key=lambda one: one[1]["as_of"])[0], names) if known else {}


def publish(
    run: Run, fits: Fits, outputs: Sequence[StageOutput], secret: SecretReader | None = None
) -> RunResult:
    config = run.config
    warehouse = Warehouse(config.warehouse_path)
    problems = [*fits.problems, *(failure for output in outputs for failure in output.failures)]
    with run.stage("publish", "Gathering the tables"):
        fitted = fit_tables(fits.groups)
        now = figures(fits.groups, fitted, fits.record)
        with warehouse.connect() as connection:
            earlier = History(connection).key_metrics(run.as_of, _HISTORY_DATES)
        alerts = [*fits.alerts, large_moves(now, earlier, run.as_of, config.large_move)]
        tables = _every_table(
            fitted,
            intake_tables(config),
            *({"alerts": one} for one in alerts),
            *(one.tables for one in outputs),
        )
        tables["alerts"] = gravest_first(tables["alerts"])
        tables["spares"] = with_planned_demand(tables["spares"], tables["schedule"], config, run.as_of)
        try:
            tables |= with_scheduled_work(tables, config, fits.with_data)
        except Exception as error:
            problems.append(
                f"The forecast with the scheduled work done could not be worked out: {explain(error)}"
            )
        previous = previous_tables(run, _COMPARED)
    files = {name: content for output in outputs for name, content in output.files.items()}
    with run.stage("report", "Drawing the report"):
        history = pl.concat([earlier, now.filter("tracked")])
        draw = partial(_report, run, fits, tables, previous, history)
        book, page = in_threads(
            lambda make: _or_fault(make, problems), (partial(_workbook, run, tables), draw)
        )
        if isinstance(book, Exception):
            problems.append(
                f"The workbook could not be written, though the tables are whole: {explain(book)}"
            )
            page = _or_fault(draw, problems)
        else:
            files["report.xlsx"] = book
        if isinstance(page, Exception):
            problems.append(f"The report could not be drawn, though the tables are whole: {explain(page)}")
            said = html.escape(problems[-1])
            page = f'<!doctype html><meta charset="utf-8"><title>No report</title><p>{said}'.encode()
    with run.stage("publish", "Writing the tables"):
        manifest = _manifest(run, fits, tables, problems)
        files |= {"manifest.json": json.dumps(manifest, indent=2).encode(), "report.html": page}
        if run.checkout:  # Nothing is published that the warehouse has not kept.
            run.checkout.save()
        problems += deliver(config, Publication(run.id, run.as_of, tables, files), secret)
        # Only after the switch: a figure that nobody saw must not become the baseline that hides a large move.
        try:
            with warehouse.connect() as connection:
                History(connection).record_metrics(now)
        except WarehouseError as error:
            problems.append(f"This run is published, but missing from the history of key metrics: {error}")
    return RunResult(
        run,
        fits,
        tables,
        {**manifest, "problems": problems},
        new_alerts(tables["alerts"], previous.get("alerts")),
    )


def _every_table(*sets: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    pieces = defaultdict(list)
    for tables in sets:
        for name, frame in tables.items():
            pieces[name].append(frame)
    if unknown := pieces.keys() - TABLES.keys():
        raise ValueError(f"There is no published table called {', '.join(sorted(unknown))}.")
    return {name: stack(name, pieces[name]) for name in TABLES}


def _or_fault(make: Callable[[list[str]], bytes], problems: list[str]) -> bytes | Exception:
    try:
        return make(problems)
    except Exception as error:
        return error


def _workbook(run: Run, tables: dict[str, pl.DataFrame], problems: list[str]) -> bytes:
    from prefect_reliability.outputs.workbook import workbook

    about = [("Project", run.config.name), ("As of", run.as_of.isoformat()), ("Run", run.id)]
    about += [("Currency", run.config.currency)] if run.config.currency else []
    return workbook(
        tables, [*about, *(("Problem", problem) for problem in problems[:_MOST_PROBLEMS])], run.as_of
    )


def _records(fits: Fits) -> dict[str, ModelRecord]:
    by_model = defaultdict(list)
    for group in fits.with_data:
        by_model[group.data.name].append(group)
    records = {}
    for model, groups in by_model.items():
        data = [group.data for group in groups]
        records[model] = ModelRecord(tuple(data), last_complete_day(data, groups[0].delay))
    return records


def _report(
    run: Run,
    fits: Fits,
    tables: dict[str, pl.DataFrame],
    previous: dict[str, pl.DataFrame],
    history: pl.DataFrame,
    problems: list[str],
) -> bytes:
    from prefect_reliability.report import render_report

    current = history.join(
        fits.record,
        on=["model", "group", "settings_key"],
        how="semi",
        nulls_equal=True,
        maintain_order="left",
    )
    stories = tuple(
        FitStory(one.data.name, one.data.group, one.fit.summary, one.fit.charts)
        for one in fits.groups
        if one.fit
    )
    return render_report(
        ReportContent(
            title=run.config.name,
            run_id=run.id,
            as_of=run.as_of,
            tables=tables,
            currency=run.config.currency,
            stories=stories,
            records=_records(fits),
            forecasts=run.config.forecasts,
            previous=previous,
            problems=tuple(problems),
            history=current.drop("settings_key", "fit_key", "tracked"),
        )
    ).encode()


def _manifest(run: Run, fits: Fits, tables: dict[str, pl.DataFrame], problems: list[str]) -> dict[str, Any]:
    others = {name: version(name) for name in ("duckdb", "great-expectations", "prefect")}
    tracked: dict[str, dict[str, None]] = defaultdict(dict)
    for one in fits.groups:
        tracked[one.data.name].update(dict.fromkeys(one.fit.key_metrics if one.fit else ()))
    return {
        "run_id": run.id,
        "as_of": run.as_of.isoformat(),
        "started": run.started.isoformat(),
        "problems": problems,
        "notices": list(dict.fromkeys(run.notices)),
        "seed": run.config.seed,
        "versions": {**numerical_versions(), **others, "python": platform.python_version()},
        "config": run.config.model_dump(mode="json"),
        "inputs": tables["loads"].select("source", "file", "sha256", "status", "read").to_dicts(),
        "key_metrics": {model: list(names) for model, names in tracked.items()},
        "tables": {name: frame.height for name, frame in tables.items()},
        "seconds": {stage: round(seconds, 3) for stage, seconds in run.seconds.items()},
    }
