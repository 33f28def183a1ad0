"""The `srp` model: a part's life from the replacements in systems of several slots."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.estimators.core.distributions import life_distribution
from prefect_reliability.estimators.core.errors import InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.life.incomplete import Incomplete, UnknownUsageLives
from prefect_reliability.estimators.srp.fit import fit_pooled_srp, fit_systems
from prefect_reliability.estimators.srp.renewals import after_untraced_use
from prefect_reliability.estimators.srp.result import PooledSrpFit, SrpFit, before_preventive_work
from prefect_reliability.estimators.srp.systems import Systems, as_systems
from prefect_reliability.models.common import (
    attribute_numbers,
    floats,
    units_in,
    unknown_meter,
    unknown_usage_units,
    usage_draws,
    usage_model,
    usage_rates,
    window_per_day,
)
from prefect_reliability.models.delay import days_to_report
from prefect_reliability.models.kind import ModelFit, ModelKind
from prefect_reliability.models.kinds import life_state, life_tables, life_words
from prefect_reliability.models.state import RenewalState
from prefect_reliability.schemas.config.renewal import SrpModel
from prefect_reliability.schemas.model_input import GroupData

_POOLED = {"pooled": "auto", "poisson": "poisson", "deconvolution": "deconvolution"}
_REPORTED = 0.98


class SrpKind(ModelKind):
    def fit(self, data: GroupData, *, seed: int, delay: ReportingDelay | None) -> ModelFit:
        model, scale = data.model, data.model.scale
        assert isinstance(model, SrpModel)
        unknown = unknown_usage_units(data)
        data, notes = _without_incomplete_days(data, delay) if delay else (data, ())
        if model.method in _POOLED:
            fit, windows, unknown_usage = _fit_pooled(data, model, seed)
        else:
            fit, windows, unknown_usage = _fit_by_system(data, model, seed)

        tables = life_tables.life_tables(fit)
        per_unit = pl.exclude("at") * fit._slots
        tables["curves"] = pl.concat(
            [
                tables["curves"],
                fit.mean_cumulative().with_columns(per_unit).with_columns(curve=pl.lit("mcf")),
                fit.renewal_function().with_columns(per_unit).with_columns(curve=pl.lit("fitted_mcf")),
            ],
            how="diagonal",
        )
        tables["distributions"] = life_tables.only_distribution(fit)
        state = life_state.stored_distribution(
            fit, unknown_usage[0].usage if unknown_usage else None, np.random.default_rng(seed)
        )
        return ModelFit(
            units=units_in(data, windows),
            events=fit.events,
            log_likelihood=fit.log_likelihood,
            tables=tables,
            form=fit._life.distribution.label,
            summary=life_words.summary(fit, tables["metrics"], scale),
            warnings=fit.warnings,
            notes=(*notes, *fit.notes, *tables["checks"].filter(check="method")["finding"]),
            unknown_usage_units=unknown,
            key_metrics=life_tables.key_metrics(fit, tables["metrics"]),
            charts=life_tables.on_scale(fit.charts(), scale),
            state={**state, "seed": seed},
        )

    def fleet_state(self, fit: ModelFit, data: GroupData) -> RenewalState:
        state, running = fit.state, data.running
        slots, age = _slots(data)[running["unit"].to_numpy()], floats(running, f"age:{data.model.scale}")
        part_row, part_age, part_count = _parts(data, state, slots, age)
        return RenewalState(
            life=life_state.restored_distribution(state),
            slots=slots,
            age=age,
            part_row=part_row,
            part_age=part_age,
            part_count=part_count,
            action="replace_all",
            renews=True,
            usage_rates=usage_rates(data, usage_draws(state)),
        )


def _fit_by_system(
    data: GroupData, model: SrpModel, seed: int
) -> tuple[SrpFit, pl.DataFrame, tuple[UnknownUsageLives, ...]]:
    if _anonymous(data):
        raise InvalidDataError(
            'Some events name no unit, so their systems are unknown. Give them a unit, or set `method = "pooled"`.'
        )
    late = pl.col(f"start:{model.scale}").fill_null(pl.col("start:days") if data.dated else 0.0) > 0
    estimated = ~pl.col("usage_known") & ~late if unknown_meter(data) else pl.lit(False)
    unknown_usage = _unknown_usage_terms(data, late, estimated)
    # A late system is left out whatever its usage, so it needs only to be counted.
    start, end = pl.col(f"start:{model.scale}"), pl.col(f"end:{model.scale}")
    windows = data.windows.filter(~estimated).with_columns(start.fill_null(1.0), end.fill_null(1.0))
    fit = fit_systems(
        _systems(data, windows),
        model.distribution,
        None,
        model.method,
        model.monte_carlo_error,
        model.level,
        seed,
        Incomplete(None, unknown_usage),
    )
    return fit, data.windows.filter(~late), unknown_usage


def _unknown_usage_terms(data: GroupData, late: pl.Expr, estimated: pl.Expr) -> tuple[UnknownUsageLives, ...]:
    """One term for the units of unknown usage with each number of slots."""
    windows = data.windows.filter(estimated)
    if windows.is_empty() or (meter := unknown_meter(data)) is None:
        return ()
    # The rates seen must come from the same units as the fit does.
    kept = np.zeros(data.units.height, dtype=bool)
    kept[data.windows.filter(~late)["unit"].to_numpy()] = True
    units = data.units.with_columns(
        usage_known=pl.col("usage_known") & pl.Series(kept), quantity=pl.col("quantity") * pl.Series(kept)
    )
    slots, on_meter = _slots(data)[windows["unit"].to_numpy()], data.model.scale == meter
    sizes, terms = np.unique(slots), []
    for size in sizes:
        usage = usage_model(replace(data, units=units), windows.filter(slots == size))
        assert usage is not None
        terms.append(
            UnknownUsageLives(
                replace(usage, seen_count=usage.seen_count / len(sizes)), meter, on_meter, int(size)
            )
        )
    return tuple(terms)


def _fit_pooled(
    data: GroupData, model: SrpModel, seed: int
) -> tuple[PooledSrpFit, pl.DataFrame, tuple[UnknownUsageLives, ...]]:
    if meter := unknown_meter(data):
        raise NotIdentifiableError(
            f"The pooled method needs every unit's exposure, and some were never read on {meter}. "
            'Add a readings source, or leave `method` at "auto".'
        )
    systems = before_preventive_work(_systems(data, data.windows))
    watched = _named(data)[data.windows["unit"].to_numpy()]
    units = pl.DataFrame(
        {"start": systems.start, "end": systems.end, "slots": systems.slots // systems.quantity}
    )
    units = units.with_columns(quantity=systems.quantity).filter(watched)
    fit = fit_pooled_srp(
        systems.age,
        units,
        "slots",
        model.distribution,
        method=_POOLED[model.method],
        level=model.level,
        seed=seed,
    )
    return fit, data.windows.filter(watched), ()


def _anonymous(data: GroupData) -> bool:
    return not _named(data).all()


def _named(data: GroupData) -> Bools:
    """Which of `data.units` are real. An event that names no unit arrives as a unit of its own, with no slots."""
    assert isinstance(data.model, SrpModel)
    listed = data.units["listed"].to_numpy()
    if listed.any():
        return listed
    named, events, scale = ~listed, data.events, data.model.scale
    if (
        data.model.method in _POOLED
        and events.height < data.windows.height
        and events["unit"].is_unique().all()
    ):
        # One file of failures and `end` rows, with no unit ids: each failure's "unit" ends with it.
        ends = data.windows[f"end:{scale}"].gather(events["window"])
        named[events["unit"].to_numpy()] = not (ends == events[f"age:{scale}"]).all()
    return named


def _slots(data: GroupData) -> Ints:
    """The slots of each of `data.units`."""
    assert isinstance(data.model, SrpModel)
    if isinstance(slots := data.model.slots, int):
        return np.full(data.units.height, slots)
    text, counts = data.units[f"attr:{slots}"], attribute_numbers(data, slots)
    needed = np.zeros(len(counts), dtype=bool)
    for rows in (data.windows, data.running):
        needed[rows["unit"].to_numpy()] = True
    counts = np.where(needed & _named(data), counts, np.nanmax(counts, initial=1.0))
    if (wrong := ~((counts >= 1) & (counts <= 1e9) & (counts == np.floor(counts)))).any():
        first = int(np.argmax(wrong))
        raise InvalidDataError(
            f"Unit {data.units['unit_id'][first]} has {text[first] or 'nothing'} in the column {slots!r}, which must "
            f"give its number of slots. {wrong.sum():,} units have this fault."
        )
    return counts.astype(np.int64)


def _systems(data: GroupData, windows: pl.DataFrame) -> Systems:
    """One system for each of `windows`, in their order."""
    scale = data.model.scale
    units = windows.select(
        "quantity",
        unit_id=pl.col("window").cast(pl.Int64),
        label="unit_id",
        start=f"start:{scale}",
        end=f"end:{scale}",
    )
    events = data.events.select(
        "action", "position", "quantity", unit_id=pl.col("window").cast(pl.Int64), age=f"age:{scale}"
    )
    slots = _slots(data)[windows["unit"].to_numpy()]
    return as_systems(events.join(units, on="unit_id", how="semi"), units.with_columns(slots=slots), "slots")


def _without_incomplete_days(data: GroupData, delay: ReportingDelay) -> tuple[GroupData, tuple[str, ...]]:
    """End each window where its reports are nearly complete: a missing event would distort the lives after it."""
    wait = days_to_report(delay, _REPORTED)
    hidden = np.nan_to_num(np.maximum(wait - floats(data.windows, "slack_days"), 0.0))
    if not hidden.any():
        return data, ()
    scale, windows = data.model.scale, data.windows
    for name in {scale, "days"}:
        lost = pl.Series(np.nan_to_num(hidden * window_per_day(data, windows, name)))
        end = pl.col(f"end:{name}")
        windows = windows.with_columns(
            (end - lost).clip(lower_bound=pl.col(f"start:{name}")).alias(f"end:{name}")
        )
    events = data.events.filter(
        pl.col(f"age:{scale}") <= windows[f"end:{scale}"].gather(data.events["window"])
    )
    units = data.units
    if meter := unknown_meter(data):
        # Usage learnt from a claim that is now left out would make the units of known usage look too busy.
        unknown_usage = np.zeros(units.height, dtype=bool)
        unknown_usage[data.events["unit"].to_numpy()] = True
        unknown_usage[events["unit"].to_numpy()] = False
        units = units.with_columns(usage_known=pl.col("usage_known") & ~pl.Series(unknown_usage))
        known = pl.col("usage_known") & ~pl.Series(unknown_usage[windows["unit"].to_numpy()])
        windows = windows.with_columns(pl.when(known).then(pl.col(f"end:{meter}")), usage_known=known)
    dropped = float(data.events["quantity"].sum()) - float(events["quantity"].sum())
    note = (
        f"The last {wait:.0f} days, with {dropped:,.0f} events so far, are left out of the fit, since it takes that "
        f"long for {_REPORTED:.0%} of events to be reported."
    )
    if events.is_empty() and dropped:
        raise NotIdentifiableError(f"{note} No earlier event remains.")
    return replace(data, units=units, windows=windows, events=events), (note,)


def _parts(data: GroupData, state: dict[str, Any], slots: Ints, age: Floats) -> tuple[Ints, Floats, Floats]:
    """The likely ages of the parts in each running unit: from its history where that is known, and then onward."""
    from prefect_reliability.estimators.srp.part_ages import part_ages

    law, mu, sigma = life_distribution(state["distribution"]), state["mu"][0], state["sigma"][0]
    window = data.running["window"].cast(pl.Int64).fill_null(-1).to_numpy()
    rows = np.flatnonzero((window >= 0) & np.isfinite(age) & (not _anonymous(data)))
    rows = rows[np.isfinite(floats(data.windows, f"end:{data.model.scale}")[window[rows]])]
    rows = rows[np.argsort(window[rows])]
    traced, seen_to = np.zeros(len(age), dtype=bool), np.zeros(len(age))
    parts: list[tuple[np.ndarray, Floats, Floats]] = []
    # A held fit meets the very log that stopped the refit: use no history then.
    with suppress(InvalidDataError):
        systems = _systems(data, data.windows[window[rows]])
        system, ages, count = part_ages(systems, law, mu, sigma, state["seed"])
        parts.append((rows[system], ages, count / systems.quantity[system]))
        traced[rows], seen_to[rows] = True, systems.end
    rest = np.flatnonzero(~traced)
    parts.append((rest, 0 * age[rest], slots[rest].astype(float)))
    row, ages, count = (np.concatenate(column) for column in zip(*parts, strict=True))
    row, ages, count = after_untraced_use(law, mu, sigma, row, ages, count, np.nan_to_num(age - seen_to))
    order = np.argsort(row, kind="stable")
    return row[order], ages[order], count[order]
