"""The seasons of a group's failures, so that early warning judges a month or a cohort for the time of year.

Each month's log ratio of failures to those expected at like ages is a season, plus a drifting level, plus noise.
The sizes of the three are averaged over by their marginal likelihood, so a fleet with no season gets none.
Unlike the season among a model's effects, it needs no fit, is one for each mode, and leaves out the months being judged.
"""

from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from itertools import product

import numpy as np
from scipy.special import softmax

from prefect_reliability.constants import GOLDEN_STEP, MONTH_DAYS
from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.strata import Strata, StratumTally

SEASON_MONTHS = 51
"""The calendar months, back from the present one, from which seasons are learnt."""

_SEASON_SIZES = (0.1, 0.25, 0.6, 1.2)
_SEASON_PRIOR = 0.3
_NOISE_SIZES = (0.03, 0.12, 0.4)
_LEVEL_STEPS = (0.01, 0.1)
_PASSES = 3
_FEWEST_EVENTS = 12
_SAMPLED_WINDOWS = 8192


@dataclass(frozen=True, eq=False)
class Seasons:
    """Each array is (modes, 12). Column k is the month of the year that was k months before the present one."""

    factor: Floats
    """On the rate."""
    error: Floats
    """The standard deviation of its logarithm."""

    @classmethod
    def none(cls, modes: int) -> "Seasons":
        return cls(np.ones((modes, 12)), np.zeros((modes, 12)))


def estimate_seasons(months: StratumTally, watched: int) -> Seasons:
    """From a tally of the last `SEASON_MONTHS` months and then all earlier time.

    The latest `watched` months are left out, or a surge would pass for its own season.
    """
    exposure, used = months.exposure.sum(axis=1)[watched:SEASON_MONTHS], slice(watched, SEASON_MONTHS)
    ages = exposure.shape[1]
    cell = (months.mode * (SEASON_MONTHS + 1) + months.cohort) * ages + months.stratum % ages
    counts = sum_by(cell, months.count, months.modes * (SEASON_MONTHS + 1) * ages)
    seasons = Seasons.none(months.modes)
    for mode, own in enumerate(counts.reshape(months.modes, SEASON_MONTHS + 1, -1)[:, used]):
        if own.sum() >= _FEWEST_EVENTS:
            seasons.factor[mode], seasons.error[mode] = _one_mode(
                own, exposure, np.arange(SEASON_MONTHS)[used]
            )
    return seasons


def _one_mode(counts: Floats, exposure: Floats, back: Ints) -> tuple[Floats, Floats]:
    """`counts` and `exposure` are (months, ages). The rates by age and the season are fitted in turn."""
    seen, effect, error = counts.sum(axis=1), np.zeros(12), np.zeros(12)
    season, noise, step, log_prior = _hypotheses()
    for _ in range(_PASSES):
        weighted = exposure * np.exp(effect[back % 12])[:, None]
        share = weighted / np.maximum(weighted.sum(axis=0), 1e-300)
        due, free = share @ counts.sum(axis=0), (share * (1 - share)) @ counts.sum(axis=0)
        # A month whose ages no other month has seen says nothing.
        kept = free > 0.05 * np.maximum(due, 1.0)
        if not kept.any():
            break
        month, time = back[kept] % 12, back[kept] - back[kept].min()
        logs = np.log((seen + 0.5) / (due + 0.5))[kept] + effect[month]
        chance = (1 / ((seen + due) / 2 + 0.5))[kept]
        link = season[:, :, month]
        covariance = link[:, month] + 1.0 + step[:, None, None] ** 2 * np.minimum.outer(time, time)
        covariance += np.eye(len(logs)) * (chance + noise[:, None] ** 2)[:, None]
        inverse = np.linalg.inv(covariance)
        solved = inverse @ logs
        weight = softmax(log_prior - (solved @ logs + np.linalg.slogdet(covariance)[1]) / 2)
        means = np.einsum("hmt,ht->hm", link, solved)
        variances = np.einsum("hmm->hm", season) - ((link @ inverse) * link).sum(axis=2)
        effect = weight @ means
        error = np.sqrt(np.maximum(weight @ (variances + means**2) - effect**2, 0.0))
        if np.abs(effect).max() < 0.03:
            break
    return np.exp(effect) / np.exp(effect).mean(), error


@cache
def _hypotheses() -> tuple[Floats, Floats, Floats, Floats]:
    """For each: the covariance of the twelve months' effects, the noise, the level's step, and its log prior."""
    apart, centre = np.sin(np.pi * np.subtract.outer(np.arange(12), np.arange(12)) / 12), np.eye(12) - 1 / 12
    smooth, sharp = (centre @ np.exp(-2 * (apart / length) ** 2) @ centre for length in (1.0, 0.25))
    seasons = [(size**2 * shape, _SEASON_PRIOR / 8) for size in _SEASON_SIZES for shape in (smooth, sharp)]
    every = list(product([(0 * smooth, 1 - _SEASON_PRIOR), *seasons], _NOISE_SIZES, _LEVEL_STEPS))
    return (
        np.array([season for (season, _), _, _ in every]),
        np.array([noise for _, noise, _ in every]),
        np.array([step for _, _, step in every]),
        np.log([prior for (_, prior), _, _ in every]),
    )


def mix_of_months(months: StratumTally, shown: int, as_of: date) -> Floats:
    """(shown + 1, ages, 12): the time of year of the exposure in the latest months, and in all before them."""
    exposure, of_year = months.exposure.sum(axis=1), np.eye(12)[np.arange(SEASON_MONTHS) % 12]
    mix = np.repeat(of_year[: shown + 1, None], exposure.shape[1], axis=1)
    mix[shown] = exposure[shown:SEASON_MONTHS].T @ of_year[shown:] + exposure[SEASON_MONTHS][:, None] / 12
    # The first days of the present month lie nearer to the month before than the whole of it does.
    to_come = max(1 - as_of.day / 30, 0.0)
    mix[0, :, :2] = 1 - to_come / 2, to_come / 2
    return _shares(mix)


def mix_of_cohorts(strata: Strata, cohort: Ints, cohorts: int, as_of: date) -> Floats:
    """(cohorts, ages, 12): the time of year at which each cohort was exposed at each age, from a sample."""
    record, edges = strata.history, strata.edges
    order = np.argsort(cohort, kind="stable")
    running = np.cumsum((record.quantity * record.size)[order])
    bounds = np.append(0.0, running)[np.searchsorted(cohort[order], np.arange(cohorts + 1))]
    each = int(np.clip(_SAMPLED_WINDOWS // cohorts, 8, 512))
    marks = bounds[:-1, None] + np.diff(bounds)[:, None] * (np.arange(each) + 0.5) / each
    window = order[np.minimum(np.searchsorted(running, marks.ravel()), len(order) - 1)]
    end = record.end[window, None]
    low, high = np.maximum(edges[:-1], record.start[window, None]), np.minimum(edges[1:], end)
    length = np.maximum(high - low, 0.0)
    # Steps of the golden ratio spread the sampled ages evenly within each bin.
    age = low + length * ((0.5 + GOLDEN_STEP * np.arange(len(window))) % 1)[:, None]
    ago = record.slack_days[window, None] + (end - age) / np.maximum(record.per_day[window, None], 1e-9)
    month = ((ago - as_of.day) // MONTH_DAYS + 1) % 12
    ages = len(edges) - 1
    cell = (cohort[window, None] * ages + np.arange(ages)) * 12 + month.astype(np.int64)
    mix = sum_by(cell.ravel(), length.ravel(), cohorts * ages * 12)
    return _shares(mix.reshape(cohorts, ages, 12))


def _shares(mix: Floats) -> Floats:
    even = mix + 1e-12
    return np.asarray(even / even.sum(axis=-1, keepdims=True))


def in_season(tally: StratumTally, mode: int, factor: Floats) -> StratumTally:
    """One mode's tally, with its exposure multiplied by `factor`, which is (cohorts, ages)."""
    own = tally.mode == mode
    return replace(
        tally,
        exposure=tally.exposure * factor[:, None],
        mode=np.zeros(own.sum(), dtype=np.int64),
        cohort=tally.cohort[own],
        stratum=tally.stratum[own],
        count=tally.count[own],
        modes=1,
    )
