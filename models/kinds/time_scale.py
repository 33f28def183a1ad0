"""The `time_scale` kind: the blend of measures that ages a part, and its life on that blend."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.covariates import Encoding
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.time_scale import TimeScaleFit
from prefect_reliability.estimators.time_scale.draws import ScaleDraws
from prefect_reliability.estimators.time_scale.fit import fit_lives
from prefect_reliability.estimators.time_scale.lives import (
    UnknownUsageRows,
    UsageLives,
    clock_of,
    read_rows,
    split_unknown_usage,
)
from prefect_reliability.models.common import (
    encode_covariates,
    floats,
    integers,
    meters,
    single_parts,
    unit_columns,
    units_in,
    unknown_usage_units,
    usage_model,
    usage_rates,
)
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds import life_state
from prefect_reliability.models.life import Life, LogLocationScale
from prefect_reliability.models.scaled_life import ScaledLife
from prefect_reliability.models.state import DRAWS, RenewalState
from prefect_reliability.models.stray_readings import beside_given_rates, unknown_usage_draws
from prefect_reliability.schemas.config.time_scale import TimeScaleModel
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import rounded

_NEGLIGIBLE = 0.05


class TimeScaleKind(ModelKind):
    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        model = data.model
        assert isinstance(model, TimeScaleModel)
        data, filled = _with_few_gaps_filled(data, model)
        fitted = beside_given_rates(data) if model.method == "ml" else data
        lives = _lives(fitted, model, delay if data.dated else None)
        fit = fit_lives(
            lives,
            form=model.form,
            method=model.method,
            distribution=model.distribution,
            interval=None,
            level=model.level,
            seed=seed,
        )
        metrics, draws = fit.metrics(), fit.draws(DRAWS, seed)
        if draws.usage is not None and lives.unknown_usage and fitted is not data:
            draws = replace(
                draws, usage=np.array(unknown_usage_draws(lives.unknown_usage.usage, data, draws.usage))
            )
        if model.limit and set(model.limit) <= set(model.scales):
            metrics = pl.concat([metrics, fit.warranty(model.limit, _mean_cost(data.events))])
        return ModelFit(
            units=units_in(data, data.windows),
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables={
                "parameters": fit.parameters,
                "metrics": metrics.with_columns(extrapolated=pl.col("metric").is_in(fit.extrapolated)),
                "curves": fit.reliability().with_columns(curve=pl.lit("reliability")),
                "checks": fit.checks(),
                "age_curves": fit.age_curves(),
            },
            form=f"{life_distribution(model.distribution).label} life on a {model.form} scale"
            + ", with covariates" * bool(lives.encoding.terms),
            summary=_summary(fit, metrics, model.scales),
            warnings=(*fit.warnings, *_limit_warnings(data, model)),
            notes=(f"Ages and life parameters are on the scale {fit.rule}.", *fit.notes, *filled),
            unknown_usage_units=unknown_usage_units(data),
            # The rule's own figures move whenever its exchange rate does. This one keeps its meaning.
            key_metrics=(f"b10:{model.scales[clock_of(model.scales)]}",),
            charts=tuple(fit.charts().values()),
            state={
                **draws.to_json(),
                "terms": [list(term) for term in lives.encoding.terms],
            },
        )

    def fleet_state(self, fit: ModelFit, data: GroupData) -> RenewalState:
        draws, names, running = ScaleDraws.from_json(fit.state), meters(data), data.running

        def per_day(draw: int, rates: Floats) -> Floats:
            daily = dict(zip(("days", *names), (np.ones(len(rates)), *rates.T), strict=True))
            return draws.age(draw, np.array([daily[name] for name in draws.scale.names]))

        age = draws.age(0, np.array([floats(running, f"age:{name}") for name in draws.scale.names]))
        on_rule = replace(usage_rates(data, draws.usage), scale=draws.rule, per_day=per_day)
        life: Life = LogLocationScale(life_distribution(draws.distribution), draws.mu, draws.sigma)
        if names_used := life_state.covariates(fit.state):
            design = life_state.design_of(fit.state, unit_columns(data, names_used))
            life = ScaledLife(life, draws.coef, design[running["unit"].to_numpy()])
        return single_parts(data, life, age, on_rule)


def _lives(data: GroupData, model: TimeScaleModel, delay: ReportingDelay | None) -> UsageLives:
    frame = data.windows.with_columns(pl.col(f"end:{name}").alias(name) for name in data.scales)
    scales, (encoding, design) = model.scales, _covariates(data, model)
    rows, unknown_usage, meter = split_unknown_usage(read_rows(frame, scales, delay, design), scales)
    if meter is not None and "days" not in scales:
        raise NotIdentifiableError(
            f'Some units were never read on {scales[meter]}. Add a readings source, or add "days" to `scales`.'
        )
    usage = usage_model(data, data.windows[unknown_usage.number]) if meter is not None else None
    return UsageLives(
        tuple(scales),
        rows,
        np.nan_to_num(floats(data.readings, "window")).astype(np.int64),
        np.array([floats(data.readings, f"age:{name}") for name in scales]),
        UnknownUsageRows(
            unknown_usage,
            meter,
            usage,
            data.model.first_failure_only,
            np.flatnonzero(data.units["other_claims"].gather(data.windows["unit"]) & bool(usage.apart[0])),
        )
        if usage and meter is not None
        else None,
        encoding,
    )


def _covariates(data: GroupData, model: TimeScaleModel) -> tuple[Encoding, Floats | None]:
    """The terms, from the units observed, and each window's design row."""
    if not model.attributes() or data.windows.is_empty():
        return Encoding(), None
    failures = floats(data.windows, "quantity") * floats(data.windows, "failed")
    return encode_covariates(data, integers(data.windows, "unit"), failures, model.categorical)


def _with_few_gaps_filled(data: GroupData, model: TimeScaleModel) -> tuple[GroupData, tuple[str, ...]]:
    """Give survivors of unknown usage the median rates, where they are few and cannot be averaged over.

    Without this, one new unit with no reading yet would stop a rank fit, or any fit on two meters.
    """
    windows = data.windows
    unknown_usage = [name for name in model.scales if name != "days" and windows[f"end:{name}"].has_nulls()]
    averaged = len(unknown_usage) == 1 and model.method == "ml" and "days" in model.scales
    if not unknown_usage or averaged or "days" not in data.scales:
        return data, ()
    exposure = floats(windows, "quantity") * (floats(windows, "end:days") - floats(windows, "start:days"))
    rates = {name: data.units[f"per_day:{name}"].median() for name in unknown_usage}
    share = exposure[~windows["usage_known"].to_numpy()].sum() / exposure.sum()
    if not share <= _NEGLIGIBLE or None in rates.values():
        return data, ()
    windows = windows.with_columns(
        pl.col(f"{point}:{name}").fill_null(pl.col(f"{point}:days") * pl.lit(rate))
        for name, rate in rates.items()
        for point in ("start", "end", "after")
    )
    note = f"Units never read on {' or '.join(unknown_usage)} make up {share:.1%} of the days observed, "
    note += "and were given the median rate."
    return replace(data, windows=windows), (note,)


def _limit_warnings(data: GroupData, model: TimeScaleModel) -> Iterator[str]:
    for name in model.limit:
        if (
            name not in model.scales
            and data.windows[f"end:{name}"].null_count() > _NEGLIGIBLE * data.windows.height
        ):
            yield (
                f"Units never read on {name} were taken to be under its limit, which makes lives look too long. "
                f'Add "{name}" to `scales`.'
            )


def _mean_cost(events: pl.DataFrame) -> float | None:
    costed = events.filter(pl.col("cost").is_not_null())
    return (
        max(floats(costed, "cost").sum() / floats(costed, "quantity").sum(), 0.0) if costed.height else None
    )


def _summary(fit: TimeScaleFit, metrics: pl.DataFrame, scales: list[str]) -> str:
    life = dict(zip(metrics["metric"], metrics["estimate"], strict=True))
    typical = " and ".join(f"{rounded(life[f'b10:{name}'])} {name}" for name in scales)
    if not fit.identified:
        return f"The data cannot show which blend ages this part. At median usage, 10% fail by {typical}."
    return (
        f"This part ages by {fit.rule}. 10% fail by the time that reaches {rounded(life['b10'])}, "
        f"which at median usage is {typical}."
    )
