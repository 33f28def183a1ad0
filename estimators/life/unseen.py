"""Parts with no recorded failure whose exposure is uncertain, through late reports or unknown usage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.special import logsumexp, softmax

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.core.unseen import ReportingDelay, UnknownUsage
from prefect_reliability.estimators.life.likelihood import location_spread
from prefect_reliability.estimators.life.lives import Lives

LogSurvival = Callable[[Floats], Floats]
_FEWEST_MERGED = 200
_RATES = np.linspace(-4.0, 4.0, 25)


@dataclass(frozen=True, eq=False)
class Unreported:
    """Survivors that may have failed lately. Each is known to have reached one of its `ends`, one a delay."""

    entry: Floats
    ends: Floats
    weights: Floats
    count: Floats

    @classmethod
    def of(
        cls,
        delay: ReportingDelay,
        entry: Floats,
        end: Floats,
        slack_days: Floats,
        per_day: Floats,
        count: Floats,
    ) -> "Unreported":
        (entry, end, slack_days, per_day), count = _merged(
            count, (entry, 0.05), (end, 0.02), (slack_days, 0.3), (per_day, 0.2)
        )
        return cls(entry, delay.visible_ends(entry, end, slack_days, per_day), delay.weights, count)

    def _log_chances(self, log_survival: LogSurvival) -> Floats:
        with np.errstate(divide="ignore"):
            return log_survival(self.ends) - log_survival(self.entry)[:, None] + np.log(self.weights)

    def log_likelihood(self, log_survival: LogSurvival) -> float:
        return float(self.count @ logsumexp(self._log_chances(log_survival), axis=1))

    def as_survivors(self, log_survival: LogSurvival) -> Lives:
        return _spread(self.entry[:, None], self.ends, self.count, self._log_chances(log_survival))


@dataclass(frozen=True, eq=False)
class Unread:
    """Units with no event and no reading, each holding `slots` parts."""

    usage: UnknownUsage
    on_meter: bool
    """Whether parts age on the unknown meter. Otherwise they age in days, and the meter only ends observation."""
    slots: int = 1

    @classmethod
    def of(cls, usage: UnknownUsage, on_meter: bool, slots: int = 1) -> "Unread":
        (start, end), count = _merged(usage.count, (usage.start_days, 0.05), (usage.end_days, 0.025))
        return cls(replace(usage, start_days=start, end_days=end, count=count), on_meter, slots)

    def log_likelihood(self, free: Floats, log_survival: LogSurvival) -> float:
        def log_no_event(start: Floats, end: Floats, rate: Floats) -> Floats:
            pace = rate if self.on_meter else 1.0
            return self.slots * (
                log_survival(end * pace) - (log_survival(start * pace) if start.any() else 0.0)
            )

        return self.usage.log_likelihood(free, log_no_event)

    def as_survivors(self, free: Floats, log_survival: LogSurvival) -> Lives:
        """Each unit, shared among the ages that it may have, given that it has had no failure."""
        usage = self.usage
        mean, sigma = usage.distribution(free)
        rate = np.exp(mean + sigma * _RATES)
        pace = rate if self.on_meter else np.ones_like(rate)
        entry = usage.start_days[:, None] * pace
        end = np.maximum(np.minimum(usage.end_days[:, None], usage.meter_limit / rate) * pace, entry)
        log_chances = self.slots * (log_survival(end) - log_survival(entry)) - _RATES**2 / 2
        return _spread(entry, end, usage.count, log_chances)


@dataclass(frozen=True, eq=False)
class Unseen:
    """Both kinds, as one term of a likelihood whose parameters are the life's two, then those of the usage."""

    unreported: Unreported | None = None
    unread: tuple[Unread, ...] = ()

    @property
    def start(self) -> Floats:
        return self.unread[0].usage.start if self.unread else np.zeros(0)

    @property
    def units(self) -> float:
        late = self.unreported.count.sum() if self.unreported else 0.0
        return float(late + sum(part.usage.count.sum() for part in self.unread))

    def added_to(
        self, seen: Sequence[Likelihood], distribution: LifeDistribution, centre: float
    ) -> Likelihood:
        """The sum of `seen`, each a function of the life's two parameters, and these terms."""

        def unread(theta: Floats) -> float:
            log_survival = _log_survival(distribution, centre, theta)
            return sum(part.log_likelihood(theta[2:], log_survival) for part in self.unread)

        parts = [(likelihood, 2) for likelihood in seen]
        if (late := self.unreported) is not None:
            parts.append(
                (Likelihood(lambda theta: late.log_likelihood(_log_survival(distribution, centre, theta))), 2)
            )
        if self.unread:
            parts.append((Likelihood(unread), 2 + len(self.start)))
        if len(parts) == 1:
            return parts[0][0]

        def derivatives(theta: Floats) -> Derivatives:
            value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
            for part, size in parts:
                height, slope, bend = part.expand(theta[:size])
                value += height
                gradient[:size] += slope
                hessian[:size, :size] += bend
            return value, gradient, hessian

        return Likelihood(
            lambda theta: sum(part.at(theta[:size]) for part, size in parts), derivatives=derivatives
        )

    def as_survivors(self, distribution: LifeDistribution, centre: float, theta: Floats) -> list[Lives]:
        """Ordinary survivors that give the likelihood the same slope at `theta`: one sample a term, `unread` first."""
        log_survival = _log_survival(distribution, centre, theta)
        late = [self.unreported.as_survivors(log_survival)] if self.unreported else []
        return [part.as_survivors(theta[2:], log_survival) for part in self.unread] + late

    def at_face_value(self) -> list[Lives]:
        """As `as_survivors`, before any life has been fitted."""
        late = [self.unreported.as_survivors(np.zeros_like)] if self.unreported else []
        return [part.as_survivors(self.start, np.zeros_like) for part in self.unread] + late


def _log_survival(distribution: LifeDistribution, centre: float, theta: Floats) -> LogSurvival:
    mu, sigma = location_spread(centre, theta)
    return lambda age: np.maximum(distribution.log_survival(age, mu, sigma), -1e200)


def _spread(entry: Floats, end: Floats, count: Floats, log_chances: Floats) -> Lives:
    shares = count[:, None] * softmax(log_chances, axis=1)
    entry = np.broadcast_to(entry, end.shape)
    used = (end > entry) & (shares > 1e-9)
    return Lives(
        end[used], np.zeros(used.sum(), dtype=bool), shares[used], entry[used] if entry.any() else None
    )


def _merged(count: Floats, *columns: tuple[Floats, float]) -> tuple[list[Floats], Floats]:
    """Merge rows that agree in each column to within its relative tolerance, keeping their means."""
    if len(count) < _FEWEST_MERGED:
        return [values for values, _ in columns], count
    names = [str(place) for place in range(len(columns))]
    with np.errstate(divide="ignore"):
        keys = pl.DataFrame([np.floor(np.log(values) / width) for values, width in columns], schema=names)
    index = keys.select(pl.struct(names).rank("dense") - 1).to_series().to_numpy()
    total = np.bincount(index, count) * 1.0
    return [np.bincount(index, count * values) / total for values, _ in columns], total
