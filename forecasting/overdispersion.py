"""What moves a whole fleet's figures at once: good and bad months, drifting prices, a misjudged delay."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from prefect_reliability.constants import MONTH_DAYS, YEAR_DAYS
from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.estimators.delay import EstimatedDelay
from prefect_reliability.estimators.strata import StratumTally
from prefect_reliability.forecasting.fleet import TO_COME, UNREPORTED

_BY_CHANCE = 1e-3
_FEWEST_MONTHS = 6
_FEWEST_YEARS = 3
_LEAST_SIZE = 0.05
"""Less than this may be only the coarseness of the age bins."""


@dataclass(frozen=True)
class Overdispersion:
    """Each month's rate is the model's times a factor of mean 1, whose standard deviation is `size`."""

    size: float = 0.0
    months_on_record: float = np.inf
    """The fitted rate carries the mean of so many such factors."""

    def variance(self, mean: Floats, period_ends: Floats) -> Floats:
        """The variance of the factor on each span, from the events that each span expects."""
        days = np.diff(period_ends, prepend=0.0)
        periods, unreported = mean[: len(days)], mean[UNREPORTED]
        monthly = periods * np.minimum(MONTH_DAYS / days, 1.0)
        after = max(mean[TO_COME] - unreported - periods.sum(), 0.0)
        each, pending = periods * monthly, unreported * min(unreported, monthly[0] or np.inf)
        whole = pending + each.sum() + after * min(after, monthly[-1])
        squares = np.concatenate([each, np.cumsum(each), [pending, whole]])
        return self.size**2 * (
            np.minimum(squares / np.maximum(mean**2, 1e-200), 1) + 1 / self.months_on_record
        )


def overdispersion_size(months: StratumTally) -> float:
    """The spread of months' rates at like ages beyond chance, or 0 where it is not clearly shown.

    The last cohort of `months` is all earlier time, which serves only as a baseline.
    """
    exposure = months.exposure.reshape(len(months.exposure), -1)
    share = (exposure / np.maximum(exposure.sum(axis=0), 1e-300))[:-1]
    totals = np.bincount(months.stratum, months.count, share.shape[1])
    seen = np.bincount(months.cohort, months.count, len(exposure))[:-1]
    due, variance = share @ totals, (share * (1 - share)) @ totals
    used = (variance > 0.6 * due) & (due >= 0.5)
    count = int(used.sum())
    if count < _FEWEST_MONTHS:
        return 0.0
    statistic = float(((seen - due)[used] ** 2 / variance[used]).sum())
    size = float(np.sqrt(max(statistic - count, 0.0) / variance[used].sum()))
    return size if size >= _LEAST_SIZE and chdtrc(count, statistic) < _BY_CHANCE else 0.0


def price_drift(mean: Floats, error: Floats) -> float:
    """The yearly step of a random walk in the log of the mean cost, or 0 where chance explains the changes.

    `mean` holds successive years' mean costs, and `error` their standard errors.
    """
    if len(mean) < _FEWEST_YEARS or mean.min() <= 0:
        return 0.0
    logs, noise = np.log(mean), (error / mean) ** 2 + 1e-12
    statistic = ((logs - np.average(logs, weights=1 / noise)) ** 2 / noise).sum()
    beyond_chance = np.mean(np.diff(logs) ** 2 - noise[1:] - noise[:-1])
    return float(np.sqrt(max(beyond_chance, 0.0))) if chdtrc(len(mean) - 1, statistic) < 0.01 else 0.0


def drift_variance(drift: float, period_ends: Floats) -> Floats:
    """The variance of each span's price factor: a year's drift at the least, since the costs used are past ones."""
    years = np.maximum(period_ends / YEAR_DAYS, 1.0)
    return np.expm1(
        drift**2 * np.concatenate([years, np.cumsum(years) / np.arange(1, len(years) + 1), [1, years[-1]]])
    )


def delay_variance(mean: Floats, delay: ReportingDelay | None) -> Floats:
    """The variance of each span's factor that comes from the error of the mean delay. `mean` is (draws, spans).

    The fit took the delay as known. A delay longer by the share e hides e·H more events, H being those
    unreported, and to first order that moves a log forecast by e·H times its covariance with log H.
    """
    hidden = mean[0, UNREPORTED]
    if not isinstance(delay, EstimatedDelay) or hidden <= 0:
        return np.zeros(mean.shape[1])
    logs = np.log(np.maximum(mean, 1e-200))
    logs -= logs.mean(axis=0)
    response = np.clip(hidden * (logs[:, UNREPORTED] @ logs) / len(logs), -1.0, 1.0)
    response[[UNREPORTED, TO_COME]] += hidden / mean[0, [UNREPORTED, TO_COME]]
    return np.asarray((response * delay.std_error / (delay.days @ delay.weights)) ** 2)


def factors(variance: Floats, normals: Floats) -> Floats:
    """(spans, samples): lognormal factors of mean 1. Groups that share `normals` have their bad months together."""
    spread = np.sqrt(np.log1p(variance))[:, None]
    return np.asarray(np.exp(spread * normals - spread**2 / 2))
