"""Two things that warranty data hides: claims not yet reported, and the usage of units that never claimed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit, log_softmax, softmax

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.core.folding import fold_alike, mean_and_spread
from prefect_reliability.estimators.core.intervals import Quantity

_GRID = np.linspace(-9.0, 9.0, 91)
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
    append `start` to the model's parameters. The distribution is that of units as they enter observation.
    """

    start_days: Floats
    end_days: Floats
    count: Floats
    seen_rates: Floats
    seen_count: Floats
    meter_limit: float = np.inf
    given: tuple[float, float] | None = None
    """The mean and standard deviation of the log rate, where the user supplies them."""
    origin_days: Floats | float = 0.0
    """The unit's own days in service at age zero of each window: the meter's limit counts those too."""
    copies: Floats | float = 1.0
    """How many windows of the same unit cover these very days. They share one rate."""
    apart: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The share of the fleet that was seen through claims that this model does not count, with the mean and
    variance of their log rates. They are heavy users, and nothing here allows for that, so they stay out of
    `seen_rates`, and `distribution` describes the other units."""

    @cached_property
    def _seen(self) -> tuple[float, float, float]:
        """The units of known usage, and the mean and standard deviation of their log rates."""
        used = self.seen_rates > 0
        logs, weights = np.log(self.seen_rates[used]), self.seen_count[used]
        if len(logs) < 3:
            raise NotIdentifiableError(
                "Fewer than three units have a known usage rate, so the usage of the rest cannot be estimated. "
                "Add a readings source, or give `usage_rate`."
            )
        mean, sigma = mean_and_spread(logs, weights)
        return float(weights.sum()), mean, max(sigma, _LEAST_SIGMA)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        if self.given is None:
            return self._seen[1:]
        (mean, sigma), (share, their_mean, their_variance) = self.given, self.apart
        # What is left of the given distribution without the units set apart, should the two roughly agree.
        shift = float(np.clip(share * (mean - their_mean) / (1 - share), -2 * sigma, 2 * sigma))
        variance = (sigma**2 - share * (their_variance + (their_mean - mean) ** 2)) / (1 - share) - shift**2
        return mean + shift, float(np.sqrt(np.clip(variance, sigma**2 / 4, 2 * sigma**2)))

    @cached_property
    def _folded(self) -> tuple[Floats, Floats]:
        columns = np.broadcast_arrays(self.start_days, self.end_days, self.origin_days, self.copies)
        return fold_alike(np.array(columns, dtype=float), self.count / self.copies)

    @cached_property
    def rates(self) -> Floats:
        """The rates averaged over.

        They stay put while their weights move, so the kink at the meter's limit leaves the likelihood smooth.
        Those who fail use more than the fleet does, so the grid leans from the one towards the other.
        """
        mean, sigma = self._centre
        return np.exp(mean + sigma * (_GRID + (2.0 if self.given else -3.0)))

    @property
    def start(self) -> Floats:
        """Starting values of the free parameters: none where the distribution is given."""
        return np.zeros(0 if self.given else 2)

    def distribution(self, free: Floats) -> tuple[float, float]:
        """The mean and standard deviation of the log rate."""
        mean, sigma = self._centre
        return (mean, sigma) if self.given else (mean + sigma * free[0], sigma * float(np.exp(free[1])))

    def fleet(self, free: Floats) -> tuple[float, float]:
        """`distribution` for the whole fleet, with the units set apart."""
        (mean, sigma), (share, their_mean, their_variance) = self.distribution(free), self.apart
        variance = (1 - share) * (sigma**2 + share * (their_mean - mean) ** 2) + share * their_variance
        return self.given or (mean + share * (their_mean - mean), float(np.sqrt(variance)))

    def quantities(self, meter: str) -> list[Quantity]:
        """What is published of an estimated distribution, whose free parameters come last in theta."""
        if self.given:
            return []
        return [
            Quantity(f"usage_median:{meter}", lambda theta: self.fleet(theta[-2:])[0], np.exp),
            Quantity(f"usage_sigma:{meter}", lambda theta: np.log(self.fleet(theta[-2:])[1]), np.exp),
        ]

    def log_weights(self, free: Floats) -> Floats:
        """The log of the share of units at each of `rates`."""
        if self.given and self.apart[0]:
            return self._log_weights_of_the_rest
        mean, sigma = self.distribution(free)
        return log_softmax(-0.5 * ((np.log(self.rates) - mean) / sigma) ** 2)

    @cached_property
    def _log_weights_of_the_rest(self) -> Floats:
        """The given distribution without the units set apart, which leaves it skewed.

        The log odds of being set apart are quadratic in the log rate, and match those units' share and moments.
        """
        assert self.given is not None
        (mean, sigma), (share, their_mean, their_variance) = self.given, self.apart
        z, centre = (np.log(self.rates) - mean) / sigma, (their_mean - mean) / sigma
        powers, fleet = z ** np.arange(3)[:, None], softmax(-(z**2) / 2)
        seen = share * np.array([1, centre, centre**2 + their_variance / sigma**2])
        # The small penalty keeps the odds finite where the readings contradict the given distribution.
        odds = minimize(
            lambda at: fleet @ np.logaddexp(0, at @ powers) - at @ seen + 1e-4 * at[1:] @ at[1:],
            np.zeros(3),
            method="BFGS",
        ).x
        return log_softmax(log_expit(-odds @ powers) - z**2 / 2)

    def log_weight_slopes(self, free: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `log_weights`: (free, rates) and (free, free, rates)."""
        if self.given:
            return np.zeros((0, len(_GRID))), np.zeros((0, 0, len(_GRID)))
        mean, sigma = self.distribution(free)
        z, ratio = (np.log(self.rates) - mean) / sigma, self._centre[1] / sigma
        first = np.array([ratio * z, z**2])
        second = -np.array([[np.full_like(z, ratio**2), 2 * ratio * z], [2 * ratio * z, 2 * z**2]])
        weights = np.exp(self.log_weights(free))
        first -= (first @ weights)[:, None]
        return first, second - (second @ weights + (first * weights) @ first.T)[..., None]

    def seen_derivatives(self, free: Floats) -> tuple[float, Floats, Floats]:
        """The log density of the rates seen, up to a constant, with its gradient and Hessian."""
        if self.given:
            return 0.0, np.zeros(0), np.zeros((0, 0))
        seen, shift, precision = self._seen[0], free[0], np.exp(-2 * free[1])
        spread = (1 + shift**2) * precision
        gradient = np.array([-shift * precision, spread - 1])
        hessian = np.array([[-precision, 2 * shift * precision], [2 * shift * precision, -2 * spread]])
        return -seen * float(np.log(self._centre[1]) + free[1] + spread / 2), seen * gradient, seen * hessian

    def covered_until(self, rate: Floats, origin: Floats, start: Floats, end: Floats) -> Floats:
        """The day of each window on which observation ends, for a unit that nears the meter's limit at `rate`."""
        return np.maximum(np.minimum(end, self.meter_limit / rate - origin), start)

    def log_likelihood(self, free: Floats, log_no_event: Callable[[Floats, Floats, Floats], Floats]) -> float:
        """`log_no_event(start_days, end_days, rate)` takes arrays that broadcast to (windows, rates)."""
        columns, count = self._folded
        start, end, origin, copies = columns[:, :, None]
        rate = self.rates[None, :]
        end = self.covered_until(rate, origin, start, end)
        logs = copies * log_no_event(start, end, rate) + self.log_weights(free)
        return float(count @ log_row_sums(logs)) + self.seen_derivatives(free)[0]


def log_row_sums(logs: Floats) -> Floats:
    """log Σ exp over each row. scipy's `logsumexp` takes five times as long, and this is a fit's inner loop."""
    largest = np.maximum(logs.max(axis=1), -1e300)
    return largest + np.log(np.exp(np.maximum(logs - largest[:, None], -700.0)).sum(axis=1))


NO_DELAY = ReportingDelay(np.zeros(1), np.ones(1))
