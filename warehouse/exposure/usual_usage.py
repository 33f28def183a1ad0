"""How much a meter usually gains, and how surprising a given gain is.

Surprise is half a squared z-score of the log of the gain over the expected gain, so surprises add like
negative log-likelihoods. Idle spells are common and sprees are not, so only a shortfall's surprise is capped.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.special import pdtrc

from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask

SLACK_DAYS = 7.0
"""Days of use added to each gain and to its expectation, for one long trip or a date that is a little off."""

_IDLE = 5.5
"""The most surprise that low use can cause."""
_NEW_DUTY = 4.0
"""The surprise of a unit leaving its own habits for those of any other unit."""
_SETTLING_DAYS = 30.0
"""After this long, a unit's own rate counts as much as the fleet's."""
_LEAST_SPREAD = 0.26
"""However steady the fleet, a gain must be three times the expected one to be doubted."""
_FEWEST = 10
_FEWEST_IN_GROUP = 30
_UNKNOWN_BETWEEN, _UNKNOWN_WITHIN = 1.0, 0.5
_Z_AT_90 = 1.2816
_THREE_SIGMA, _BEYOND = 4.5, 0.00135
"""The surprise at three standard deviations, and the share of sound steps that are higher."""


@dataclass(frozen=True, eq=False)
class MeterSteps:
    """Gains of a meter, each with the days that it took, and with what the unit had done before it."""

    gain: Floats
    days: Floats
    used: Floats
    days_used: Floats

    def take(self, rows: Mask) -> "MeterSteps":
        return MeterSteps(self.gain[rows], self.days[rows], self.used[rows], self.days_used[rows])


@dataclass(frozen=True, eq=False)
class UsualUsage:
    """For each step judged: its group's median daily use, and the log spread between units and within one."""

    rate: Floats
    between: Floats
    within: Floats
    tenfold: Floats
    """The share of the group's first readings that are ten times too high, where that is plainly above none."""

    @classmethod
    def learn(cls, steps: MeterSteps, group: Ints, groups: int, rate: Floats) -> "UsualUsage":
        """One value for each group, from its `rate` and the steps of its units. Odd steps hardly move them."""
        rough = cls(*[rate[group]] * 4)
        first = steps.days_used == 0
        spreads = []
        for rows, expected, unknown in (
            (first, rough.rate, _UNKNOWN_BETWEEN),
            (~first, rough.own_rate(steps), _UNKNOWN_WITHIN),
        ):
            excess = _log_excess(steps.gain[rows], steps.days[rows], expected[rows])
            top, count = group_quantile(excess, group[rows], groups, 0.9)
            spread = top / _Z_AT_90 * (1 + _FEWEST / np.maximum(count, 1))
            spreads.append(np.where(count < _FEWEST, unknown, np.maximum(spread, _LEAST_SPREAD)))
        usual = cls(rate, spreads[0], spreads[1], np.zeros(groups))
        opening, group = steps.take(first), group[first]
        high = usual.of(group).surprise(opening, shortfall=False) > _THREE_SIGMA
        slips = high & (usual.of(group).surprise(opening, opening.gain / 10) < _THREE_SIGMA)
        seen, count = np.bincount(group, slips, groups), np.bincount(group, minlength=groups)
        plain = (seen > 3 * _BEYOND * count) & (pdtrc(seen - 1, _BEYOND * count) < _BEYOND)
        return replace(usual, tenfold=np.where(plain, seen / np.maximum(count, 1), 0.0))

    def of(self, group: Ints) -> "UsualUsage":
        return UsualUsage(self.rate[group], self.between[group], self.within[group], self.tenfold[group])

    def own_rate(self, steps: MeterSteps) -> Floats:
        """The unit's daily use before each step, drawn towards the fleet's while its history is short."""
        return (np.maximum(steps.used, 0) + self.rate * SLACK_DAYS) / (steps.days_used + SLACK_DAYS)

    def surprise(self, steps: MeterSteps, gain: Floats | None = None, *, shortfall: bool = True) -> Floats:
        """How unlike both the unit and the fleet each gain is, or `gain` would be in its place."""
        gain = steps.gain if gain is None else gain

        def against(rate: Floats, spread: Floats) -> Floats:
            z = _log_excess(gain, steps.days, rate) / spread
            return np.where(z > 0, z * z / 2, np.minimum(z * z / 2, _IDLE * shortfall))

        settled = steps.days_used / (steps.days_used + _SETTLING_DAYS)
        as_any = against(self.rate, np.hypot(self.between, self.within * settled)) + _NEW_DUTY * settled
        return np.where(settled > 0, np.minimum(against(self.own_rate(steps), self.within), as_any), as_any)


def group_quantile(values: Floats, group: Ints, groups: int, share: float) -> tuple[Floats, Ints]:
    """Each group's quantile, and the count behind it. A small group takes those of all groups together."""
    known = np.isfinite(values)
    values, group = values[known], group[known]
    overall = np.quantile(values, share, method="lower") if len(values) else np.nan
    result, count = np.full(groups, overall), np.bincount(group, minlength=groups)
    if groups > 1:
        frame = pl.DataFrame({"group": group, "value": values})
        own = frame.group_by("group").agg(pl.col("value").quantile(share, "lower"))
        result[own["group"].to_numpy()] = own["value"].to_numpy()
    small = count < _FEWEST_IN_GROUP
    return np.where(small, overall, result), np.where(small, len(values), count)


def _log_excess(gain: Floats, days: Floats, rate: Floats) -> Floats:
    return np.log((np.maximum(gain, 0) / rate + SLACK_DAYS) / (days + SLACK_DAYS))
