"""The scale on which age at failure has the least coefficient of variation."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar, nnls

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.bootstrap import bootstrap
from prefect_reliability.estimators.core.errors import NotIdentifiableError
from prefect_reliability.estimators.time_scale.lives import Rows
from prefect_reliability.estimators.time_scale.scale import Scale

_REPLICATES = 400
_LARGEST_SAMPLE = 2000


def squared_cv(rows: Rows, scale: Scale, shares: Floats) -> float:
    """Censored lives use Kaplan-Meier's distribution, with an exponential tail past the last failure."""
    age, mass = np.maximum(scale.age(shares, rows.end), 1e-100), rows.count / rows.count.sum()
    left = tail = 0.0
    if not rows.failed.all() or rows.start.any():
        curve = rows.kaplan_meier(scale.age(shares, rows.start), age)
        age, mass, left = curve.age, -np.diff(curve.reliability, prepend=1.0), curve.reliability[-1]
        tail = age[-1] / -np.log(left) if left > 0 else 0.0
    mean = mass @ age + left * (age[-1] + tail)
    return float((mass @ age**2 + left * ((age[-1] + tail) ** 2 + tail**2)) / mean**2 - 1)


def least_cv(rows: Rows, scale: Scale, near: Floats | None = None) -> Floats:
    """The best splits. With `near`, only the minimum next to it is sought."""
    if not rows.failed.any():
        raise NotIdentifiableError("There is no failure.")
    if scale.linear and rows.failed.all() and not rows.start.any():
        # The blend that comes nearest to a constant is also the one that varies least about its mean.
        root = np.sqrt(rows.count)
        shares = nnls((scale.relative(rows.end) * root).T, root)[0]
        return scale.splits(shares / shares.sum())

    def spread(splits: Floats | float) -> float:
        return squared_cv(rows, scale, scale.shares(np.atleast_1d(splits)))

    size = len(scale.names) - 1
    if size > 1:
        start = np.clip(np.full(size, 0.4) if near is None else near, 0.05, 0.85)
        simplex = np.vstack([start, start + 0.1 * np.eye(size)])
        options = {"initial_simplex": simplex, "xatol": 1e-6 if near is None else 1e-3}
        return np.asarray(
            minimize(spread, start, method="Nelder-Mead", bounds=[(0, 1)] * size, options=options).x
        )
    low, high, tolerance = 0.0, 1.0, 1e-3
    if near is None:
        # Censoring makes the curve jagged, so the search starts from the best of a grid.
        best = min(np.linspace(0, 1, 21), key=spread)
        low, high, tolerance = max(best - 0.05, 0.0), min(best + 0.05, 1.0), 1e-8
    inner = minimize_scalar(spread, bounds=(low, high), method="bounded", options={"xatol": tolerance}).x
    return np.array([min((low, high, inner), key=spread)])


def resampled_splits(rows: Rows, scale: Scale, splits: Floats, seed: int) -> Floats:
    """(replicates, splits) from the bootstrap. A large sample is drawn smaller, and the spread scaled back."""
    rows = rows.take(np.lexsort((rows.count, rows.failed, *rows.start, *rows.end)))
    units, failures = round(rows.count.sum()), rows.count @ rows.failed
    size = min(units, max(_LARGEST_SAMPLE, round(200 * units / failures)))
    replicates = _REPLICATES if failures == units else _REPLICATES // 2
    edges = np.cumsum(rows.count) / rows.count.sum()

    def replicate(rng: np.random.Generator) -> Floats:
        drawn, count = np.unique(
            np.searchsorted(edges[:-1], rng.random(size), side="right"), return_counts=True
        )
        return least_cv(replace(rows.take(drawn), count=count.astype(np.float64)), scale, splits)

    return splits + (bootstrap(replicate, replicates, seed, threads=1) - splits) * np.sqrt(size / units)
