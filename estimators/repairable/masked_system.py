"""One system's posterior and prediction limits where some causes are masked.

Given every cause the posterior is conjugate, as in `system`. So a Gibbs sampler draws the masked causes and the
parameters in turn, in many short chains at once.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.result import Parameter
from prefect_reliability.estimators.repairable.model import Model
from prefect_reliability.estimators.repairable.system import FLAT, Prior, Triple, check_number

_BURN_IN, _KEPT = 60, 40
_MOST_CHAINS, _LEAST_CHAINS = 500, 50
_WORK_A_SWEEP = 50_000


class _PosteriorDraws(NamedTuple):
    """(draws, modes)"""

    shape: Floats
    events: Floats
    """The failures expected by the end of the test."""


@dataclass(frozen=True, eq=False)
class MaskedSystem:
    model: Model
    shape: Floats
    """The estimates, from which the chains start."""
    level: float
    seed: int
    _samples: dict[Prior, _PosteriorDraws] = field(default_factory=dict)

    def prediction(self, number: int, mode: str | None, seed: int, prior: Prior | None = None) -> Triple:
        """The median age at the `number`-th failure to come, and its limits."""
        check_number(number)
        shape, count = self._objective if prior is None else self._sample(prior.checked())
        if mode is not None:
            shape, count = (values[:, [self.model.modes.names.index(mode)]] for values in (shape, count))
        arrivals = np.random.default_rng(seed).standard_exponential((*shape.shape, number)).cumsum(axis=-1)
        log_ages = (np.log1p(arrivals / count[..., None]) / shape[..., None]).reshape(len(shape), -1)
        middle, low, high = self._end * np.exp(self._quantiles(np.sort(log_ages, axis=1)[:, number - 1]))
        return float(middle), float(low), float(high)

    def posterior(self, prior: Prior) -> list[Parameter]:
        """The rows of `System.posterior`."""
        (shape, count), names = self._sample(prior.checked()), self.model.modes.names
        shares = []
        if self.model.common_shape:
            total = count.sum(axis=1, keepdims=True)
            shares = [(name, "share", share) for name, share in zip(names, (count / total).T, strict=True)]
            shape, count, names = shape[:, :1], total, (None,)
        rows = [
            (name, parameter, values)
            for name, power, events in zip(names, shape.T, count.T, strict=True)
            for parameter, values in (
                ("rate", events * self._end**-power),
                ("shape", power),
                ("expected_events", events),
                ("mtbf", self._end / (events * power)),
            )
        ]
        found = [(mode, name, self._quantiles(values)) for mode, name, values in rows + shares]
        return [
            Parameter(mode, name, mid, None, low, high, self.level, "posterior")
            for mode, name, (mid, low, high) in found
        ]

    @property
    def _end(self) -> float:
        return float(self.model.fleet.windows.end[0])

    def _quantiles(self, values: Floats) -> Floats:
        return np.asarray(np.quantile(values, [0.5, (1 - self.level) / 2, (1 + self.level) / 2]))

    @cached_property
    def _objective(self) -> _PosteriorDraws:
        """Under the priors that give `system`'s limits where nothing is masked."""
        if not self.model.fleet.closes_window.any():
            return self._sample(FLAT._replace(events=(0.5, 0.0)))
        shapes = 1 if self.model.common_shape else len(self.shape)
        return self._sample(FLAT._replace(shape=(-1 / shapes, 0.0)))

    def _sample(self, prior: Prior) -> _PosteriorDraws:
        if prior not in self._samples:
            self._samples[prior] = self._run_chains(prior)
        return self._samples[prior]

    def _run_chains(self, prior: Prior) -> _PosteriorDraws:
        model, events, modes = self.model, self.model.fleet.events, self.model.modes
        rng, size = np.random.default_rng(self.seed), len(self.shape)
        depth, hidden = np.log(self._end / events.age), modes.of_event < 0
        known_depth = sum_by(modes.of_event + 1, depth * events.quantity, size + 1)[1:]
        masked = np.repeat(np.flatnonzero(hidden), events.quantity[hidden].astype(np.int64))
        depth, barred = depth[masked], np.where(modes.allowed[modes.labels.of_event[masked]].T, 0.0, -np.inf)
        chains = int(np.clip(_WORK_A_SWEEP // barred.size, _LEAST_CHAINS, _MOST_CHAINS))
        shape, count = np.tile(self.shape, (chains, 1)), np.tile(modes.known_events, (chains, 1))
        kept = []
        for _ in range(_BURN_IN + _KEPT):
            logs = np.log(count * shape).T[..., None] - shape.T[..., None] * depth + barred[:, None]
            ladder = np.cumsum(np.exp(logs - logs.max(axis=0)), axis=0)
            causes = (ladder < ladder[-1] * rng.random(ladder.shape[1:])).sum(axis=0) == np.arange(size)[
                :, None, None
            ]
            failures, depths = modes.known_events + causes.sum(axis=2).T, known_depth + (causes @ depth).T
            if model.common_shape:
                shares = rng.gamma(failures + prior.share)
                shares /= shares.sum(axis=1, keepdims=True)
                failures, depths = failures.sum(axis=1, keepdims=True), depths.sum(axis=1, keepdims=True)
            shape = rng.gamma(failures + prior.shape[0]) / (depths + prior.shape[1]) * np.ones(size)
            count = rng.gamma(failures + prior.events[0]) / (1 + prior.events[1])
            count = count * shares if model.common_shape else count
            kept.append((shape, count))
        shapes, counts = zip(*kept[_BURN_IN:], strict=True)
        return _PosteriorDraws(np.concatenate(shapes), np.concatenate(counts))
