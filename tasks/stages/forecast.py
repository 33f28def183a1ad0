"""The forecast stage: events and cost to come, reserves, spares and early warning."""

from datetime import date

from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.tables import forecasts
from prefect_reliability.tasks.stages.delay import delay_doubt
from prefect_reliability.tasks.stages.forecast_spares import add_spares
from prefect_reliability.tasks.stages.forecast_tables import Findings, add_forecast
from prefect_reliability.tasks.stages.forecast_warning import add_warning
from prefect_reliability.tasks.stages.results import FittedGroup, StageOutput


def forecast(config: Config, fitted: list[FittedGroup], as_of: date) -> StageOutput:
    """Every `[forecasts.*]`, `[spares.*]` and `[warnings.*]` table. A group with no figures gets an alert."""
    found = Findings()
    for model in config.models:
        groups = [group for group in fitted if group.data.name == model]
        if not groups:
            if any(one.model == model for one in config.forecasts.values()):
                found.alert(model, "no_forecast", "The model's data could not be read: `fits` says why.")
            continue
        if groups[0].delay is not None and (doubt := delay_doubt([group.data for group in groups])):
            found.alert(model, "short_delay_history", doubt)
        for name, settings in config.forecasts.items():
            if settings.model == model:
                add_forecast(found, name, settings, groups, as_of, config.seed)
        for name, spares in config.spares.items():
            if spares.model == model:
                add_spares(found, name, spares, groups, config.seed)
        for name, warning in config.warnings.items():
            if warning.model == model:
                add_warning(found, name, warning, groups)
    tables = {name: found.table(name) for name in (*forecasts.TABLES, "alerts")}
    return StageOutput(tables, failures=tuple(found.failures))
