"""Forecasts from past origins: made once, from what was known then, and kept in the warehouse."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.forecasting.adaptation import Adaptation
from prefect_reliability.forecasting.outcomes import with_outcomes
from prefect_reliability.forecasting.scores import last_complete_day, trailing
from prefect_reliability.forecasting.tables import add_forecast
from prefect_reliability.forecasting.track_record import MONTHS, Correction, TrackRecord, origins
from prefect_reliability.models.common import floats
from prefect_reliability.models.findings import Findings
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.fitting import fit_groups
from prefect_reliability.pipeline.fit_keys import forecast_key
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.progress import note
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.forecasts import ForecastConfig
from prefect_reliability.schemas.dates import days_ago
from prefect_reliability.schemas.errors import ConfigError, InputError, WarehouseError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.past_forecasts import PAST_FORECASTS, PastForecasts

_REVISED = 0.005
"""A past forecast is made again once the record before its origin has been revised by this share."""
_LOGGER = logging.getLogger("prefect_reliability.track_record")


@dataclass(frozen=True)
class TrackRecords:
    """One model's."""

    correction: Correction = field(default_factory=Correction)
    by_forecast: Mapping[str, TrackRecord] = field(default_factory=dict)
    warning: str | None = None


def track_records(config: Config, groups: list[FittedGroup]) -> TrackRecords:
    """The records of a model's forecasts, as of its groups' date. Only the origins that are new are refitted."""
    data = [group.data for group in groups]
    name, model = data[0].name, data[0].model
    asked = {key: one for key, one in config.forecasts.items() if one.model == name}
    if not asked and any(one.model == name for one in config.spares.values()):
        asked = {"": ForecastConfig(model=name, months=MONTHS)}
    if not (model.adapt and asked and (days := origins(data))):
        return TrackRecords()
    shorter = {"months": MONTHS, "calendar_months": False}
    settings = {key: one.without_plan().model_copy(update=shorter) for key, one in asked.items()}
    keys = {key: forecast_key(model, one, config.seed) for key, one in settings.items()}
    stored = _up_to_date(config, data, days, {keys[key]: one for key, one in settings.items()})
    # What held a fit may have cost the events since.
    until = min(
        last_complete_day(data, groups[0].delay),
        *(group.fitted_as_of or group.data.as_of for group in groups),
    )
    records = {
        key: TrackRecord(
            with_outcomes(stored.filter(forecast_key=keys[key]), data),
            data[0].as_of,
            until,
            one.level or model.level,
        )
        for key, one in settings.items()
    }
    first = next(iter(records.values()))
    return TrackRecords(
        first.correction(), {key: records[key] for key in records if key in config.forecasts}, first.warning()
    )


def _up_to_date(
    config: Config, data: list[GroupData], days: list[date], forecasts: dict[str, ForecastConfig]
) -> pl.DataFrame:
    name, warehouse = data[0].name, Warehouse(config.warehouse_path)
    with warehouse.connect() as connection:
        stored = PastForecasts(connection).of(name, list(forecasts))
    kept, fresh = [], []
    for origin, record in zip(days, sum(_record_sums(one, days) for one in data), strict=True):  # type: ignore[arg-type]
        rows = stored.filter(origin=origin)
        alike = all(np.allclose(then, record, rtol=_REVISED) for then in rows["record"].unique())
        if alike and set(rows["forecast_key"]) == set(forecasts):
            kept.append(rows)
        else:
            fresh += [
                rows.with_columns(model=pl.lit(name), origin=origin, record=pl.lit(list(record)))
                for rows in _forecast_from(config, name, origin, forecasts)
            ]
    new = pl.concat([PAST_FORECASTS.to_frame(), *fresh], how="diagonal_relaxed").cast(PAST_FORECASTS)
    if fresh:
        with warehouse.connect() as connection:
            PastForecasts(connection).replace(name, list(forecasts), new)
    return pl.concat([*kept, new])


def _record_sums(data: GroupData, days: list[date]) -> np.ndarray:
    """(origins, sums): a few sums over what was known at each, which late or corrected rows would change."""
    events, units, today = data.events, data.units, data.as_of
    known = days_ago(events.select(pl.max_horizontal("date", "reported_date")).to_series(), today)
    count, entered = floats(events, "quantity"), days_ago(units["in_service_date"], today)
    retired = days_ago(data.retirements["retired_date"], today) if data.retirements.height else np.empty(0)
    amounts = (
        (known, count),
        (known, np.nan_to_num(floats(events, "cost"))),
        (entered, floats(units, "quantity")),
        (retired, np.ones(len(retired))),
    )
    before = np.array([(today - origin).days for origin in days])
    sums = []
    for ago, amount in amounts:
        ago, amount = ago[np.isfinite(ago)], amount[np.isfinite(ago)]
        place = np.searchsorted(-before, -ago)
        total, aged = (
            np.cumsum(np.bincount(place, values, len(days) + 1))[:-1] for values in (amount, amount * ago)
        )
        sums += [total, aged - total * before]
    return np.column_stack(sums)


def _forecast_from(
    config: Config, model: str, origin: date, forecasts: dict[str, ForecastConfig]
) -> list[pl.DataFrame]:
    """The uncorrected totals of each forecast. One that could not be made has a single row, with no figures."""
    note(f"Scoring {model} as of {origin}")
    rows = {key: pl.DataFrame({"forecast_key": [key]}) for key in forecasts}
    try:
        # Only the units then in service are scored, so none that was waiting to be sold is forecast.
        data = [replace(one, entries=one.entries.clear()) for one in read_model(config, model, origin)[0]]
        groups = fit_groups(data, config.seed)
        adaptation = Adaptation(groups, config.seed)
        rates = np.sum([trailing(group.data) for group in groups], axis=0)
        for key, settings in forecasts.items():
            found = Findings()
            left_out = add_forecast(found, "", settings, groups, origin, config.seed, adaptation)
            totals = found.table("forecast_total")
            # Every later failure is counted, so a forecast that left out some units in service is no fair one.
            if totals.height and not any(one.running.height for one in data if one.group in left_out):
                rows[key] = _as_stored(totals, origin, rates).with_columns(forecast_key=pl.lit(key))
    except (WarehouseError, OSError):
        raise
    except (InputError, ConfigError):
        pass  # The data of that day could not answer the model, so no forecast would have been published.
    except Exception as error:
        _LOGGER.warning("Model %s could not be scored as of %s", model, origin, exc_info=error)
    return list(rows.values())


def _as_stored(totals: pl.DataFrame, origin: date, daily: np.ndarray) -> pl.DataFrame:
    days = (pl.col("period_end") - origin).dt.total_days()
    return totals.select(
        "period_end",
        pl.col("^cumulative_.*$").name.map(lambda name: name.removeprefix("cumulative_")),
        recent=pl.col("at_recent_rate").cum_sum(),
        naive=days * daily[0],
        naive_cost=pl.when(pl.col("cumulative_cost").is_not_null()).then(days * daily[1]).fill_nan(None),
    )
