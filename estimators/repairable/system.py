"""Exact inference for one system watched from new, ended by time or by a failure.

With S the sum of log(end/age) over n events, shape·S is gamma with n degrees, or n − 1 where a failure ended
the test. In that case rate·end^shape is gamma with n degrees, independently, and every interval here is exact.
Where the clock ended the test the count is discrete, and n + ½ degrees (Jeffreys's prior) stand in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, betaincinv, digamma, gammainc, gammaincinv, ndtr, polygamma

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.errors import InvalidDataError
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.repairable.model import Model

_SCORES = np.linspace(-6.0, 6.0, 401)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_DRAWS = 40_000

Triple = tuple[float, float, float]


class Prior(NamedTuple):
    """Gamma priors, as (degrees, inverse scale), on the shape and on the failures expected by the end of the test.

    Under a common shape, the modes' shares have a Dirichlet prior with `share` for each.
    """

    shape: tuple[float, float] = (0.0, 0.0)
    events: tuple[float, float] = (0.0, 0.0)
    share: float = 0.5

    def checked(self) -> "Prior":
        if min(*self.shape, *self.events, self.share) < 0:
            raise InvalidDataError("A prior's parameters cannot be negative.")
        return Prior((self.shape[0], self.shape[1]), (self.events[0], self.events[1]), self.share)


FLAT = Prior()


def check_number(number: int) -> None:
    if not (isinstance(number, int | np.integer) and number >= 1):
        raise InvalidDataError(f"`number` must be a whole number of 1 or more, not {number!r}.")


@lru_cache(maxsize=256)
def _gamma_nodes(degrees: float) -> Floats:
    return np.asarray(gammaincinv(degrees, ndtr(_SCORES)))


@dataclass(frozen=True)
class Process:
    """What is known of one power law: shape·`depth` and rate·`end`^shape·`count_scale` are independent gammas."""

    end: float
    events: float
    shape: float
    depth: float
    shape_degrees: float
    count_degrees: float
    exact: bool
    count_scale: float = 1.0

    def under(self, prior: Prior) -> "Process":
        return replace(
            self,
            shape_degrees=self.events + prior.shape[0],
            depth=self.depth + prior.shape[1],
            count_degrees=self.events + prior.events[0],
            count_scale=1 + prior.events[1],
        )

    def shapes(self, tails: Floats) -> Floats:
        return np.asarray(gammaincinv(self.shape_degrees, tails) / self.depth)

    def rates(self, tails: Floats) -> Floats:
        return self._scaled_counts(-self._shape_nodes * np.log(self.end), tails)

    def intensities(self, tails: Floats) -> Floats:
        """At the end of the test."""
        return self._scaled_counts(np.log(self._shape_nodes / self.end), tails)

    def failure_ages(self, number: int, tails: Floats) -> Floats:
        """Quantiles of the age at the `number`-th failure to come."""

        def below(log_log_ratio: float) -> Floats:
            more = np.expm1(np.minimum(self._shape_nodes * np.exp(log_log_ratio), 600.0))
            return np.asarray(betainc(number, self.count_degrees, more / (more + self.count_scale)))

        centre = np.log(np.log1p(number / self.count_degrees) / self.shape)
        with np.errstate(over="ignore"):
            return self.end * np.exp(np.exp(_quantiles(below, tails, centre, 1.0)))

    def draw_failure_ages(self, number: int, rng: np.random.Generator) -> Floats:
        """(draws, number): the log of the next failures' ages over `end`."""
        shape, count = (
            rng.gamma(self.shape_degrees, 1 / self.depth, _DRAWS),
            rng.gamma(self.count_degrees, 1 / self.count_scale, _DRAWS),
        )
        arrivals = rng.standard_exponential((_DRAWS, number)).cumsum(axis=1)
        return np.asarray(np.log1p(arrivals / count[:, None]) / shape[:, None])

    @property
    def _shape_nodes(self) -> Floats:
        return _gamma_nodes(self.shape_degrees) / self.depth

    def _scaled_counts(self, log_factors: Floats, tails: Floats) -> Floats:
        """Quantiles of the expected count times a factor that depends on the shape."""

        def below(log_value: float) -> Floats:
            return np.asarray(
                gammainc(
                    self.count_degrees, self.count_scale * np.exp(np.minimum(log_value - log_factors, 600))
                )
            )

        mean = log_factors @ _WEIGHTS
        spread = np.sqrt((log_factors - mean) ** 2 @ _WEIGHTS + polygamma(1, self.count_degrees))
        return np.exp(_quantiles(below, tails, mean + digamma(self.count_degrees), spread))


def _quantiles(below: Callable[[float], Floats], tails: Floats, centre: float, spread: float) -> Floats:
    """Invert a distribution function, given at each of the shape's nodes."""
    ends = (centre - 40 * spread, centre + 40 * spread)
    return np.array(
        [brentq(lambda x, p=p: below(x) @ _WEIGHTS - p, *ends, xtol=1e-9 * spread) for p in tails]
    )


@dataclass(frozen=True)
class System:
    """One process for each mode. `whole` is their sum, where that too is a power law."""

    modes: dict[str | None, Process]
    whole: Process | None
    level: float

    @cached_property
    def tails(self) -> Floats:
        return np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2])

    def interval(self, mode: str | None, parameter: str) -> tuple[float, float, str]:
        process = self.modes[mode]
        low, high = (process.shapes if parameter == "shape" else process.rates)(self.tails[1:])
        return low, high, "exact" if parameter == "shape" or process.exact else "jeffreys"

    def prediction(self, number: int, mode: str | None, seed: int, prior: Prior | None = None) -> Triple:
        """The median age at the `number`-th failure to come, and its limits. A `prior` makes them Bayesian."""
        check_number(number)
        if prior is not None:
            modes = {name: process.under(prior.checked()) for name, process in self.modes.items()}
            if self.whole is not None and len(modes) > 1:
                # The modes share the one shape, and divide the prior on the count between them.
                whole, part = self.whole.under(prior), prior.events[0] / len(modes)
                modes = {name: replace(whole, count_degrees=one.events + part) for name, one in modes.items()}
            return System(modes, self.whole and self.whole.under(prior), self.level).prediction(
                number, mode, seed
            )
        if (process := self.whole if mode is None else self.modes[mode]) is not None:
            middle, low, high = process.failure_ages(number, self.tails)
        else:
            rng, soonest = np.random.default_rng(seed), np.full((_DRAWS, number), np.inf)
            for process in self.modes.values():
                soonest = np.sort(np.hstack([soonest, process.draw_failure_ages(number, rng)]), axis=1)[
                    :, :number
                ]
                end = process.end
            middle, low, high = end * np.exp(np.quantile(soonest[:, -1], self.tails))
        return float(middle), float(low), float(high)

    def posterior(self, prior: Prior) -> list[Parameter]:
        """Medians and central intervals."""
        share_prior = prior.checked().share
        shared = self.whole is not None and len(self.modes) > 1
        total, rows = sum(process.events for process in self.modes.values()), []
        for mode, process in ({None: self.whole} if shared and self.whole else self.modes).items():
            updated = process.under(prior)
            counts = gammaincinv(updated.count_degrees, self.tails) / updated.count_scale
            rows += [(mode, "rate", updated.rates(self.tails)), (mode, "shape", updated.shapes(self.tails))]
            rows += [
                (mode, "expected_events", counts),
                (mode, "mtbf", 1 / updated.intensities(self.tails)[[0, 2, 1]]),
            ]
        for mode, process in self.modes.items() if shared else ():
            others = total - process.events + share_prior * (len(self.modes) - 1)
            rows.append((mode, "share", betaincinv(process.events + share_prior, others, self.tails)))
        return [
            Parameter(mode, name, mid, None, low, high, self.level, "posterior")
            for mode, name, (mid, low, high) in rows
        ]


def why_not_exact(model: Model, *, masked: bool = False) -> str | None:
    """The reason that the exact distributions do not hold, if there is one. `masked` allows masked causes."""
    fleet = model.fleet
    reasons = {
        "there is more than one unit or window": fleet.size != 1 or len(fleet.windows.end) != 1,
        "the system was not watched from new": fleet.windows.start.any(),
        "some causes are masked": model.sample.masked is not None and not masked,
        "a mode has too few events": model.fixed is not None,
        "an exposure scales the rate": model.encoding.exposure is not None,
        "some failures may not be reported yet": not np.array_equal(
            model.cohorts.pieces.end, fleet.windows.end
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def exact_system(model: Model, level: float) -> System:
    """The processes of a model for which `why_not_exact` finds no reason."""
    fleet, mode, count = model.fleet, model.modes.of_event, len(model.modes.names)
    end, events = float(fleet.windows.end[0]), model.modes.known_events
    depth = sum_by(mode, np.log(end / fleet.events.age) * fleet.events.quantity, count)
    at_end = fleet.events.age == end
    closed = np.arange(count) == (mode[at_end].min() if at_end.any() else -1)

    def process(events: float, depth: float, closed: bool) -> Process:
        return Process(
            end, events, events / depth, depth, events - closed, events + 0.5 * (not closed), closed
        )

    whole = process(float(events.sum()), float(depth.sum()), bool(closed.any()))
    if count == 1:
        return System({model.modes.names[0]: whole}, whole, level)
    if model.common_shape:
        each = [replace(whole, events=n, count_degrees=n + 0.5, exact=False) for n in events]
    else:
        each = [
            replace(process(n, s, bool(c)), exact=False)
            for n, s, c in zip(events, depth, closed, strict=True)
        ]
    return System(
        dict(zip(model.modes.names, each, strict=True)), whole if model.common_shape else None, level
    )
