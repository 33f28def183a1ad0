"""A part's life from a log that says when a system had a replacement, but not in which slot."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Bools, as_floats, check_choice
from prefect_reliability.estimators.core.distributions import LifeDistribution, life_distribution
from prefect_reliability.estimators.core.errors import EstimationError, InvalidDataError, NotIdentifiableError
from prefect_reliability.estimators.core.intervals import INTERVALS, check_interval
from prefect_reliability.estimators.core.optimise import Likelihood, Optimum, maximise
from prefect_reliability.estimators.core.renewal import typical_life
from prefect_reliability.estimators.life.estimate import LifeEstimate, few_failures
from prefect_reliability.estimators.life.incomplete import Incomplete, plain_survival
from prefect_reliability.estimators.life.likelihood import CELL, LifeTerms
from prefect_reliability.estimators.life.lives import Lives
from prefect_reliability.estimators.srp.pooled import (
    FEW_SLOTS,
    Pool,
    maximise_poisson,
    pooled_estimate,
    recommended,
)
from prefect_reliability.estimators.srp.result import PooledSrpFit, SrpFit, before_preventive_work
from prefect_reliability.estimators.srp.systems import Systems, as_systems, as_units

if TYPE_CHECKING:
    from prefect_reliability.estimators.srp.exact import ExactSum

METHODS = ("auto", "exact", "monte_carlo")
POOLED_METHODS = ("auto", "poisson", "deconvolution")
MONTE_CARLO_ERROR = 0.03
REPLICATES = 399
_ENOUGH = 20
"""With fewer failures of unknown position, 95% intervals cover 93% or less."""
_MIXED_AFTER = 2.0
"""After this many lives, the slots of a system have lost their common start."""


def fit_srp(
    events: Any,
    units: Any,
    slots: int | str,
    distribution: str = "weibull",
    interval: str | None = None,
    *,
    method: str = "auto",
    monte_carlo_error: float = MONTE_CARLO_ERROR,
    level: float = 0.95,
    seed: int = 0,
) -> SrpFit:
    """Fit the life of a part that fills several identical slots, from a log that may not say which was replaced.

    This is the superimposed renewal process. The likelihood sums over every assignment of events to slots that
    agrees with the positions given. A system whose `start` is above zero is left out, with a warning.

    Args:
        events: unit_id and age, and optionally position, action and quantity.
        units: unit_id and end, and optionally start and quantity.
        slots: The number of such parts in a system, or the column of `units` that gives it.
        distribution: "weibull", "lognormal" or "loglogistic".
        interval: "wald" or "likelihood_ratio". By default the latter, unless the data is ample.
        method: "exact" or "monte_carlo". "auto" sums exactly wherever that is affordable.
        monte_carlo_error: The Monte Carlo error to aim for, as a share of the standard error.
        level: The confidence level.
        seed: Seeds the Monte Carlo sampling.

    Returns:
        The life of one part, with each system's `expected_replacements`.

    Raises:
        InvalidDataError: The log is impossible. The message names the unit.
        NotIdentifiableError: The log does not determine the life.
        ConvergenceError: No maximum of the likelihood was found.

    Example:
        >>> from prefect_reliability.estimators import fit_srp, simulate_srp
        >>> events, units = simulate_srp(end=[1000] * 300, slots=6, shape=3, scale=1400)
        >>> fit = fit_srp(events, units, slots=6)
        >>> fit.method, round(fit.estimate("shape"))
        ('exact', 3)
    """
    return fit_systems(
        as_systems(events, units, slots), distribution, interval, method, monte_carlo_error, level, seed
    )


def fit_systems(
    fleet: Systems,
    distribution: str,
    interval: str | None,
    method: str,
    monte_carlo_error: float,
    level: float,
    seed: int,
    incomplete: Incomplete | None = None,
) -> SrpFit:
    """`fit_srp` on a checked log, and on any units of unknown usage."""
    check_interval(interval, level)
    check_choice("method", method, METHODS)
    if not 0 < monte_carlo_error <= 0.5:
        raise InvalidDataError(
            f"`monte_carlo_error` must be above 0 and at most 0.5, not {monte_carlo_error}."
        )
    law, incomplete, late = life_distribution(distribution), incomplete or Incomplete(), fleet.start > 0
    systems, warnings = fleet.only(~late), _left_out(fleet, late)
    if not systems.failed.any():
        raise NotIdentifiableError(
            " ".join(["No part has failed, so the data sets no upper limit on life.", *warnings])
        )
    pool = _pool(systems, incomplete, incomplete.at_face_value())
    _require_earlier_failure(pool)
    centre, optimum, sampled, error = _solve(systems, pool, law, incomplete, method, monte_carlo_error, seed)
    life = LifeEstimate.at_optimum(law, centre, optimum, interval, level)

    typical = typical_life(law, *life.mu_sigma)
    steady = (systems.age > _MIXED_AFTER * typical) & (systems.position == 0) & ~systems.plain[systems.system]
    steady_share = float(steady[systems.failed].mean())
    warnings += few_failures(systems.failed.sum(), _ENOUGH) + _steady_state(steady_share)
    if error > max(0.25, 2 * monte_carlo_error):
        warnings += (
            f"The Monte Carlo error is {error:.0%} of the standard error, which the intervals leave out. "
            "Lower `monte_carlo_error` to sample for longer.",
        )
    used = np.full(len(late), None)
    used[~late] = np.where(sampled, "monte_carlo", "exact")
    compared = before_preventive_work(systems)
    seen = systems.unit_id.is_first_distinct().to_numpy()
    fit = SrpFit(
        parameters=life.parameters(incomplete.quantities),
        log_likelihood=None if sampled.any() else optimum.log_likelihood,
        units=round(systems.quantity[seen].sum() + incomplete.units),
        events=int(systems.failed.sum()),
        warnings=warnings,
        method="exact" if not sampled.any() else "monte_carlo" if sampled[~systems.plain].all() else "mixed",
        systems=pl.DataFrame(
            {
                "unit_id": fleet.unit_id,
                "events": fleet.counts,
                "method": pl.Series(used.tolist(), dtype=pl.String),
            }
        ),
        monte_carlo_error=error,
        _life=life,
        _ages=_age_span(pool, life),
        _pool=_pool(
            compared,
            incomplete,
            incomplete.as_survivors(plain_survival(law, centre, optimum.theta), optimum.theta),
        ),
        _slots=float(systems.slots.sum() / systems.quantity.sum()),
        _systems=fleet,
        _compared=compared,
        _seed=seed,
    )
    return fit.with_findings()


def fit_pooled_srp(
    ages: Any,
    units: Any,
    slots: int | str,
    distribution: str = "weibull",
    interval: str | None = None,
    *,
    method: str = "auto",
    level: float = 0.95,
    replicates: int = REPLICATES,
    seed: int = 0,
) -> PooledSrpFit:
    """Fit a part's life from the ages of replacements alone, where neither the slot nor the system is known.

    Args:
        ages: The system's age at each replacement.
        units: The systems observed: end, and optionally start and quantity.
        slots: The number of such parts in a system, or the column of `units` that gives it.
        distribution: "weibull", "lognormal" or "loglogistic".
        interval: By default a bootstrap-t. The "poisson" method also has "wald" and "likelihood_ratio".
        method: "poisson" treats the pooled replacements as a Poisson process, and "deconvolution" inverts the
            renewal equation. "auto" takes the latter for at most 50 slots with no more events than slots.
        level: The confidence level.
        replicates: The number of bootstrap samples.
        seed: Seeds the bootstrap.

    Returns:
        The life of one part, with its `renewal_function`.

    Raises:
        InvalidDataError: A replacement came at an age at which no slot was observed.
        NotIdentifiableError: The ages do not determine the life.

    Example:
        >>> from prefect_reliability.estimators import fit_pooled_srp, simulate_srp
        >>> events, units = simulate_srp(end=[1000] * 300, slots=6, shape=3, scale=1400)
        >>> fit = fit_pooled_srp(events["age"], units, slots=6, interval="wald")
        >>> fit.method, round(fit.estimate("shape"))
        ('poisson', 3)
    """
    check_interval(interval, level, ("bootstrap", *INTERVALS))
    check_choice("method", method, POOLED_METHODS)
    interval = None if interval == "bootstrap" else interval
    fleet, law = as_units(units, slots, []), life_distribution(distribution)
    pool = Pool.of(as_floats(ages, "ages"), *(fleet[name].to_numpy() for name in ("start", "end", "slots")))
    if not len(pool.age):
        raise NotIdentifiableError("No part has failed, so the data sets no upper limit on life.")
    tied = np.searchsorted(pool.age, pool.age, side="right") - np.searchsorted(pool.age, pool.age)
    if (crowded := tied > pool.at_risk).any():
        first = np.argmax(crowded)
        raise InvalidDataError(
            f"There are {tied[first]} replacements at age {pool.age[first]:g}, when {pool.at_risk[first]:.0f} slots "
            "were being watched."
        )
    _require_earlier_failure(pool)
    if method == "auto":
        method = "poisson" if interval else recommended(pool)
    if method == "deconvolution" and interval:
        raise InvalidDataError("Deconvolution has no likelihood, so leave `interval` out.")
    life, height = pooled_estimate(pool, law, method, interval, level, replicates, seed)
    warnings = few_failures(len(pool.age), _ENOUGH)
    warnings += _steady_state(float(np.mean(pool.age > _MIXED_AFTER * typical_life(law, *life.mu_sigma))))
    if pool.slots.sum() <= FEW_SLOTS:
        warnings += (f"With only {pool.slots.sum():.0f} slots pooled, the intervals are rough.",)
    fit = PooledSrpFit(
        parameters=life.parameters(),
        log_likelihood=height,
        units=int(fleet["quantity"].sum()),
        events=len(pool.age),
        warnings=warnings,
        method=method,
        _life=life,
        _ages=_age_span(pool, life),
        _pool=pool,
        _slots=float(fleet["slots"].sum()) / float(fleet["quantity"].sum()),
    )
    return fit.with_findings()


def _require_earlier_failure(pool: Pool) -> None:
    if pool.age[0] == pool.end[-1]:
        raise NotIdentifiableError(
            "Every failure came at the last age observed, so the shape has no estimate."
        )


def _solve(
    systems: Systems,
    pool: Pool,
    law: LifeDistribution,
    incomplete: Incomplete,
    method: str,
    tolerance: float,
    seed: int,
) -> tuple[float, Optimum, Bools, float]:
    """The centre of theta, the top, which systems were sampled, and the Monte Carlo error."""
    from prefect_reliability.estimators.srp.exact import ExactSum
    from prefect_reliability.estimators.srp.monte_carlo import Chains, maximise_sampled

    exact = None if method == "monte_carlo" else ExactSum.of(systems, forced=method == "exact")
    sampled = ~systems.plain
    if exact:
        sampled[exact.chosen] = False
    if method == "exact" and sampled.any():
        worst = int(np.argmax(systems.counts * sampled))
        raise InvalidDataError(
            f"Unit {systems.names[worst]} has {systems.counts[worst]:,} events in {systems.slots[worst]:,} slots: too "
            'many assignments to sum exactly. Leave `method` at "auto".'
        )

    centre, start = pool.start_point(law)
    costly = sampled.any() or (exact is not None and exact.cost.sum() > 300_000)
    if costly and systems.failed.all():
        # The pooled fit takes milliseconds, and saves passes that take seconds.
        with suppress(EstimationError):
            guess = maximise_poisson(pool, law, centre, start)
            start = guess.theta if np.diag(guess.covariance).max() < 0.2**2 else start

    parts = known_terms(systems, exact, law, centre)

    def with_rest(others: list[Likelihood]) -> Likelihood:
        return incomplete.added_to(parts + others, law, centre)

    start = np.concatenate([start, incomplete.start])
    if sampled.any():
        chains = Chains(systems, np.flatnonzero(sampled), law, centre, seed)
        optimum, error = maximise_sampled(chains, with_rest, start, tolerance)
        return centre, optimum, sampled, error
    # A few short histories can be read as regular lives or as erratic ones, each with a peak of its own.
    starts = [start] if costly or not exact or incomplete.units else [start, start + np.array([0.0, 1.5])]
    return centre, maximise(with_rest([]), *starts), sampled, 0.0


def known_terms(
    systems: Systems, exact: "ExactSum | None", law: LifeDistribution, centre: float
) -> list[Likelihood]:
    """The likelihood of the systems that need no sampling. All those with no event fold into the first term."""
    # A system's only event could be in any of its slots.
    lone = systems.slots[(systems.counts == 1) & (systems.unplaced == 1)]
    terms = LifeTerms.of(systems.plain_lives()[0], CELL / 8).shifted(float(np.log(lone).sum()))
    return [terms.likelihood(law, centre), *([exact.likelihood(law, centre)] if exact else [])]


def _pool(systems: Systems, incomplete: Incomplete, unknown_usage: list[Lives]) -> Pool:
    ends = np.concatenate([systems.end, *(lives.time for lives in unknown_usage)])
    slots = [
        systems.slots,
        *(
            lives.weights * part.slots
            for lives, part in zip(unknown_usage, incomplete.unknown_usage, strict=True)
        ),
    ]
    return Pool.of(systems.age[systems.failed], np.zeros(len(ends)), ends, np.concatenate(slots))


def _age_span(pool: Pool, life: LifeEstimate) -> tuple[float, float]:
    first, last = life.distribution.quantile([0.01, 0.995], *life.mu_sigma)
    oldest = float(min(pool.end[np.searchsorted(np.cumsum(pool.slots), 0.999 * pool.slots.sum())], last))
    return float(max(min(pool.age[0], first), oldest * 1e-4)), oldest


def _left_out(fleet: Systems, late: Bools) -> tuple[str, ...]:
    if not late.any():
        return ()
    return (
        f"{fleet.quantity[late].sum():,} systems, with {fleet.counts[late].sum():,} events, were left out: their "
        "records begin after they entered service, so their parts' ages are unknown. The pooled method can use them.",
    )


def _steady_state(share: float) -> tuple[str, ...]:
    if share <= 0.5:
        return ()
    return (
        f"The data has reached steady state: {share:.0%} of the failures came after the slots had been through two "
        "lives. Those fix the mean life but say little about the shape, which rests on the early ones. "
        "Recording positions would help.",
    )
