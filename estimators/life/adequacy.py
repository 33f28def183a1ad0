"""Whether a fitted life accounts for the failures in each band of age."""

import numpy as np
from scipy.special import chdtrc

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.result import Check
from prefect_reliability.wording import brief

_FEWEST_BANDS, _MOST_BANDS, _PER_BAND = 4, 10, 10
_SIGNIFICANT = 0.001
_MATERIAL = 1.25
"""In a large fleet any model can be rejected, so a fit fails only where some band is also out by this factor."""


def band_edges(age: Floats, failures: Floats) -> Floats:
    """The upper ends of bands with about equal failures, given in order of age. The last band is open."""
    bands = int(min(failures.sum() // _PER_BAND, _MOST_BANDS))
    inner = np.unique(
        age[np.searchsorted(np.cumsum(failures), failures.sum() * np.arange(1, bands) / max(bands, 1))]
    )
    following = np.searchsorted(age, inner, side="right")
    inner, following = inner[following < len(age)], following[following < len(age)]
    return np.append((inner + age[following]) / 2, np.inf)  # Between recorded ages, which are often rounded.


def adequacy(edges: Floats, seen: Floats, expected: Floats) -> Check:
    """Pearson's comparison of the failures `seen` and `expected` up to each of `edges`."""
    if len(edges) < _FEWEST_BANDS:
        return Check(
            None, "distribution", None, None, None, "There are too few exact ages to test the distribution."
        )
    seen, expected = np.diff(seen, prepend=0.0), np.maximum(np.diff(expected, prepend=0.0), 1e-9)
    terms = (seen - expected) ** 2 / expected
    p_value, worst = float(chdtrc(len(edges) - 2, terms.sum())), int(np.argmax(terms))
    material = bool(np.abs(np.log(seen / expected)).max() >= np.log(_MATERIAL))
    passed = p_value >= _SIGNIFICANT or not material
    low, high = edges[worst - 1] if worst else 0.0, edges[worst]
    band = f"from {brief(low)} to {brief(high)}" if np.isfinite(high) else f"over {brief(low)}"
    gap = f"at ages {band} it expects {expected[worst]:,.0f} failures, and there were {seen[worst]:,.0f}."
    if not passed:
        finding = (
            f"The distribution does not suit the data: {gap} Try another, or separate the modes or groups."
        )
    elif p_value < 0.05:
        finding = f"The distribution suits the data only roughly: {gap}"
    else:
        finding = "The fitted life accounts for the failures at each age."
    return Check(None, "distribution", float(terms.sum()), p_value, passed, finding)
