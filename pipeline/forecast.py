"""The forecast stage: events and cost to come, reserves, spares and early warning."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import polars as pl

from prefect_reliability.forecasting.adaptation import Adaptation
from prefect_reliability.forecasting.changes import with_changes
from prefect_reliability.forecasting.inputs import batch_warning
from prefect_reliability.forecasting.spares import add_spares
from prefect_reliability.forecasting.tables import add_forecast
from prefect_reliability.models.delay import delay_warning
from prefect_reliability.models.effects.fleet import FleetEffects
from prefect_reliability.models.effects.table import effects_table
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.fitting import explain
from prefect_reliability.monitoring.early_warning import add_warning
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.pipeline.track_record import Tracker, TrackRecords
from prefect_reliability.schemas.alerts import Alert
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.forecasts import FleetPlan
from prefect_reliability.schemas.tables import forecasts


def forecast(
    config: Config,
    fitted: list[FittedGroup],
    as_of: date,
    tracker: Tracker | None = None,
) -> StageOutput:
    """Every `[forecasts.*]`, `[spares.*]` and `[warnings.*]` table. A group with no figures gets an alert.

    Without a `tracker` the warehouse is not opened, and nothing is corrected.
    """
    found = Findings()
    asked: dict[str, Mapping[str, Any]] = {
        "no_forecast": config.forecasts,
        "no_spares": config.spares,
        "no_warning": config.warnings,
    }
    for model in config.models:
        groups = [group for group in fitted if group.data.name == model]
        if not groups:
            for alert, wanted in asked.items():
                if any(one.model == model for one in wanted.values()):
                    found.alert(
                        Alert(model, alert, None, "The model's data could not be read: `fits` says why.")
                    )
            continue
        if groups[0].delay is not None and (warning := delay_warning([group.data for group in groups])):
            found.alert(Alert(model, "short_delay_history", None, warning))
        if _is_acted_on(config, model) and (warning := batch_warning([group.data for group in groups])):
            found.alert(Alert(model, "batch_parts", None, warning))
        records = tracker.records(groups) if tracker else TrackRecords()
        adaptation = Adaptation(groups, config.seed, records.correction)
        _add_effects(found, adaptation)
        if records.warning:
            found.alert(Alert(model, "track_record", None, records.warning))
        for name, record in records.by_forecast.items():
            scored = record.table(config.forecasts[name].months)
            found.tables["track_record"].append(scored.with_columns(forecast=pl.lit(name)))
        for name, settings in config.forecasts.items():
            if settings.model == model:
                add_forecast(found, name, settings, groups, as_of, config.seed, adaptation)
        for name, spares in config.spares.items():
            if spares.model == model:
                plan = next((one for one in config.forecasts.values() if one.model == model), FleetPlan())
                add_spares(
                    found,
                    name,
                    spares,
                    with_changes(groups, plan, spares.lead_time_days),
                    config.seed,
                    adaptation,
                )
        for name, watch in config.warnings.items():
            if watch.model == model:
                add_warning(found, name, watch, groups)
    tables = {name: found.table(name) for name in (*forecasts.TABLES, "effects", "alerts")}
    return StageOutput(tables, failures=tuple(found.failures))


def _add_effects(found: Findings, adaptation: Adaptation) -> None:
    """After a fault the plain forecast stands, and the run says so."""
    data = adaptation.groups[0].data
    try:
        found.tables["effects"].append(effects_table(adaptation.effects, data))
    except Exception as error:
        adaptation.effects = FleetEffects(None, None)
        found.failures.append(
            f"The effects of {data.name} could not be fitted, so its forecasts have none: {explain(error)}"
        )


def _is_acted_on(config: Config, model: str) -> bool:
    tables = (config.forecasts, config.spares, config.policies)
    return any(one.model == model for table in tables for one in table.values())
