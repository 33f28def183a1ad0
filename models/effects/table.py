"""A fleet's effects as rows of `effects`: factors on the failure rate, and what was found, in a sentence."""

import calendar
from dataclasses import dataclass

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.effects.cells import ONE_AGE, Cells
from prefect_reliability.estimators.effects.design import TermBlock
from prefect_reliability.estimators.effects.fit import EffectsFit
from prefect_reliability.estimators.effects.shrinkage import GaussianTerm
from prefect_reliability.models.effects.fleet import Basis, FleetEffects
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.wording import brief, figure

_CLEAR, _LEAST_SIZE = 0.95, 0.03
"""An effect is clear where it is so probable, and somewhere so large."""
_HANDFUL = 20
_MONTHS_SHOWN = 60
_UNCLEAR = "Forecasts use the model as fitted, and their intervals allow for a small effect."


@dataclass(frozen=True)
class _EffectRows:
    fit: EffectsFit
    level: float

    def of(
        self,
        effect: str,
        block: TermBlock,
        terms: list[GaussianTerm],
        contrasts: Floats,
        at: Floats | Ints,
        labels: list[str],
        found: str,
        blocked_reason: str | None,
    ) -> pl.DataFrame:
        """`found` is the sentence for a clear effect. It may name the `high` and `low` rows and their `ratio`."""
        mean, variance = self.fit.part(block, terms, contrasts)
        margin = normal_quantile(self.level) * np.sqrt(variance)
        used = max(term.probability for term in terms) > _CLEAR and np.abs(mean).max() > _LEAST_SIZE
        words = found.format(
            high=labels[mean.argmax()], low=labels[mean.argmin()], ratio=figure(np.exp(np.ptp(mean)))
        )
        if not used:
            words = f"{blocked_reason or 'No clear effect was found.'} {_UNCLEAR}"
        elif blocked_reason:
            words = f"{words} {blocked_reason}"
        factors = {"estimate": np.exp(mean), "lower": np.exp(mean - margin), "upper": np.exp(mean + margin)}
        return pl.DataFrame({"at": at.astype(float), "label": labels, **factors}).with_columns(
            effect=pl.lit(effect), used=bool(used), finding=pl.lit(words)
        )


def effects_table(effects: FleetEffects, data: GroupData) -> pl.DataFrame:
    """`data` is any of the model's groups. Only a `group` row names one, since they share the other effects."""
    if (basis := effects.main) is None:
        return pl.DataFrame()
    fit = basis.effects
    rows, cells, design = _EffectRows(fit, data.model.level), fit.cells, fit.design
    few, short, one_age = _blocked_reasons(cells)
    month = np.searchsorted(design.months, cells.month)
    coming = design.past + np.argsort(design.months[design.past : design.past + 12] % 12)
    shown = np.unique(month[cells.month > design.now - _MONTHS_SHOWN])
    shown = shown if len(shown) else np.unique(month)[-1:]
    cohort = np.searchsorted(design.cohorts, cells.cohort)
    pieces = [
        rows.of(
            "season",
            design.time,
            [design.calendar.season],
            np.eye(len(design.months))[coming],
            np.arange(1.0, 13.0),
            list(calendar.month_name[1:]),
            "Failures are seasonal: the rate in {high} is {ratio} times that in {low}.",
            few or short,
        ),
        rows.of(
            "calendar",
            design.time,
            design.calendar.level,
            _about_mean(month, fit, len(design.months))[shown],
            design.months[shown] - design.now,
            _names(design.months[shown]),
            "Apart from age and season, the rate in {high} was {ratio} times that in {low}.",
            few or one_age,
        ),
        rows.of(
            "cohort",
            design.cohort,
            design.cohort.terms,
            _about_mean(cohort, fit, len(design.cohorts))[np.unique(cohort)],
            np.unique(cells.cohort) - design.now,
            _names(np.unique(cells.cohort)),
            "At the same age, units that entered service in {high} fail {ratio} times as often as those of {low}.",
            few or one_age,
        ),
        _age_rows(rows, few or one_age),
    ]
    if effects.pooled:
        pieces.append(_group_rows(effects.pooled, data.model.level))
    return pl.concat(pieces, how="diagonal_relaxed").with_columns(model=pl.lit(data.name))


def _blocked_reasons(cells: Cells) -> tuple[str | None, str | None, str | None]:
    """What too few failures, too short a record and a fleet of one age each keep from being told apart."""
    events = cells.events.sum()
    few = f"With only {brief(round(events))} failures, an effect cannot be told apart from chance."
    short = "With under a year of records, a season cannot be told apart from a trend."
    one_age = "All units are of about one age, so age, cohort and calendar cannot be told apart."
    return (
        few if events < _HANDFUL else None,
        short if np.ptp(cells.month) < 12 else None,
        one_age if cells.age_spread() < ONE_AGE else None,
    )


def _about_mean(index: Ints, fit: EffectsFit, size: int) -> Floats:
    """Contrasts of each coordinate with the mean over the record."""
    weight = sum_by(index, fit.fitted, size)
    return np.asarray(np.eye(size) - weight / weight.sum())


def _names(months: Ints) -> list[str]:
    return [f"{month // 12}-{month % 12 + 1:02}" for month in months]


def _age_rows(rows: _EffectRows, blocked_reason: str | None) -> pl.DataFrame:
    """The bend, less the straight line in log age that the model's own shape takes up."""
    fit, design = rows.fit, rows.fit.design
    weight = fit.fitted @ design.matrix(fit.cells)[:, design.bend.place]
    line = np.column_stack([np.ones(len(weight)), design.knots - design.centre])
    contrasts = np.eye(len(weight)) - line @ np.linalg.pinv(line.T * weight @ line) @ (line.T * weight)
    seen = np.flatnonzero(weight > 1e-3 * weight.sum())
    ages = np.exp(design.knots[seen])
    if blocked_reason is None and design.bend_trust < 0.01:
        blocked_reason = (
            "The failures come from too few cohorts to tell an effect of age apart from "
            "differences between cohorts."
        )
    return rows.of(
        "age_curve",
        design.bend,
        design.bend.terms,
        contrasts[seen],
        ages,
        [f"{brief(round(age, 1))} days" for age in ages],
        "The failure rate departs from the model's age curve: relative to that curve, it is {ratio} times as high "
        "at {high} as at {low}.",
        blocked_reason,
    )


def _group_rows(pooled: Basis, level: float) -> pl.DataFrame:
    fit, design = pooled.effects, pooled.effects.design
    rows = _EffectRows(fit, level).of(
        "group",
        design.level,
        design.level.terms,
        _about_mean(fit.cells.group, fit, design.groups),
        np.full(design.groups, np.nan),
        [str(name) for name in pooled.records],
        "",
        None,
    )
    differ = "Groups differ." if rows["used"][0] else "Groups do not clearly differ."
    finding = f"{differ} A group with few failures is forecast from the fit to all groups together, times this factor."
    return rows.with_columns(
        group=pl.Series(list(pooled.records), dtype=pl.String), at=None, used=True, finding=pl.lit(finding)
    )
