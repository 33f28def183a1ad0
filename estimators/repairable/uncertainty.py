"""Intervals for any smooth function of a fit's coefficients, and the table of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.bootstrap import bias_corrected_interval, percentile_interval
from prefect_reliability.estimators.core.intervals import (
    Quantity,
    describe,
    normal_quantile,
    profile_interval,
    student_quantile,
)
from prefect_reliability.estimators.core.optimise import Optimum, uphill_inverse
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.repairable.model import Model
from prefect_reliability.estimators.repairable.system import System

Function = Callable[[Floats], Floats]
"""From a batch of `coef` to (batch, quantities), each on a scale where it is unbounded."""

_STEP = 1e-5
_BATCH = 10_000
_FEW_UNITS, _MANY_UNITS = 100, 500


class Band(NamedTuple):
    estimate: Floats
    std_error: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`widened` allows for η being estimated from few units, as Student's t does for a variance."""

    model: Model
    optimum: Optimum
    level: float
    widened: bool
    replicates: Floats | None = None

    @property
    def coef(self) -> Floats:
        return self.optimum.theta[self.model.slots]

    @property
    def variance(self) -> float:
        return float(np.expm1(self.optimum.theta[self.model.frailty_slot]))

    @property
    def method(self) -> str:
        return "wald" if self.replicates is None else "bootstrap"

    def band(self, function: Function, *, resampled: bool = True, reflected: Floats | None = None) -> Band:
        """By the bootstrap where there is one and it is wanted, and else by the delta method.

        `reflected` is a batch of `coef` whose plain percentiles replace the replicates' bias-corrected ones.
        """
        estimate, slopes = function(self.coef[None])[0], self._slopes(function)
        error = self._error(slopes, self.optimum.covariance)
        down = up = normal_quantile(self.level) * error
        if reflected is not None:
            values = np.concatenate([function(batch) for batch in _batches(reflected)])
            down, up = np.abs(percentile_interval(values, self.level) - estimate)
        elif resampled and self.replicates is not None:
            values = self._evaluate(function, self.replicates)
            down, up = np.abs(bias_corrected_interval(values, estimate, self.level) - estimate)
        widening = self.widening(slopes)
        return Band(estimate, error, estimate - widening * down, estimate + widening * up)

    def widening(self, slopes: Floats) -> Floats:
        """A t quantile over the normal one, on Satterthwaite's degrees for the variance that frailty adds."""
        if not self.widened or self.variance == 0 or self.model.fleet.clusters > _MANY_UNITS:
            return np.ones(len(slopes))
        full, plain = (
            self._error(slopes, matrix) for matrix in (self.optimum.covariance, self._without_frailty)
        )
        units, terms = self.model.fleet.clusters, len(self.model.encoding.terms) + 1
        # The variance of the fleet's mean count rests wholly on the scatter between units; others, in part.
        extra = self.variance * self.model.fleet.total / units
        share = np.clip((1 - (plain / np.maximum(full, 1e-300)) ** 2) * (1 + extra) / extra, 0.0, 1.0) * (
            full > 0
        )
        degrees = max(units - terms, 1)
        quantile = student_quantile(
            self.level, degrees / np.maximum(share, 1e-3) ** 2, 1 + share * terms / degrees
        )
        return quantile / normal_quantile(self.level)

    def log_rates(self, coef: Floats) -> Floats:
        return coef[..., 1] - np.log(coef[..., 0]) - coef[..., 0] * np.log(self.model.reference)

    def parameters(self, profiled: list[bool], system: System | None) -> list[Parameter]:
        """Each mode's rows. `profiled` says which modes take likelihood-ratio intervals."""
        model, terms = self.model, self.model.encoding.terms
        spreads = np.array([term.spread for term in terms])

        def reported(coef: Floats) -> Floats:
            values = np.concatenate(
                [self.log_rates(coef)[..., None], coef[..., :1], coef[..., 2:] / spreads], axis=-1
            )
            return values.reshape(len(coef), -1)

        names = ["rate", "shape", *(f"coef:{term.name}" for term in terms)]
        band, rows = self.band(reported), []
        widening = self.widening(self._slopes(reported)) if any(profiled) else np.ones(0)
        for index, (estimate, error, low, high) in enumerate(zip(*band, strict=True)):
            k, j = divmod(index, len(names))
            mode, slot, method = model.modes.names[k], int(model.slots[k, 1 - j if j < 2 else j]), self.method
            if self.optimum.on_bound[slot]:
                rows.append(Parameter(mode, names[j], estimate, None, None, None, self.level, "assumed"))
                continue
            if profiled[k]:
                z, method = widening[index] * normal_quantile(self.level), "likelihood_ratio"
                low, high = self._profile(k, j, slot, z) / (spreads[j - 2] if j > 1 else 1.0)
            if j == 0:
                with np.errstate(over="ignore"):
                    estimate, low, high = np.exp([estimate, low, high])
                error *= estimate
            if system is not None:
                low, high, method = system.interval(mode, names[j])
            low = max(low, 0.0) if j == 1 else -np.inf if j > 1 and model.empty[k, j - 2] else low
            rows.append(Parameter(mode, names[j], estimate, error, low, high, self.level, method))
        centres = [(f"centre:{term.column}", term.centre) for term in terms if term.level is None]
        return rows + [
            Parameter(None, name, value, None, None, None, self.level, "assumed") for name, value in centres
        ]

    def frailty_parameter(self, interval: str) -> Parameter:
        quantity = Quantity("frailty_variance", self.model.frailty_slot, np.expm1)
        z, units = normal_quantile(self.level), self.model.fleet.clusters
        if self.widened and units <= _FEW_UNITS:
            # Bartlett's correction for a variance about an estimated mean.
            z *= np.sqrt(1 + 11 / (6 * units))
        row = describe(self.optimum, quantity, interval, self.level, z)
        open_ended = row.upper is not None and row.upper > 0.999 * np.expm1(
            self.model.bounds[1][self.model.frailty_slot]
        )
        return row._replace(upper=np.inf) if open_ended else row

    def usage_parameters(self) -> list[Parameter]:
        """The fleet's daily use of the meter on which some units were never read, where that was estimated."""
        unknown_usage = self.model.fleet.unknown_usage
        quantities = unknown_usage.usage.quantities(unknown_usage.meter) if unknown_usage else []
        return [describe(self.optimum, quantity, "wald", self.level) for quantity in quantities]

    def _profile(self, mode: int, term: int, slot: int, z: float) -> Floats:
        slots = self.model.slots[mode, :2]

        def log_rate(theta: Floats) -> float:
            return float(self.log_rates(theta[slots]))

        return np.array(profile_interval(self.optimum, slot if term else log_rate, self.level, z))

    @cached_property
    def _without_frailty(self) -> Floats:
        """The covariance that the same coefficients would have if all units were alike."""
        theta, held = self.optimum.theta.copy(), self.optimum.on_bound.copy()
        theta[self.model.frailty_slot], held[self.model.frailty_slot] = 0.0, True
        return uphill_inverse(self.optimum.likelihood.expand(theta)[2], held)

    def _slopes(self, function: Function) -> Floats:
        """(quantities, coefficients), by central differences."""
        shifts = _STEP * np.eye(self.model.frailty_slot, self.model.size)
        values = self._evaluate(function, self.optimum.theta + np.vstack([shifts, -shifts]))
        return np.asarray((values[: len(shifts)] - values[len(shifts) :]).T / (2 * _STEP))

    def _evaluate(self, function: Function, thetas: Floats) -> Floats:
        return np.concatenate([function(batch[:, self.model.slots]) for batch in _batches(thetas)])

    def _error(self, slopes: Floats, covariance: Floats) -> Floats:
        size = slopes.shape[1]
        return np.sqrt(np.maximum(((slopes @ covariance[:size, :size]) * slopes).sum(axis=1), 0.0))


def _batches(rows: Floats) -> list[Floats]:
    return np.array_split(rows, max(1, min(len(rows), rows.size // _BATCH)))
