"""What may happen: counts and costs simulated about each draw's expectation, and the intervals from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.models.costs import Cost

SAMPLES = 2400


@dataclass(frozen=True, eq=False)
class Prediction:
    """Some amounts: what is expected at the estimate, and simulated outcomes along a last axis."""

    expected: Floats
    samples: Floats

    def __add__(self, other: "Prediction") -> "Prediction":
        return Prediction(self.expected + other.expected, self.samples + other.samples)

    def __getitem__(self, index: int) -> "Prediction":
        return Prediction(self.expected[index].copy(), self.samples[index].copy())

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """The central share `level` of the outcomes, widened where need be to hold what is expected."""
        ordered = np.sort(self.samples, axis=-1)
        tail = int((1 - level) / 2 * ordered.shape[-1])
        return np.minimum(ordered[..., tail], self.expected), np.maximum(
            ordered[..., -1 - tail], self.expected
        )

    def enough(self, level: float) -> tuple[Floats, Floats]:
        """The least amount that is not exceeded with chance `level`, and that amount's own chance."""
        amount = np.quantile(self.samples, level, axis=-1, method="inverted_cdf")
        return amount, (self.samples <= amount[..., None]).mean(axis=-1)


def predict(
    mean: Floats,
    excess: Floats,
    costs: Sequence[Cost] | None,
    rng: np.random.Generator,
    samples: int = SAMPLES,
    factors: Floats | None = None,
) -> tuple[Prediction, Prediction | None]:
    """Counts and their cost, from the `mean` and `excess` of `ExpectedEvents`, with one cost for each mode.

    Each amount has its own right distribution, but amounts are not simulated jointly: add only those of
    different groups. With one mode, only the total is kept. `factors` (spans, samples) scales the rates.
    """
    kept = slice(-1, None) if mean.shape[1] == 2 else slice(None)
    # Groups whose draws came from one seed would otherwise err together.
    draw = rng.permutation(np.arange(samples) % len(mean))
    means, excesses = (np.moveaxis(values[:, kept], 0, -1)[..., draw] for values in (mean, excess))
    counts = draw_counts(means, excesses, rng, factors)
    events = Prediction(mean[0, kept], counts)
    if costs is None:
        return events, None
    moments = {cost: cost.moment_draws(len(mean), rng) for cost in dict.fromkeys(costs)}
    first, second = (
        _with_blend(np.stack([moments[cost][order] for cost in costs], axis=1), mean)[:, kept]
        for order in (0, 1)
    )
    each, variance = (np.moveaxis(v, 0, -1)[..., draw] for v in (first, np.maximum(second - first**2, 0.0)))
    return events, Prediction(mean[0, kept] * first[0], _draw_sums(counts, each, variance, rng))


def draw_counts(
    mean: Floats, excess: Floats, rng: np.random.Generator, factors: Floats | None = None
) -> Floats:
    """Counts with variance `mean + excess`: negative binomial above the Poisson's, and binomial below it."""
    if factors is not None:
        mean, excess = mean * factors, excess * factors**2
    counts = np.empty(mean.shape)
    narrow = excess < -1e-3 * mean
    wide, rate = excess > 1e-3 * mean, mean.copy()
    scale = excess[wide] / mean[wide]
    rate[wide] = np.minimum(rng.standard_gamma(mean[wide] / scale) * scale, 1e15)
    counts[~narrow] = rng.poisson(rate[~narrow])
    trials = np.ceil(np.maximum(mean[narrow] ** 2 / -excess[narrow], mean[narrow]) * (1 - 1e-9))
    trials = np.maximum(trials, 1)
    counts[narrow] = rng.binomial(trials.astype(np.int64), np.minimum(mean[narrow] / trials, 1.0))
    return counts


def _with_blend(by_mode: Floats, mean: Floats) -> Floats:
    """A value for each draw and mode, spread over the spans, with its average over each span's events last."""
    values = np.broadcast_to(by_mode[:, :, None], mean[:, :-1].shape)
    blend = np.average(values, axis=1, weights=mean[:, :-1] + 1e-200, keepdims=True)
    return np.concatenate([values, blend], axis=1)


def _draw_sums(counts: Floats, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
    """Sums of `counts` costs: gamma with the right mean and variance, or normal where credits outweigh."""
    sums = counts * mean
    varied = (variance > 1e-12 * mean**2) & (counts > 0)
    skewed, credited = varied & (mean > 0), varied & (mean <= 0)
    scale = variance[skewed] / mean[skewed]
    sums[skewed] = rng.standard_gamma(sums[skewed] / scale) * scale
    sums[credited] += rng.normal(0.0, np.sqrt(counts[credited] * variance[credited]))
    return sums
