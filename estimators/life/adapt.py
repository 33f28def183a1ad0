"""Whether the data clearly calls for more than a single population."""

from collections.abc import Sequence

import numpy as np

from prefect_reliability.estimators.core.distributions import DISTRIBUTIONS, LifeDistribution
from prefect_reliability.estimators.life.adequacy import life_bands
from prefect_reliability.estimators.life.drawn import DrawnLife
from prefect_reliability.estimators.life.fit import LifeFit
from prefect_reliability.estimators.life.form_search import LifeFormSearch, Peak

FEWEST_FAILURES = 10
_EVIDENCE = {"limited": 8.0, "competing": 14.0, "mixture": 18.0}
"""What each form must add to twice the log-likelihood. A single population reaches one in about 1 sample in 200."""
_FEWEST_IN_COMPONENT = 5
_HINT = 0.1
"""Two components are costly to search for, so that is done only where some band test has p under this."""
_TAILS = np.array([0.02, 0.15, 0.5, 0.85, 0.98])
_MATERIAL = 1.15


def richer_peak(
    plain: LifeFit,
    search: LifeFormSearch,
    limited: Sequence[Peak],
    laws: Sequence[LifeDistribution],
    looks: int,
) -> Peak | None:
    """The form with the most evidence to spare, or None. `looks` counts the modes that are searched alike.

    It must beat the plain life in use, beat every other plain distribution by half as much, rest on enough parts
    in each component, and change the hazard enough to matter.
    """
    found = [peak for peak in limited if search.units * -np.expm1(peak.theta[2]) >= _FEWEST_IN_COMPONENT]
    if search.count.sum() >= 2 * FEWEST_FAILURES and _hints_at_more(plain):
        pairs = (
            peak for law in laws for name in ("competing", "mixture") for peak in search.peaks(law, name)
        )
        found += [
            peak for peak in pairs if peak.failures.min() >= _FEWEST_IN_COMPONENT and not peak.degenerate
        ]
    if not found:
        return None

    def height(law: LifeDistribution) -> float:
        return max((peak.height for peak in search.peaks(law, "single")), default=-np.inf)

    def asked(peak: Peak) -> float:
        return float(_EVIDENCE[peak.form.population] + 2 * np.log(looks))

    best = max(found, key=lambda peak: 2 * peak.height - asked(peak))
    if 2 * (best.height - height(plain._life.distribution)) < asked(best):
        return None
    if 2 * (best.height - max(map(height, DISTRIBUTIONS.values()))) < asked(best) / 2:
        return None
    return best if _matters(plain, best, search) else None


def _hints_at_more(plain: LifeFit) -> bool:
    tails = life_bands(plain._terms, plain._at_log_age, _TAILS).p_value()
    return any(p is not None and p < _HINT for p in (plain._adequacy.p_value, tails))


def _matters(plain: LifeFit, peak: Peak, search: LifeFormSearch) -> bool:
    """In a very large sample even the rounding of ages is significant, though it changes no decision."""
    shares = np.cumsum(search.count) / search.count.sum()
    log_ages = np.append(np.interp([0.1, 0.3, 0.6, 0.9], shares, search.log_ages), plain._terms.oldest())
    richer = DrawnLife(((peak.form, peak.theta[:, None]),))
    one, other = (-np.diff(life(log_ages), prepend=0.0) for life in (plain._at_log_age, richer.at_log_age))
    return bool(((one > _MATERIAL * other) | (other > _MATERIAL * one)).any())
