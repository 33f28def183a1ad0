"""Parts that fail are used up, so a factor on their hazard is not the same factor on their failures."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import even_places
from prefect_reliability.estimators.effects.cells import MONTHS_BEHIND
from prefect_reliability.forecasting.fleet import Cover
from prefect_reliability.models.effects.expected import AgeCurves, ByMonth
from prefect_reliability.models.state import ESTIMATE, FleetState, RenewalState

_WEIBULL_QUARTILES = float(np.log(np.log(4) / np.log(4 / 3)))
"""The log ratio of a Weibull life's quartiles, times its shape."""


class Turnover:
    """That of units and parts that are not replaced, which is none. Arrays have a row for each of `Months.near`."""

    def on_failures(self, on_hazard: Floats, season: Floats) -> Floats:
        """From log factors on the hazard to those on the failures."""
        return on_hazard


@dataclass(frozen=True)
class PartPool:
    """So many parts that fail once. Effects act on their hazard, so no more can fail than there are."""

    parts: float

    @classmethod
    def of(cls, state: FleetState, cover: Cover) -> "PartPool":
        """A pool without end, where failed parts are repaired or replaced."""
        if isinstance(state, RenewalState) and not (
            state.renews and (cover.batch is None or not cover.batch.all())
        ):
            return cls(max(float(state.slots @ cover.quantity), 1e-100))
        return cls(np.inf)

    def hazards(self, failures: Floats) -> Floats:
        """From the failures in each step, along the first axis, to those that there would be if none were used up."""
        if np.isinf(self.parts):
            return failures
        left = np.maximum(self.parts - np.cumsum(failures, axis=0) + failures, 1e-9 * self.parts)
        return np.asarray(-self.parts * np.log1p(-np.minimum(failures / left, 1 - 1e-9)))

    def failures(self, hazards: Floats) -> Floats:
        if np.isinf(self.parts):
            return hazards
        each = hazards / self.parts
        return np.asarray(-self.parts * np.exp(each - np.cumsum(each, axis=0)) * np.expm1(-each))


@dataclass(frozen=True, eq=False)
class _Renewal(Turnover):
    """Parts that are replaced: over about a life, a lasting factor fades to its power 1/shape, as a Weibull's does."""

    shape: float
    lives_a_month: float

    def on_failures(self, on_hazard: Floats, season: Floats) -> Floats:
        lasting, kept = on_hazard - season[:, None], np.exp(-self.shape * self.lives_a_month)
        lasting[: MONTHS_BEHIND + 1] = 0.0
        return np.asarray(on_hazard - (1 - 1 / self.shape) * lfilter([1 - kept], [1, -kept], lasting, axis=0))


def turnover(table: ByMonth, curves: AgeCurves, edges: Floats, pool: PartPool) -> tuple[ByMonth, Turnover]:
    """`table` with the hazards of lives turned into failures, those of their replacements included."""
    state = curves.state
    if not isinstance(state, RenewalState) or curves.superimposed:
        return table, Turnover()
    to_come = np.diff(np.maximum(edges, 0.0))
    hazard = np.clip(table.expected / np.maximum(table.days, 1e-100) * to_come, 1e-12, 1e6)
    alive = np.maximum(np.exp(hazard - np.cumsum(hazard, axis=1)) * -np.expm1(-hazard) / hazard, 1e-12)
    first = table.expected * alive
    monthly = np.maximum(first.sum(axis=0), 1e-100)
    if np.isfinite(pool.parts):
        return replace(table, expected=first, exposure=table.exposure * alive), Turnover()

    some = even_places(len(curves.speed), 64)
    life, days = (
        state.life.take(ESTIMATE, some),
        (np.arange(len(monthly)) + 0.5) * MONTH_DAYS,
    )
    with np.errstate(all="ignore"):
        renewals = life.renewals(curves.speed[None, some, None] * days)[0].mean(axis=0)
        lower, upper = life.quantile(np.full((1, len(some), 2), [0.25, 0.75]))[0].T
        shape = np.nan_to_num(np.median(_WEIBULL_QUARTILES / np.log(upper / lower)), nan=1.0).clip(1, 20)
    later = np.convolve(monthly * to_come / np.diff(edges), np.diff(renewals, prepend=0.0))[: len(monthly)]
    covered = table.exposure.sum(axis=0) / np.diff(edges)
    later *= covered / np.maximum(np.maximum.accumulate(covered), 1e-100)
    renewal = _Renewal(float(shape), float(renewals[-1]) / len(monthly))
    return replace(table, expected=first * (1 + later / monthly)), renewal
