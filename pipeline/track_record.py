"""Forecasts from past origins: made once, from what was known then, and kept in the warehouse."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.bootstrap import cores, in_threads
from prefect_reliability.forecasting.adaptation import Adaptation
from prefect_reliability.forecasting.outcomes import with_outcomes
from prefect_reliability.forecasting.sampling import FleetSample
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
from prefect_reliability.schemas.tables.forecasts import amount_columns
from prefect_reliability.warehouse import Warehouse
from prefect_reliability.warehouse.past_forecasts import PAST_FORECASTS, PastForecasts

_REVISED = 0.005
"""A past forecast is made again once the record before its origin has been revised by this share."""
_MOST_AT_ONCE = 4
"""Origins, each of which holds its own copy of the data."""
_LOGGER = logging.getLogger("prefect_reliability.track_record")


@dataclass(frozen=True)
class TrackRecords:
    """One model's."""

    correction: Correction = field(default_factory=Correction)
    by_forecast: Mapping[str, TrackRecord] = field(default_factory=dict)
    warning: str | None = None


class Tracker:
    """Reads past forecasts from the warehouse, and makes those that it lacks. It stores them only if it may `keep`."""

    def __init__(self, config: Config, keep: bool) -> None:
        self.config, self.keep = config, keep
        self._unkept = PAST_FORECASTS.to_frame()

    def records(self, groups: list[FittedGroup]) -> TrackRecords:
        """Of one model's forecasts, as of its groups' date. Spares with no forecast beside them are scored by one."""
        config, data = self.config, [group.data for group in groups]
        name, model, as_of = data[0].name, data[0].model, data[0].as_of
        asked = {label: one for label, one in config.forecasts.items() if one.model == name}
        if not asked and any(one.model == name for one in config.spares.values()):
            asked = {"": ForecastConfig(model=name, months=MONTHS)}
        if not (model.adapt and asked and origins(data)):
            return TrackRecords()
        yearly = {"months": MONTHS, "calendar_months": False}
        settings = {label: one.without_plan().model_copy(update=yearly) for label, one in asked.items()}
        keys = {label: forecast_key(model, one, config.seed) for label, one in settings.items()}
        stored = self._up_to_date(data, {keys[label]: one for label, one in settings.items()})
        # What held a fit may have cost the events since.
        until = min(
            last_complete_day(data, groups[0].delay), *(group.fitted_as_of or as_of for group in groups)
        )
        records = {
            label: TrackRecord(
                with_outcomes(stored.filter(forecast_key=keys[label]), data),
                as_of,
                until,
                one.level or model.level,
            )
            for label, one in settings.items()
        }
        first, published = next(iter(records.values())), records.keys() & config.forecasts.keys()
        return TrackRecords(
            first.correction(), {label: records[label] for label in sorted(published)}, first.warning()
        )

    def _up_to_date(self, data: list[GroupData], forecasts: dict[str, ForecastConfig]) -> pl.DataFrame:
        name, days, warehouse = data[0].name, origins(data), Warehouse(self.config.warehouse_path)
        with warehouse.connect() as connection:
            stored = PastForecasts(connection).of(name, list(forecasts))
        unkept = self._unkept.filter(model=name)
        stored = pl.concat([stored.join(unkept, on="origin", how="anti"), unkept])
        kept, lacking = [], {}
        for origin, record in zip(
            days, np.sum([_record_sums(one, days) for one in data], axis=0), strict=True
        ):
            rows = stored.filter(origin=origin)
            if set(rows["forecast_key"]) == set(forecasts) and np.allclose(
                rows["record"][0], record, _REVISED
            ):
                kept.append(rows)
            else:
                lacking[origin] = record.tolist()
        made = in_threads(
            lambda origin: _forecast_from(self.config, data, origin, forecasts),
            lacking,
            min(cores(), _MOST_AT_ONCE),
        )
        fresh = [PAST_FORECASTS.to_frame()] + [
            rows.with_columns(model=pl.lit(name), origin=origin, record=pl.lit(record))
            for (origin, record), pieces in zip(lacking.items(), made, strict=True)
            for rows in pieces
        ]
        new = pl.concat(fresh, how="diagonal_relaxed").cast(PAST_FORECASTS)
        if new.height and self.keep:
            with warehouse.connect() as connection:
                PastForecasts(connection).replace(name, list(forecasts), new)
        elif new.height:
            self._unkept = pl.concat([unkept.join(new, on="origin", how="anti"), new])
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
    config: Config, today: list[GroupData], origin: date, forecasts: dict[str, ForecastConfig]
) -> list[pl.DataFrame]:
    """The uncorrected totals of each forecast. One that could not be made has a single row, with no figures."""
    model, sample = today[0].name, FleetSample(today, origin)
    note(f"Scoring {model} as of {origin}")
    rows = {key: pl.DataFrame({"forecast_key": [key]}) for key in forecasts}
    try:
        # Only the units then in service are scored, so none that was waiting to be sold is forecast.
        data = read_model(config, model, origin, share=sample.share)[0]
        data = [replace(one, entries=one.entries.clear()) for one in data]
        groups = fit_groups(data, config.seed, state_only=True)
        adaptation = Adaptation(groups, config.seed)
        rates = np.sum([trailing(group.data) for group in groups], axis=0)
        for key, settings in forecasts.items():
            found = Findings()
            left_out = add_forecast(found, "", settings, groups, origin, config.seed, adaptation)
            totals = found.table("forecast_total")
            # Every later failure is counted, so a forecast that left out some units in service is no fair one.
            if totals.height and not any(one.running.height for one in data if one.group in left_out):
                stored = sample.scaled_up(_as_stored(totals, origin, rates), data)
                rows[key] = stored.with_columns(forecast_key=pl.lit(key))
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
        *(pl.col(f"cumulative_{name}").alias(name) for names in amount_columns() for name in names),
        recent=pl.col("at_recent_rate").cum_sum(),
        naive=days * daily[0],
        naive_cost=pl.when(pl.col("cumulative_cost").is_not_null()).then(days * daily[1]).fill_nan(None),
    )
