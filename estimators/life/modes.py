"""Independent failure modes: a life for each, and from them the life under all together."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, as_ages
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.life.causes import Cause
from prefect_reliability.estimators.life.drawn import DrawnLife
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.form_fit import FormFit
from prefect_reliability.estimators.life.lives import Lives
from prefect_reliability.estimators.life.options import LifeOptions
from prefect_reliability.wording import listed

_MOST_MODES = 30
_FEWEST_ALONE = 3
"""A shape from fewer failures can be wild enough to rule the life of the whole."""
_UNLIKE = 3.0
"""In standard errors."""

Fitter = Callable[[Lives, LifeOptions], LifeFit]


@dataclass(frozen=True, kw_only=True, eq=False)
class ModesFit(FormFit):
    """A life whose survival is the product of its modes'."""

    _members: tuple[dict[str, float], ...] = field(repr=False)
    """For each cause, its modes and their shares of it."""

    def cumulative_incidence(self, ages: Any = None) -> pl.DataFrame:
        ages = self._curve["at"].to_numpy() if ages is None else as_ages(ages)
        oldest = max(ages.max(initial=0.0), 1e-300)
        knots = np.exp(self._drawn.knots)
        grid = np.unique(np.concatenate([ages, knots[knots < oldest], np.linspace(0, oldest, 60)]))
        total = self._drawn.log_survival(grid[None])
        # The chance of failing in a step, for each unit of the hazard that all causes gain in it.
        density = -np.diff(np.exp(total)) / np.maximum(-np.diff(total), 1e-300)
        curves = []
        for cause, members in zip(self._drawn.causes, self._members, strict=True):
            steps = -np.diff(DrawnLife((cause,)).log_survival(grid[None])) * density
            drawn = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))[:, np.searchsorted(grid, ages)]
            curves += [
                self.banded(ages, share * drawn).select(pl.lit(mode).alias("mode"), pl.all())
                for mode, share in members.items()
            ]
        return pl.concat(curves)


def with_modes(single: LifeFit, lives: Lives, mode: pl.Series, options: LifeOptions, fit: Fitter) -> LifeFit:
    """`single`, with a fit for each mode. Where they are several, it becomes a `ModesFit`.

    `mode` names that of each of the first of `lives`, and is null for a survivor or a masked failure.
    """
    mode = mode.cast(pl.String).extend_constant(None, len(lives.time) - len(mode))
    ranked = pl.DataFrame({"mode": mode, "count": lives.weights}).filter(lives.failed).drop_nulls()
    counts = dict(ranked.group_by("mode").sum().sort("count", "mode", descending=[True, False]).iter_rows())
    named, notes, warnings = sum(counts.values()), [], []
    if not named:
        return single.changed(notes=(*single.notes, "No failure has a mode, so none has a fit of its own."))
    if (masked := lives.failures - named) > 1e-6:
        warnings.append(
            f"{masked:,.0f} failures have no mode, and were shared among the modes in proportion to the rest."
        )
    if len(counts) > _MOST_MODES:
        notes.append(f"Only the {_MOST_MODES} commonest of {len(counts)} modes were fitted.")

    def alone(names: list[str]) -> Lives:
        share = mode.is_in(names).cast(pl.Float64).fill_null(sum(map(counts.__getitem__, names)) / named)
        return _acting_alone(lives, share.to_numpy() * lives.failed)

    options = replace(options, distribution=single.distribution, looks=min(len(counts), _MOST_MODES))
    fits: dict[str, LifeFit] = {}
    for name in list(counts)[:_MOST_MODES]:
        try:
            fits[name] = fit(alone([name]), options).with_findings()
        except EstimationError as error:
            notes.append(f"Mode {name} has no fit of its own. {error}")
        else:
            own = [warning for warning in fits[name].warnings if warning not in options.encoding.warnings]
            warnings += [f"Mode {name}: {warning}" for warning in own]

    own_life = [name for name in fits if counts[name] >= _FEWEST_ALONE]
    causes, members = [fits[name].causes[0] for name in own_life], [{name: 1.0} for name in own_life]
    if own_life and (rest := [name for name in counts if name not in own_life]):
        total = sum(counts[name] for name in rest)
        causes.append(_pooled(alone(rest), single, options, fit).causes[0])
        members.append({name: counts[name] / total for name in rest})
        notes.append(f"In the figures for all modes together, the rare modes {listed(rest)} share one life.")
    whole = single.changed(modes=fits, warnings=(*single.warnings, *warnings), notes=(*single.notes, *notes))
    if len(causes) < 2:
        return whole
    form = f"competing modes, each {causes[0].form.law.label}" + " with covariates" * bool(
        options.encoding.terms
    )
    if richer := [f"{name}: {fits[name].form}" for name in own_life if fits[name].population != "single"]:
        form += f" ({'; '.join(richer)})"
    return ModesFit.beside(
        whole,
        form=form,
        warnings=whole.warnings + _unlike_coefficients(causes),
        _causes=tuple(causes),
        _members=tuple(members),
    )


def _unlike_coefficients(causes: list[Cause]) -> tuple[str, ...]:
    """Forecasts and policies stretch a unit's whole life by the modes' coefficients, averaged by their precision."""
    coefs, precisions = np.array([(cause.coef, cause.coef_precision) for cause in causes]).swapaxes(0, 1)
    gaps = (coefs - np.average(coefs, axis=0, weights=precisions)) * np.sqrt(precisions)
    if (np.abs(gaps) <= _UNLIKE).all():
        return ()
    return (
        "The covariates act differently on different modes, but forecasts and due dates use their mean effect. "
        'For each mode\'s own, set group_by = ["mode"].',
    )


def _acting_alone(lives: Lives, share: Floats) -> Lives:
    """The sample as one mode sees it. `share` is how much of each life's failure belongs to that mode.

    Modes are taken as independent, so a failure of another mode counts as a survivor.
    """
    own = replace(lives, count=lives.weights * share).only(share > 0)
    # Another mode struck somewhere inside a bracket, and this one was at risk until then.
    reached = lives.time if lives.after is None else np.fmin(lives.time, (lives.after + lives.time) / 2)
    rest = replace(
        lives, time=reached, failed=np.zeros_like(lives.failed), count=lives.weights * (1 - share), after=None
    )
    return own.joined(rest.only(share < 1))


def _pooled(lives: Lives, single: LifeFit, options: LifeOptions, fit: Fitter) -> LifeFit:
    """The life of the rare modes together. Where even they are few, they take the shape of all failures."""
    plain = replace(options, population="single", threshold=False, plot_method=None)
    assumed = replace(plain, assumed_shape=options.assumed_shape or 1 / single.sigma)
    try:
        return fit(lives, plain if lives.failures >= 2 * _FEWEST_ALONE else assumed)
    except EstimationError:
        return fit(lives, assumed)
