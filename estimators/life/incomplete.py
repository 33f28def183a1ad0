"""Parts with no recorded failure whose exposure is uncertain, through late reports or unknown usage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.folding import fold_alike
from prefect_reliability.estimators.core.incomplete import ReportingDelay, UnknownUsage, log_row_sums
from prefect_reliability.estimators.core.intervals import Quantity
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood
from prefect_reliability.estimators.life.likelihood import condense, location_spread
from prefect_reliability.estimators.life.lives import Lives

LogSurvival = Callable[[Floats], Floats]
_FEWEST_ROUNDED = 2_000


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
        if len(count) > _FEWEST_ROUNDED:  # The pace only sizes a small correction, so a rough one will do.
            with np.errstate(divide="ignore"):
                per_day = np.exp(np.round(np.log(per_day), 1))
        (entry, end, slack_days, per_day), count = fold_alike(
            np.array([entry, end, slack_days, per_day]), count
        )
        return cls(entry, delay.visible_ends(entry, end, slack_days, per_day), delay.weights, count)

    def _log_chances(self, log_survival: LogSurvival) -> Floats:
        with np.errstate(divide="ignore"):
            return log_survival(self.ends) - log_survival(self.entry)[:, None] + np.log(self.weights)

    def log_likelihood(self, log_survival: LogSurvival) -> float:
        return float(self.count @ log_row_sums(self._log_chances(log_survival)))

    def as_survivors(self, log_survival: LogSurvival) -> Lives:
        return _shared_among_ages(self.entry[:, None], self.ends, self.count, self._log_chances(log_survival))


@dataclass(frozen=True, eq=False)
class Entrants:
    """Units that entered late and only because they had survived, which makes them the lighter users.

    Each is conditioned on the chance that a unit of any usage survives its days before entry, and not on the
    chance at its own usage.
    """

    days: Floats
    count: Floats
    read_ages: Floats
    """The readings at entry of those that were read, each of `read_count` units."""
    read_count: Floats

    @classmethod
    def of(cls, days: Floats, ages: Floats, count: Floats) -> "Entrants":
        """`ages` is NaN for a unit that was never read."""
        (folded,), total = fold_alike(days[None], count)
        read = ages > 0
        # These must cancel the lives' own entry terms, so they are condensed just as finely.
        log_ages, read_count = condense(np.log(ages[read]), count[read])[0]
        return cls(folded, total, np.exp(log_ages), read_count)

    def log_likelihood(self, usage: UnknownUsage, free: Floats, log_survival: LogSurvival) -> float:
        reached = np.minimum(
            np.outer(self.days, usage.rates), usage.meter_limit
        )  # No failure shows past the limit.
        any_usage = log_row_sums(log_survival(reached) + usage.log_weights(free))
        return float(self.read_count @ log_survival(self.read_ages) - self.count @ any_usage)


@dataclass(frozen=True, eq=False)
class UnknownUsageLives:
    """Units with no event and no reading, each holding `slots` parts."""

    usage: UnknownUsage
    meter: str
    on_meter: bool
    """Whether parts age on the unknown meter. Otherwise they age in days, and the meter only ends observation."""
    slots: int = 1
    entrants: Entrants | None = None
    """Given where a unit that failed before its records began would be missing from the data."""

    def log_likelihood(self, free: Floats, log_survival: LogSurvival) -> float:
        def log_no_event(start: Floats, end: Floats, rate: Floats) -> Floats:
            usage_rates = rate if self.on_meter else 1.0
            entered = log_survival(start * usage_rates) if start.any() and not self.entrants else 0.0
            reached = np.minimum(end * usage_rates, self.usage.meter_limit if self.entrants else np.inf)
            return self.slots * (log_survival(reached) - entered)

        total = self.usage.log_likelihood(free, log_no_event)
        return total + (
            self.entrants.log_likelihood(self.usage, free, log_survival) if self.entrants else 0.0
        )

    def as_survivors(self, free: Floats, log_survival: LogSurvival) -> Lives:
        """Each unit, shared among the ages that it may have, given that it has had no failure."""
        usage = self.usage
        columns = np.broadcast_arrays(usage.start_days, usage.end_days, usage.origin_days, usage.copies)
        folded, count = fold_alike(np.array(columns, dtype=float), usage.count)
        start, end, origin, copies = folded[:, :, None]
        usage_rates = usage.rates if self.on_meter else np.ones_like(usage.rates)
        entry, end = start * usage_rates, usage.covered_until(usage.rates, origin, start, end) * usage_rates
        lasted = (
            log_survival(np.minimum(end, usage.meter_limit))
            if self.entrants
            else log_survival(end) - log_survival(entry)
        )
        log_no_event = self.slots * copies * lasted
        return _shared_among_ages(entry, end, count, log_no_event + usage.log_weights(free))


@dataclass(frozen=True, eq=False)
class Incomplete:
    """Both kinds, as one term of a likelihood whose parameters are the life's, then those of the usage."""

    unreported: Unreported | None = None
    unknown_usage: tuple[UnknownUsageLives, ...] = ()

    @property
    def start(self) -> Floats:
        return self.unknown_usage[0].usage.start if self.unknown_usage else np.zeros(0)

    @property
    def quantities(self) -> list[Quantity]:
        return (
            self.unknown_usage[0].usage.quantities(self.unknown_usage[0].meter) if self.unknown_usage else []
        )

    @property
    def units(self) -> float:
        late = self.unreported.count.sum() if self.unreported else 0.0
        return float(late + sum(part.usage.count.sum() for part in self.unknown_usage))

    def added_to(
        self, seen: Sequence[Likelihood], distribution: LifeDistribution, centre: float
    ) -> Likelihood:
        """The sum of `seen`, each a function of the plain life's two parameters, and these terms."""
        return self.added_for(seen, lambda theta: plain_survival(distribution, centre, theta), 2)

    def added_for(
        self, seen: Sequence[Likelihood], survival_at: Callable[[Floats], LogSurvival], size: int
    ) -> Likelihood:
        """`added_to` for any life of `size` parameters, whose bounds are those of the first of `seen`."""
        usage_range = np.full(len(self.start), np.inf)
        own_bounds = seen[0].bounds(size)
        lower, upper = np.append(own_bounds[0], -usage_range), np.append(own_bounds[1], usage_range)

        def unknown_usage(theta: Floats) -> float:
            log_survival = survival_at(theta)
            return sum(part.log_likelihood(theta[size:], log_survival) for part in self.unknown_usage)

        parts = [(likelihood, size) for likelihood in seen]
        if (late := self.unreported) is not None:
            unreported = Likelihood(
                lambda theta: late.log_likelihood(survival_at(theta)), None, None, *own_bounds
            )
            parts.append((unreported, size))
        if self.unknown_usage:
            parts.append((Likelihood(unknown_usage, lower=lower, upper=upper), len(lower)))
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
            lambda theta: sum(part.at(theta[:size]) for part, size in parts), None, derivatives, lower, upper
        )

    def as_survivors(self, log_survival: LogSurvival, theta: Floats) -> list[Lives]:
        """Ordinary survivors that give the likelihood the same slope at `theta`: one sample a term, in order."""
        late = [self.unreported.as_survivors(log_survival)] if self.unreported else []
        usage = theta[len(theta) - len(self.start) :]
        return [part.as_survivors(usage, log_survival) for part in self.unknown_usage] + late

    def at_face_value(self) -> list[Lives]:
        """As `as_survivors`, before any life has been fitted."""
        return self.as_survivors(np.zeros_like, self.start)


def plain_survival(distribution: LifeDistribution, centre: float, theta: Floats) -> LogSurvival:
    mu, sigma = location_spread(centre, theta)
    return lambda age: np.maximum(distribution.log_survival(age, mu, sigma), -1e200)


def _shared_among_ages(entry: Floats, end: Floats, count: Floats, log_chances: Floats) -> Lives:
    shares = count[:, None] * softmax(log_chances, axis=1)
    entry = np.broadcast_to(entry, end.shape)
    used = (end > entry) & (shares > 1e-7 * count[:, None])
    return Lives(
        end[used], np.zeros(used.sum(), dtype=bool), shares[used], entry[used] if entry.any() else None
    )
