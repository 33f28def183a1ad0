"""How the cost of like work has moved from month to month, and where it may go.

The log of the index is a trend whose slope changes slowly, plus a level that wanders or swings, plus monthly noise. Their
sizes, which may all be zero, are averaged over by marginal likelihood, so no test switches a trend on or off.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Floats, Ints

MONTHS = 120
"""The index looks so many months back, and as many ahead."""

_SLOPES = {0.0: 0.5, 0.05: 0.35, 0.15: 0.15}
"""The spread of the yearly slope, and the prior of each value."""
_SLOPE_YEARS = 25.0
_LEVELS = {
    (0.0, np.inf): 0.5,
    **{(step, np.inf): 0.08 for step in (0.04, 0.12, 0.3)},
    **{(step, 1.0): 0.08 for step in (0.08, 0.25, 0.6)},
}
"""The level's yearly step, the years that it takes to revert, and the prior."""
_NOISES = {0.0: 0.5, 0.1: 0.3, 0.3: 0.2}
_BAYES_FACTORS = (1.0, 10.0)
"""For moving prices against steady ones: where the index starts to be used, and where it is used in full."""
_LEAST_SPREAD = 1 / 3
"""The share of the paths' spread that is kept where the record favours steady prices."""
_RECENT_MONTHS = 24
_CAPPED_SHARE = 0.01
_PASSES = 3
_BLOCK = 200_000


@dataclass(frozen=True, eq=False)
class PriceIndex:
    """Logs of the price, against today's. Months ahead run from the present one, which is month 0."""

    past: Floats
    """For each month back."""
    weights: Floats
    """Of the hypotheses about the sizes."""
    means: Floats
    """(hypotheses, months ahead), and the truth's covariance about them. Both allow for the error of `past`."""
    covariances: Floats
    noises: Floats
    belief: float
    """The share of the estimated movement that is used: 0 until the data favours it, rising smoothly to 1."""

    @property
    def ahead(self) -> Floats:
        """The expected log price in each month ahead."""
        mean = self.weights @ self.means
        return np.asarray(self.belief * (mean - mean[0]))

    def paths(self, samples: int, rng: np.random.Generator) -> Floats:
        """(months ahead, samples): log prices, drawn jointly."""
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(samples))
        shared, own = rng.standard_normal((2, self.means.shape[1], samples))
        today = self.belief * (self.weights @ self.means[:, 0])
        paths = self.means[chosen].T - today + self.noises[chosen] * own
        for one in np.unique(chosen):
            root = np.linalg.cholesky(self.covariances[one] + 1e-9 * np.eye(len(paths)))
            paths[:, chosen == one] += root @ shared[:, chosen == one]
        kept, centre = np.interp(self.belief, [0, 1], [_LEAST_SPREAD, 1]), self.ahead[:, None]
        return np.asarray(centre + kept * (paths - centre))


def estimate_price_index(
    kind: Ints, month: Ints, each: Floats, count: Floats, months_ahead: int
) -> PriceIndex | None:
    """The index from `count` jobs of each row's `kind`, costing `each`, done `month` months ago.

    Each kind has its own mean, so a change in the mix is no change of price. Kinds count by the money spent on
    them. None where the costs of the last `MONTHS` months fall in fewer than three of them.
    """
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(each), _BLOCK)]
    shape = (int(kind.max(initial=0)) + 1, MONTHS)

    def sample() -> Iterator[tuple[Ints, Floats, Floats]]:
        """The cell, cost and count of the rows that are used, a block at a time."""
        for block in blocks:
            kept = (month[block] < MONTHS) & (each[block] > 0)
            cell = kind[block].astype(np.int64) * MONTHS + month[block]
            yield cell[kept], each[block][kept], count[block][kept]

    def cells(cell: Ints, *amounts: Floats | None) -> Floats:
        return np.array([np.bincount(cell, one, shape[0] * MONTHS) for one in amounts], float).reshape(
            -1, *shape
        )

    jobs, uncapped, rows, sizes = sum(
        (cells(cell, n, cost * n, None, n**2) for cell, cost, n in sample()), np.zeros((4, *shape))
    )
    seen = np.flatnonzero(rows.any(axis=0))
    if len(seen) < 3:
        return None
    level, index = np.zeros(MONTHS), None
    for step in range(_PASSES):
        # The dearest jobs are capped, so that one of them is not read as a rise in prices.
        if step < _PASSES - 1:
            usual = np.outer(_mean_costs(uncapped, jobs, level), np.exp(level)).ravel()
            cap = _upper_quantile((cost / usual[cell] for cell, cost, _ in sample()), int(rows.sum()))
            spent, squares, totals = sums = np.zeros((3, *shape))
            for cell, cost, n in sample():
                capped = np.minimum(cost, cap * usual[cell])
                sums += cells(cell, capped * n, capped**2, capped)
        expected = np.outer(_mean_costs(spent, jobs, level), np.exp(level))
        squared_cv = _squared_cv(squares / expected**2 - 2 * totals / expected + rows, rows)
        due = (expected * jobs).sum(axis=0)[seen]
        variance = (squared_cv @ (expected**2 * sizes))[seen] / due**2
        gap = spent.sum(axis=0)[seen] / due
        # The first pass may start far off, where the log is the better guide; later ones are unbiased.
        logs = level[seen] + (np.log(gap) if step == 0 else gap - 1)
        index = _smooth(seen, logs, variance + 1e-6, min(months_ahead, MONTHS) + 1)
        level = index.past
    return index


def _upper_quantile(blocks: Iterable[Floats], size: int) -> float:
    """The value that `_CAPPED_SHARE` of all the `size` values exceed."""
    wanted, top = size - int((size - 1) * (1 - _CAPPED_SHARE)), np.empty(0)
    for values in blocks:
        top = np.r_[top, values[values > top[0]] if len(top) == wanted else values]
        if len(top) >= wanted:
            top = np.partition(top, -wanted)[-wanted:]
    return float(top[0])


def _mean_costs(spent: Floats, jobs: Floats, level: Floats) -> Floats:
    """Each kind's mean cost at today's prices."""
    at_today = spent @ np.exp(-level)
    return np.where(at_today > 0, at_today / np.maximum(jobs.sum(axis=1), 1e-300), 1.0)


def _squared_cv(squares: Floats, rows: Floats) -> Floats:
    """Each kind's squared coefficient of variation, leaning on that of all where it has few jobs."""
    free = np.maximum(rows.sum(axis=1) - 1, 0.0)
    overall = (squares.sum() + 1.0) / (free.sum() + 1.0)
    return np.asarray((squares.sum(axis=1) + 10 * overall) / (free + 10))


def _smooth(seen: Ints, logs: Floats, variance: Floats, ahead: int) -> PriceIndex:
    """The posterior, given the `logs` of the months `seen`, each with its sampling `variance`."""
    kernels, noises, log_prior = _hypotheses()
    flat = ~kernels.any(axis=(1, 2))
    past, future = MONTHS - seen, MONTHS + np.arange(ahead)
    # Forecasts start from the mean cost of the recent months, so each month ahead is measured from those.
    recent = (seen < seen.min() + _RECENT_MONTHS) / variance
    contrast = np.zeros((ahead, 2 * MONTHS + 1))
    contrast[np.arange(ahead), future] = 1.0
    contrast[:, past] -= recent / recent.sum()
    link = kernels[:, :, past]
    covariance = link[:, past] + 1.0 + np.eye(len(seen)) * (variance + noises[:, None] ** 2)[:, None]
    inverse = np.linalg.inv(covariance)
    logs = logs - np.average(logs, weights=1 / variance)
    solved = inverse @ logs
    weights = softmax(log_prior - (solved @ logs + np.linalg.slogdet(covariance)[1]) / 2)
    odds = weights[~flat].sum() / max(weights[flat].sum(), 1e-300)
    prior_odds = 1 / softmax(log_prior)[flat].sum() - 1
    belief = float(np.interp(np.log(odds / prior_odds + 1e-300), np.log(_BAYES_FACTORS), [0.0, 1.0]))
    kept = weights > 1e-5
    weights, link = weights[kept] / weights[kept].sum(), link[kept]
    levels, joint = np.einsum("hts,hs->ht", link, solved[kept]), contrast @ link
    level = weights @ levels
    return PriceIndex(
        belief * (level[MONTHS:0:-1] - level[MONTHS]),
        weights,
        levels @ contrast.T,
        contrast @ kernels[kept] @ contrast.T - joint @ inverse[kept] @ joint.swapaxes(1, 2),
        noises[kept],
        belief,
    )


@cache
def _hypotheses() -> tuple[Floats, Floats, Floats]:
    """For each: the covariance of the log price from `MONTHS` back to as many ahead, the noise, the log prior."""
    years = np.arange(-MONTHS, MONTHS + 1) / 12

    def summed(of_steps: Floats) -> Floats:
        """The covariance of a running sum, counted from today."""
        total = of_steps.cumsum(axis=0).cumsum(axis=1)
        return np.asarray(total - total[MONTHS] - total[:, [MONTHS]] + total[MONTHS, MONTHS])

    apart = np.abs(np.subtract.outer(years, years))
    trend, walk = summed(np.exp(-apart / _SLOPE_YEARS) / 144), summed(np.eye(len(years)) / 12)
    every = list(product(_SLOPES, _LEVELS, _NOISES))
    kernels = [
        slope**2 * trend + step**2 * (walk if np.isinf(reverts) else np.exp(-apart / reverts) * reverts / 2)
        for slope, (step, reverts), _ in every
    ]
    priors = [_SLOPES[slope] * _LEVELS[level] * _NOISES[noise] for slope, level, noise in every]
    return np.array(kernels), np.array([noise for *_, noise in every]), np.log(priors)
