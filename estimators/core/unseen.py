"""Two things that warranty data hides: claims not yet reported, and the usage of units that never claimed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import NotIdentifiableError

_GRID = np.linspace(-8.0, 8.0, 81)
_LEAST_SIGMA = 1e-3


@dataclass(frozen=True, eq=False)
class ReportingDelay:
    """The days from an event to its report, as a few values with weights that sum to one."""

    days: Floats
    weights: Floats

    def visible_ends(self, start: Floats, end: Floats, slack_days: Floats, per_day: Floats) -> Floats:
        """For each window (rows) and delay (columns), the age up to which such events have been reported.

        Averaged with `weights`, Λ(visible end) − Λ(start) is the reported count that a Poisson process
        expects, and S(visible end) is the chance that a part has no reported failure.
        """
        hidden = np.maximum(self.days - slack_days[:, None], 0.0) * per_day[:, None]
        return np.maximum(end[:, None] - hidden, start[:, None])


@dataclass(frozen=True, eq=False)
class UnknownUsage:
    """Units with no event and no reading, whose daily use of one meter is lognormal across the fleet.

    A unit's rate is seen when it claims, and heavy users claim sooner, so the rates seen are no fair sample.
    The joint likelihood allows for that: a unit that was seen adds its rate's density, and one that was not
    adds its chance of no event, averaged over the rate. Add `log_likelihood` to that of the seen units, and
    append `start` to the model's parameters.
    """

    start_days: Floats
    end_days: Floats
    count: Floats
    seen_rates: Floats
    seen_count: Floats
    meter_limit: float = np.inf
    given: tuple[float, float] | None = None
    """The mean and standard deviation of the log rate, where the user supplies them."""

    @cached_property
    def _seen(self) -> tuple[float, float, float]:
        used = self.seen_rates > 0
        logs, weights = np.log(self.seen_rates[used]), self.seen_count[used]
        if len(logs) < 3:
            raise NotIdentifiableError(
                "Fewer than three units have a known usage rate, so the usage of the rest cannot be estimated. "
                "Add a readings source, or give `usage_rate`."
            )
        mean = float(np.average(logs, weights=weights))
        return float(weights.sum()), mean, float(np.average((logs - mean) ** 2, weights=weights))

    @cached_property
    def _centre(self) -> tuple[float, float]:
        return self.given or (self._seen[1], max(float(np.sqrt(self._seen[2])), _LEAST_SIGMA))

    @cached_property
    def _folded(self) -> tuple[Floats, Floats]:
        spans, index = np.unique(self.start_days + 1j * self.end_days, return_inverse=True)
        return np.column_stack([spans.real, spans.imag]), np.bincount(index, self.count, len(spans)).astype(
            float
        )

    @property
    def start(self) -> Floats:
        """Starting values of the free parameters: none where the distribution is given."""
        return np.zeros(0 if self.given else 2)

    def distribution(self, free: Floats) -> tuple[float, float]:
        """The mean and standard deviation of the log rate."""
        mean, sigma = self._centre
        return (mean, sigma) if self.given else (mean + sigma * free[0], sigma * float(np.exp(free[1])))

    def log_likelihood(self, free: Floats, log_no_event: Callable[[Floats, Floats, Floats], Floats]) -> float:
        """`log_no_event(start_days, end_days, rate)` takes arrays that broadcast to (windows, rates)."""
        mean, sigma = self.distribution(free)
        # The grid stays put while the weights move, so the kink at the meter's limit leaves this smooth.
        logs = self._centre[0] + self._centre[1] * _GRID
        log_weights = -0.5 * ((logs - mean) / sigma) ** 2
        log_weights -= logsumexp(log_weights)
        rate = np.exp(logs)[None, :]
        spans, count = self._folded
        start = spans[:, :1]
        end = np.maximum(np.minimum(spans[:, 1:], self.meter_limit / rate), start)
        total = float(count @ logsumexp(log_no_event(start, end, rate) + log_weights, axis=1))
        if not self.given:
            seen, seen_mean, _ = self._seen
            spread = self._centre[1] ** 2 + (seen_mean - mean) ** 2
            total -= seen * (np.log(sigma) + 0.5 * spread / sigma**2)
        return total
