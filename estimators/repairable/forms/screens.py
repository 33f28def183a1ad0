"""Quick looks at a record that say whether a departure is worth fitting."""

import numpy as np

from prefect_reliability.estimators.repairable.forms.draws import Points
from prefect_reliability.estimators.repairable.forms.record import Record
from prefect_reliability.estimators.repairable.forms.solve import Solved

_MOST_SHORTEST = 0.04
_FEW = 5
_POINTS = 20_000
_HINT = 1.8
"""In standard errors. A bathtub that is clear enough to be used scores over 3."""


def coarsely_dated(record: Record) -> bool:
    """Whether the shortest gap between a unit's failures is common, as where ages are in whole days or months."""
    keys = np.sort(record.event_window + 1j * record.event_age)
    gaps = np.diff(keys.imag)[np.diff(keys.real) == 0]
    shortest = gaps[gaps > 0].min(initial=np.inf)
    return bool((gaps <= 1.2 * shortest).sum() > max(_MOST_SHORTEST * len(gaps), _FEW))


def hints_at_bathtub(solved: Solved, mode: int) -> bool:
    """Score tests for too many failures at the youngest or the oldest ages, beyond what a change of shape gives.

    Without them, most of a search's time would go on bathtubs that do not converge.
    """
    points, (ages, _, shares) = Points.of(solved, _POINTS), solved.engine.causes(solved.exposure)
    expected, weight = points.virtual_age[points.law == mode], shares[mode] * solved.record.quantity
    if len(expected) < _POINTS / 1_000:
        return False
    oldest, shape = max(expected.max(), ages.max()), solved.values.coef[mode, 0]

    def terms(age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = np.log(np.maximum(age / oldest, 1e-30))
        return np.column_stack([np.ones(len(u)), u]), np.column_stack(
            [u**2, np.exp(np.outer(u, [-0.4 * shape, 2, 6]))]
        )

    (straight, curved), (seen_straight, seen_curved) = terms(expected), terms(ages)
    line = np.linalg.lstsq(straight, curved, rcond=None)[0]
    spread = np.sqrt(weight.sum()) * (curved - straight @ line).std(axis=0)
    return bool((weight @ (seen_curved - seen_straight @ line) > _HINT * spread).any())
