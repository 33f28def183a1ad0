"""The `life` model: one life for each installation of a part."""

from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.life.choose import fit_sample
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.modes import ModesFit
from prefect_reliability.estimators.life.options import LifeOptions
from prefect_reliability.models.common import (
    floats,
    single_parts,
    unit_columns,
    units_in,
    unknown_usage_units,
    usage_draws,
    usage_model,
    usage_rates,
)
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds import life_state, life_tables, life_words
from prefect_reliability.models.kinds.life_input import LifeSample, group_sample
from prefect_reliability.models.state import RenewalState
from prefect_reliability.models.stray_readings import beside_given_rates
from prefect_reliability.schemas.config.renewal import LifeModel
from prefect_reliability.schemas.model_input import GroupData

_MODES_DRAWN = 6


class LifeKind(ModelKind):
    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        model, scale, rng = data.model, data.model.scale, np.random.default_rng(seed)
        assert isinstance(model, LifeModel)
        usage, fitted = usage_model(data), beside_given_rates(data)
        sample = group_sample(fitted, usage if fitted is data else usage_model(fitted), delay)
        options = LifeOptions(
            distribution=model.distribution,
            population=model.population,
            adapt=model.adapt,
            threshold=model.threshold,
            assumed_shape=model.assumed_shape,
            encoding=sample.encoding,
            plot_method=None if model.method == "mle" else model.method,
            level=model.level,
            seed=seed,
        )
        fit = fit_sample(sample.lives, options, sample.incomplete, sample.mode if model.by_mode else None)
        tables, charts = _tables(fit, sample, options), fit.charts()
        for mode, one in list(fit.modes.items())[:_MODES_DRAWN]:
            chart = one.charts()["probability"]
            charts[f"mode {mode}"] = replace(chart, title=f"{chart.title}: {mode}")

        state = life_state.stored(fit, usage, rng) if fit.events else {}
        if fit.modes and len(fit.modes) == sample.mode.filter(sample.lives.failed).drop_nulls().n_unique():
            state["causes"] = {mode: life_state.stored(one, None, rng) for mode, one in fit.modes.items()}
        return ModelFit(
            units=units_in(data, data.windows),
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables=tables,
            form=fit.form,
            summary=life_words.summary(fit, tables["metrics"].filter(pl.col("mode").is_null()), scale),
            warnings=fit.warnings,
            notes=fit.notes
            + (
                "With no failure, the fit is only a lower bound on life, so it gives no forecast and no policy.",
            )
            * (not fit.events),
            unknown_usage_units=unknown_usage_units(data),
            key_metrics=life_tables.key_metrics(fit, tables["metrics"]),
            charts=life_tables.on_scale(charts, scale),
            state=state,
        )

    def fleet_state(self, fit: ModelFit, data: GroupData) -> RenewalState | None:
        if not (state := fit.state):
            return None
        units = unit_columns(data, life_state.covariates(state))
        design = life_state.design_of(state, units)[data.running["unit"].to_numpy()]
        age, usage = floats(data.running, f"age:{data.model.scale}"), usage_draws(state)
        causes = {mode: life_state.restored(cause, design) for mode, cause in state.get("causes", {}).items()}
        return replace(
            single_parts(data, life_state.restored(state, design), age, usage_rates(data, usage)),
            causes=causes,
            modes=tuple(causes) if causes and "forms" in state else (None,),
        )


def _tables(fit: LifeFit, sample: LifeSample, options: LifeOptions) -> dict[str, pl.DataFrame]:
    fits: dict[str | None, LifeFit] = {None: fit, **fit.modes}  # type: ignore[dict-item]
    pieces = [life_tables.life_tables(one, mode) for mode, one in fits.items()]
    tables = {name: pl.concat(piece[name] for piece in pieces) for name in pieces[0]}
    curves = [tables["curves"], _observed(fit, options.level, sample)]
    if isinstance(fit, ModesFit):
        curves.append(fit.cumulative_incidence().with_columns(curve=pl.lit("cumulative_incidence")))
        del fits[None]
    tables["curves"] = pl.concat(curves, how="diagonal")
    tables["distributions"] = life_tables.only_distribution(fit) if fit.comparison is None else fit.comparison
    if options.adapts or options.population == "limited":
        tables["effects"] = pl.concat(_defective_share(one, mode) for mode, one in fits.items())
    return tables


def _defective_share(fit: LifeFit, mode: str | None) -> pl.DataFrame:
    figures = ("estimate", "lower", "upper")
    return pl.select(
        *(pl.lit(getattr(fit.defective_share, name, None), pl.Float64).alias(name) for name in figures),
        mode=pl.lit(mode, pl.String),
        effect=pl.lit("defective_share"),
        used=fit.population == "limited",
        finding=pl.lit(life_words.defective_finding(fit)),
    )


def _observed(fit: LifeFit, level: float, sample: LifeSample) -> pl.DataFrame:
    """The Kaplan-Meier curve, at no more than about a thousand ages."""
    table = fit._observed.table(level)
    table = table.gather_every(table.height // 1000 + 1).with_columns(curve=pl.lit("kaplan_meier"))
    # Greenwood's error knows nothing of bracketed ages, or of ages that were themselves estimated.
    estimated = sample.incomplete.unknown_usage or sample.encoding.terms or fit._lives.after is not None
    return table.drop("std_error", "lower", "upper") if estimated else table
