"""A method's forecasts from past origins, scored against what followed, and the correction that they earn.

The stored forecasts are uncorrected. The correction at any date is worked out from those before it, so it
does not depend on which nights a project happened to run.
"""

from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import chdtrc, softmax

from prefect_reliability.constants import YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.intervals import normal_quantile
from prefect_reliability.estimators.effects.shrinkage import size_prior
from prefect_reliability.forecasting.outcomes import PastForecast
from prefect_reliability.models.common import floats
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.tables import TABLES
from prefect_reliability.schemas.tables.forecasts import amount_columns
from prefect_reliability.wording import percent

MONTHS = 12
"""How far ahead a past forecast is scored."""
_YEARS, _HALF_LIFE_YEARS = 3.5, 1.5
_LEAST_DAYS = 90
"""Of record before an origin."""
_OVERLAP = 0.6
"""What an origin is worth, since half its year is also the next one's."""

_LEANS = np.linspace(0.0, 1.0, 11)
_SPREADS = np.append(0.0, np.geomspace(0.02, 2.0, 40))
_NO_LEAN, _NO_SPREAD, _TYPICAL_SPREAD = 0.7, 0.6, 0.2
_LEAN_PRIOR = np.append(_NO_LEAN, np.full(10, (1 - _NO_LEAN) / 10))
_PRIOR = np.einsum(
    "d,u,s->dus", _LEAN_PRIOR, _LEAN_PRIOR, size_prior(_SPREADS[1:] / _TYPICAL_SPREAD, _NO_SPREAD)
)
"""(leans down, leans up, spreads)"""
_TAILS = 3
"""The degrees of freedom of an error's t distribution: one wild year is not a habit."""
_ALERT = 0.01
"""The most that chance may explain of the errors, for an alert."""


@dataclass(frozen=True)
class Correction:
    """What the track record asks of a forecast."""

    lean_down: float = 0.0
    """The weight of the recent rate, in logs, where that is below the forecast."""
    lean_up: float = 0.0
    """Likewise where it is above. To have overdone a fall is no sign of overdoing a rise."""
    spread: float = 0.0
    """The standard deviation of a further factor on all that is to come, in logs."""

    def lean(self, gap: Floats) -> Floats:
        """The weight for each `gap`, the log of the recent rate over the forecast."""
        return np.where(gap < 0, self.lean_down, self.lean_up)


class Score(NamedTuple):
    """One past forecast, in logs."""

    error: float
    gap: float
    """The error that the forecast would have had if the recent rate had held."""
    stated: float
    """The standard deviation that its interval claimed."""
    weight: float


def earned_by(scores: list[Score]) -> Correction:
    """The posterior means, where an error is the lean times its gap, plus the noise stated, plus the spread."""
    error, gap, stated, weight = np.array(scores).reshape(-1, len(Score._fields)).T
    variance = stated**2 + _SPREADS[:, None] ** 2 + 1e-6
    leaning = _LEANS[:, None, None, None] * gap.clip(max=0) + _LEANS[:, None, None] * gap.clip(min=0)
    squares = (error - leaning) ** 2 / variance
    evidence = (-np.log(variance) - (_TAILS + 1) * np.log1p(squares / _TAILS)) @ weight / 2
    posterior = softmax(evidence + np.log(_PRIOR))
    down, up, spread = (
        _earned(np.moveaxis(posterior, axis, 0).sum(axis=(1, 2)), values, none)
        for axis, (values, none) in enumerate(
            [(_LEANS, _NO_LEAN), (_LEANS, _NO_LEAN), (_SPREADS, _NO_SPREAD)]
        )
    )
    return Correction(down, up, spread)


def _earned(posterior: Floats, values: Floats, prior_of_none: float) -> float:
    """Only what the errors have added to the prior's doubt counts, so that no record means no correction."""
    doubt = max(1 - posterior[0] / prior_of_none, 0.0)
    return round(float(doubt * np.average(values[1:], weights=posterior[1:])), 6)


def origins(groups: list[GroupData]) -> list[date]:
    """The ends of June and December in the last three and a half years that have some record before them."""
    as_of = groups[0].as_of
    began = [day for data in groups if data.dated and isinstance(day := data.events["date"].min(), date)]
    days = (date(year, *day) for year in range(as_of.year - 4, as_of.year + 1) for day in ((6, 30), (12, 31)))
    return [
        day
        for day in days
        if began and 0 < (as_of - day).days < _YEARS * YEAR_DAYS and (day - min(began)).days >= _LEAST_DAYS
    ]


@dataclass(frozen=True, eq=False)
class TrackRecord:
    """One forecast's past, oldest first. Its intervals are at `level`, and events are complete up to `known_to`."""

    past: list[PastForecast]
    as_of: date
    known_to: date
    level: float

    @property
    def _margin(self) -> float:
        return normal_quantile(self.level)

    def scores(self, day: date) -> list[Score]:
        """As known on `day`. A forecast counts by the share of its year that has passed, and then fades."""
        scores = []
        for past in self.past:
            days = min((day - past.origin).days - (self.as_of - self.known_to).days, len(past.failures) - 1)
            years = (day - past.origin).days / YEAR_DAYS
            if days < 1 or years >= _YEARS:
                continue
            events, lower, upper, recent = (
                past.up_to(days, name) + 0.5 for name in ("events", "lower", "upper", "recent")
            )
            error, gap = np.log((past.failures[days] + 0.5) / events), np.log(recent / events)
            # A forecast is of a fleet left to run. Planned renewals hold it nearer the recent rate, by no fault
            # of the method: wholly so, where half the fleet is renewed in a year.
            excused = gap * min(2 * past.renewed[days] * YEAR_DAYS / days, 1.0)
            stated = np.hypot(np.log(upper / lower) / (2 * self._margin), excused)
            fading = 0.5 ** (max(years - 1, 0.0) / _HALF_LIFE_YEARS) * min(2 * (_YEARS - years), 1.0)
            scores.append(Score(error - excused, gap - excused, stated, _OVERLAP * fading * days / YEAR_DAYS))
        return scores

    def correction(self) -> Correction:
        return earned_by(self.scores(self.as_of))

    def warning(self) -> str | None:
        """That the method has been missing, and what is done about it."""
        scores, earned = self.scores(self.as_of), self.correction()
        missed = sum(abs(score.error) > self._margin * score.stated for score in scores)
        squares = sum(score.weight * score.error**2 / (score.stated**2 + 1e-6) for score in scores)
        if not missed or chdtrc(sum(score.weight for score in scores), squares) > _ALERT:
            return None
        return (
            f"Uncorrected, the forecast would have missed its interval from {missed} of its last {len(scores)} "
            f"origins. Intervals now allow for a further error of {percent(np.expm1(self._margin * earned.spread))}, "
            f"and the last twelve months' rate has a weight of {percent(earned.lean_down)} where it is below the "
            f"forecast, and {percent(earned.lean_up)} where it is above. See `track_record`."
        )

    def table(self, months: int) -> pl.DataFrame:
        """A row for each origin whose `months`, twelve at most, have ended, with the correction earned by then."""
        months = min(months, MONTHS)
        ended = [past for past in self.past if past.totals["period_end"][months - 1] <= self.known_to]
        return pl.DataFrame([self._row(past, months) for past in ended], schema=TABLES["track_record"])

    def _row(self, past: PastForecast, months: int) -> dict[str, Any]:
        row, earned = past.totals.row(months - 1, named=True), earned_by(self.scores(past.origin))
        events, recent = (
            np.diff(floats(past.totals, name), prepend=0)[:months].clip(1e-100)
            for name in ("events", "recent")
        )
        lean = earned.lean(np.log(recent / events))
        moved = events ** (1 - lean) @ recent**lean / events.sum()
        for name, *bounds in amount_columns()[: 1 + (row["cost"] is not None)]:
            centre = row[name]
            for bound, side in zip(bounds, (-1, 1), strict=True):
                if min(centre, row[bound]) > 0:
                    distance = np.hypot(np.log(row[bound] / centre), self._margin * earned.spread)
                    row[bound] = centre * np.exp(side * distance)
                row[bound] *= moved
            row[name] *= moved
        days = (row["period_end"] - past.origin).days
        actual, spent = past.failures[days], past.cost[days]
        row["lower"], row["upper"] = (
            min(np.round(row["lower"]), row["events"]),
            max(np.round(row["upper"]), row["events"]),
        )
        row |= {"actual": actual, "covered": bool(row["lower"] <= actual <= row["upper"])}
        if row["cost"] is not None and np.isfinite(spent):
            row |= {
                "actual_cost": spent,
                "cost_covered": bool(row["cost_lower"] <= spent <= row["cost_upper"]),
            }
        return row | {
            "level": self.level,
            "lean": float(np.average(lean, weights=events)),
            "spread": earned.spread,
        }
