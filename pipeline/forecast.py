"""The forecast stage: events and cost to come, reserves, spares and early warning."""

from collections.abc import Mapping
from datetime import date
from typing import Any

from prefect_reliability.forecasting.changes import with_changes
from prefect_reliability.forecasting.inputs import batch_warning
from prefect_reliability.forecasting.spares import add_spares
from prefect_reliability.forecasting.tables import add_forecast
from prefect_reliability.models.delay import delay_warning
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.monitoring.early_warning import add_warning
from prefect_reliability.pipeline.results import StageOutput
from prefect_reliability.schemas.alerts import Alert
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.forecasts import FleetPlan
from prefect_reliability.schemas.tables import forecasts


def forecast(config: Config, fitted: list[FittedGroup], as_of: date) -> StageOutput:
    """Every `[forecasts.*]`, `[spares.*]` and `[warnings.*]` table. A group with no figures gets an alert."""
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
        for name, settings in config.forecasts.items():
            if settings.model == model:
                add_forecast(found, name, settings, groups, as_of, config.seed)
        for name, spares in config.spares.items():
            if spares.model == model:
                plan = next((one for one in config.forecasts.values() if one.model == model), FleetPlan())
                add_spares(
                    found, name, spares, with_changes(groups, plan, spares.lead_time_days), config.seed
                )
        for name, watch in config.warnings.items():
            if watch.model == model:
                add_warning(found, name, watch, groups)
    tables = {name: found.table(name) for name in (*forecasts.TABLES, "alerts")}
    return StageOutput(tables, failures=tuple(found.failures))


def _is_acted_on(config: Config, model: str) -> bool:
    tables = (config.forecasts, config.spares, config.policies)
    return any(one.model == model for table in tables for one in table.values())
