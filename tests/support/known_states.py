"""Fleet states with known parameters, and fitted groups around them, for testing decisions without a fit."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.models.kind import ModelFit
from prefect_reliability.models.life import LogLocationScale
from prefect_reliability.models.state import DRAWS, RenewalState, RepairableState, UsageRates
from prefect_reliability.schemas.config import parse_config
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.model_input import GroupData

MONDAY = date(2024, 1, 1)


def _scatter(value, error, seed):
    noise = np.random.default_rng(seed).normal(0, error, (DRAWS, *np.shape(value)))
    noise[0] = 0
    return np.asarray(value) * np.exp(noise)


def _usage_rates(age, per_day, usage):
    if per_day is None:
        return UsageRates(
            scale="days",
            age_days=age,
            meters=(),
            rates=np.empty((len(age), 0)),
            per_day=lambda _, rates: np.ones(len(rates)),
        )
    rates = np.broadcast_to(np.asarray(per_day, dtype=float), age.shape)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        days = np.where(rates[:, 0] == 0, 100.0, age / rates[:, 0])
    return UsageRates(
        scale="miles",
        age_days=days,
        meters=("miles",),
        rates=rates,
        per_day=lambda _, use: use[:, 0],
        usage=usage,
    )


def repairable(
    rate, shape, age=(0.0,), *, variance=0.0, events=0.0, error=0.0, per_day=None, usage=None, exposure=1.0
):
    """Units watched from new. `error` is the spread of the log shapes; `per_day` puts them on miles."""
    rate, shape, age = np.atleast_1d(rate), np.atleast_1d(shape), np.asarray(age, dtype=float)
    shapes, rows = _scatter(shape, error, 1), len(age)
    return RepairableState(
        modes=(None,) if len(rate) == 1 else tuple("abcdefgh"[: len(rate)]),
        rate=rate ** (shapes / shape),
        shape=shapes,
        frailty_variance=np.full(DRAWS, variance),
        coef=np.zeros((DRAWS, len(rate), 0)),
        design=np.zeros((rows, 0)),
        exposure=np.ones(rows) * exposure,
        age=age,
        events_seen=np.zeros(rows) + events,
        seen_row=np.arange(rows),
        seen_start=np.zeros(rows),
        seen_end=age,
        seen_slack_days=np.zeros(rows),
        usage_rates=_usage_rates(age, per_day, usage),
    )


def renewal(shape, scale, age=(0.0,), *, distribution="weibull", parts=None, error=0.0, per_day=None):
    """Single parts, or with `parts` (rows, slots: each part's age) blocks of them."""
    age = np.asarray(age, dtype=float)
    ages = age[:, None] if parts is None else np.asarray(parts, dtype=float)
    return RenewalState(
        life=LogLocationScale(
            life_distribution(distribution),
            np.log(_scatter(scale, error / shape, 2)),
            1 / _scatter(shape, error, 3),
        ),
        slots=np.full(len(age), ages.shape[1]),
        age=age,
        part_row=np.repeat(np.arange(len(age)), ages.shape[1]),
        part_age=ages.ravel(),
        part_count=np.ones(ages.size),
        action="replace" if parts is None else "replace_all",
        renews=True,
        usage_rates=_usage_rates(age, per_day, None),
    )


def fitted_group(fleet_state, *, name="m", group=None, as_of=MONDAY, depots=None, quantity=1.0, events=None):
    """A group of units u0, u1... whose fleet state is given."""
    rows, scale = len(fleet_state.age), fleet_state.usage_rates.scale
    units = pl.select(unit=pl.int_range(rows)).with_columns(
        unit_id=pl.format("u{}", "unit"),
        window="unit",
        in_service_date=date(2000, 1, 1),
        quantity=quantity,
        usage_known=np.isfinite(fleet_state.age),
        component=pl.lit(None, pl.String),
        position=pl.lit(None, pl.String),
        renewed_date=pl.lit(as_of)
        - timedelta(days=1) * pl.Series(fleet_state.usage_rates.age_days).cast(pl.Int64, strict=False),
        **{"attr:depot": pl.lit(None, pl.String) if depots is None else pl.Series(depots, dtype=pl.String)},
    )
    windows = pl.DataFrame(
        {"start:days": np.zeros(rows), "end:days": fleet_state.usage_rates.age_days}
        | {f"end:{scale}": fleet_state.age}
    )
    columns = {"action": pl.String, "mode": pl.String, "cost": pl.Float64, "quantity": pl.Float64}
    data = GroupData(
        name=name,
        model=ModelConfig(kind="known", scale=scale),
        group=group,
        as_of=as_of,
        dated=bool(np.isfinite(fleet_state.usage_rates.age_days).all()),
        scales=(scale,),
        units=units,
        windows=windows,
        events=pl.DataFrame(events, schema=columns, orient="row"),
        readings=pl.DataFrame(),
        running=units,
    )
    result = FittedGroup(
        data=data, fit=ModelFit(units=rows, events=0, log_likelihood=None, tables={}), status="ok"
    )
    vars(result)["fleet_state"] = fleet_state
    return result


def planning_config(text):
    """A config with the models `m` and `n`, and whatever `text` adds."""
    head = '[sources.s]\nkind = "maintenance"\npath = "s.csv"\n'
    models = "".join(f'[models.{name}]\nkind = "competing_risks"\n' for name in "mn")
    return parse_config(head + models + text, Path("reliability.toml"))
