"""The `life` model: one life for each installation of a part."""

from dataclasses import replace

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.core.folding import fold_alike
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.life.fit import LifeFit, fit_lives, fit_mode
from prefect_reliability.estimators.life.incomplete import Entrants, Incomplete, UnknownUsageLives, Unreported
from prefect_reliability.estimators.life.lives import as_lives
from prefect_reliability.models.common import (
    floats,
    misfits,
    single_parts,
    units_in,
    unknown_meter,
    unknown_usage_units,
    usage_model,
    usage_rates,
    window_per_day,
)
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds import life_tables
from prefect_reliability.models.state import RenewalState
from prefect_reliability.schemas.config.renewal import LifeModel
from prefect_reliability.schemas.model_input import GroupData

_MOST_MODES = 30
_MODES_DRAWN = 6


class LifeKind(ModelKind):
    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        model, scale, rng = data.model, data.model.scale, np.random.default_rng(seed)
        assert isinstance(model, LifeModel)
        usage = usage_model(data)
        seen, incomplete = _split(data, usage, delay)
        time, entry, after, count = (
            floats(seen, name) for name in (f"end:{scale}", f"start:{scale}", f"after:{scale}", "quantity")
        )
        lives = as_lives(time, seen["failed"].to_numpy(), count, entry, after)
        fit = fit_lives(lives, model.distribution, None, model.level, incomplete)
        modes, mode_warnings, notes = _by_mode(fit, seen) if model.by_mode else ({}, (), ())

        pieces = [life_tables.life_tables(one, mode) for mode, one in [(None, fit), *modes.items()]]
        tables = {name: pl.concat(piece[name] for piece in pieces) for name in pieces[0]}
        tables["curves"] = pl.concat(
            [tables["curves"], _observed(fit, model.level, incomplete)], how="diagonal"
        )
        tables["distributions"] = (
            life_tables.only_distribution(fit) if fit.comparison is None else fit.comparison
        )
        charts = fit.charts()
        for mode, one in list(modes.items())[:_MODES_DRAWN]:
            chart = one.charts()["probability"]
            charts[f"mode {mode}"] = replace(chart, title=f"{chart.title}: {mode}")

        state = life_tables.life_state(fit, usage, rng)
        if modes and not notes:
            state["causes"] = {mode: life_tables.life_state(one, None, rng) for mode, one in modes.items()}
        return ModelFit(
            units=units_in(data, data.windows),
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables=tables,
            summary=life_tables.summary(fit, pieces[0]["metrics"], scale),
            warnings=fit.warnings + misfits(pieces[0]["checks"]) + mode_warnings,
            notes=notes,
            unknown_usage_units=unknown_usage_units(data),
            key_metrics=life_tables.key_metrics(fit),
            charts=life_tables.on_scale(charts, scale),
            state=state,
        )

    def fleet_state(self, fit: ModelFit, data: GroupData) -> RenewalState:
        state, causes = fit.state, fit.state.get("causes", {})
        age, usage = floats(data.running, f"age:{data.model.scale}"), life_tables.usage_draws(state)
        return replace(
            single_parts(data, life_tables.stored_life(state), age, usage_rates(data, usage)),
            causes={mode: life_tables.stored_life(cause) for mode, cause in causes.items()},
        )


def _split(
    data: GroupData, usage: UnknownUsage | None, delay: ReportingDelay | None
) -> tuple[pl.DataFrame, Incomplete]:
    """The lives that are known as they stand, and the survivors whose exposure is uncertain."""
    scale, windows = data.model.scale, data.windows
    unknown_usage: tuple[UnknownUsageLives, ...] = ()
    if usage is not None and (meter := unknown_meter(data)):
        if delay is not None:
            usage = _reported_part(usage, floats(windows.filter(~pl.col("usage_known")), "slack_days"), delay)
        entrants = _entrants(data, usage) if scale == meter else None
        unknown_usage, windows = (
            (UnknownUsageLives(usage, meter, scale == meter, entrants=entrants),),
            windows.filter("usage_known"),
        )
    windows = windows.filter(pl.col("quantity") > 0, pl.col(f"end:{scale}") > pl.col(f"start:{scale}"))
    if delay is None:
        return windows, Incomplete(None, unknown_usage)
    per_day = window_per_day(data, windows, scale)
    recent = (
        ~windows["failed"].to_numpy() & (floats(windows, "slack_days") < delay.days.max()) & (per_day > 0)
    )
    if not recent.any():
        return windows, Incomplete(None, unknown_usage)
    entry, end, slack, count = (
        floats(windows, name)[recent] for name in (f"start:{scale}", f"end:{scale}", "slack_days", "quantity")
    )
    return windows.filter(~recent), Incomplete(
        Unreported.of(delay, entry, end, slack, per_day[recent], count), unknown_usage
    )


def _entrants(data: GroupData, usage: UnknownUsage) -> Entrants | None:
    """Where failed parts are replaced, late entrants have the fleet's usage. Otherwise they are its survivors."""
    late = data.windows.filter(pl.col("start:days") > 0)
    if usage.apart[0]:
        late = late.filter(~data.units["other_claims"].gather(late["unit"]))
    if not data.model.first_failure_only or late.is_empty():
        return None
    return Entrants.of(
        *(floats(late, name) for name in ("start:days", f"start:{data.model.scale}", "quantity"))
    )


def _reported_part(usage: UnknownUsage, slack_days: Floats, delay: ReportingDelay) -> UnknownUsage:
    """Each unread window, shared among the ends up to which its failures would have been reported."""
    slack_days = np.fmin(slack_days, delay.days.max())
    columns = np.broadcast_arrays(
        usage.start_days, usage.end_days, slack_days, usage.origin_days, usage.copies
    )
    (start, end, slack, origin, copies), count = fold_alike(np.array(columns, dtype=float), usage.count)
    used, ends = delay.weights > 0, delay.visible_ends(start, end, slack, np.ones(len(end)))
    start, origin, copies = (np.repeat(column, used.sum()) for column in (start, origin, copies))
    count = np.outer(count, delay.weights[used]).ravel()
    return replace(
        usage,
        start_days=start,
        end_days=ends[:, used].ravel(),
        count=count,
        origin_days=origin,
        copies=copies,
    )


def _by_mode(
    whole: LifeFit, seen: pl.DataFrame
) -> tuple[dict[str, LifeFit], tuple[str, ...], tuple[str, ...]]:
    """A fit for each mode, commonest first; warnings; and a note for each mode that has none."""
    failures = seen.filter("failed")
    ranked = failures.drop_nulls("mode").group_by("mode").agg(pl.col("quantity").sum())
    ranked = ranked.sort("quantity", "mode", descending=[True, False])
    named = float(ranked["quantity"].sum())
    fits: dict[str, LifeFit] = {}
    warnings: list[str] = []
    notes = [f"Only the {_MOST_MODES} commonest of {ranked.height} modes were fitted."] * (
        ranked.height > _MOST_MODES
    )
    if named and (masked := float(failures["quantity"].sum()) - named):
        warnings.append(
            f"{masked:,.0f} failures have no mode, and were shared among the modes in proportion to the rest."
        )
    for mode, count in ranked.head(_MOST_MODES).iter_rows():
        share = (seen["mode"] == mode).cast(pl.Float64).fill_null(count / named).to_numpy()
        try:
            fits[mode] = fit_mode(whole, share)
        except EstimationError as error:
            notes.append(f"Mode {mode} has no fit of its own. {error}")
        else:
            warnings += [f"Mode {mode}: {warning}" for warning in fits[mode].warnings]
    return fits, tuple(warnings), tuple(notes)


def _observed(fit: LifeFit, level: float, incomplete: Incomplete) -> pl.DataFrame:
    """The Kaplan-Meier curve, at no more than about a thousand ages."""
    table = fit._observed.table(level)
    table = table.gather_every(table.height // 1000 + 1).with_columns(curve=pl.lit("kaplan_meier"))
    # Greenwood's error knows nothing of bracketed ages, or of exposure that was itself estimated.
    return (
        table.drop("std_error", "lower", "upper")
        if incomplete.unknown_usage or fit._lives.after is not None
        else table
    )
