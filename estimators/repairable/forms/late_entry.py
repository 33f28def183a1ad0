"""Imperfect repair under late entry, where the repairs before a unit's records began are unknown.

Evenly spaced ones are enough to choose a form, but they bias its shape downwards. So the likelihood is averaged over
simulated pasts (Geyer and Thompson's Monte Carlo maximum likelihood). With g the density that they were drawn
from, a unit contributes Σ p(past and record)/g over Σ p(past)/g: two mixtures, the second with a minus sign.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.errors import EstimationError
from prefect_reliability.estimators.core.optimise import maximise
from prefect_reliability.estimators.repairable.forms.layout import LEVEL, SHAPE, Values
from prefect_reliability.estimators.repairable.forms.likelihood import FormLikelihood
from prefect_reliability.estimators.repairable.forms.record import Record, UnknownPasts
from prefect_reliability.estimators.repairable.forms.segments import cut_record, mean_gap
from prefect_reliability.estimators.repairable.forms.solve import Solved
from prefect_reliability.estimators.repairable.forms.virtual_age import Marks, spread
from prefect_reliability.estimators.repairable.simulate import SimulatedLives

MOST_ROWS = 400_000
"""Simulated histories and their failures."""
_PASTS = 16
_MOST_ROUNDS = 4
_SETTLED = 1.5
"""A round that gains less log-likelihood than this has stayed where its pasts are a fair sample."""
_NEGLIGIBLE = 0.02
_LONG_AGO = 1e9


def entry_ages(record: Record) -> Floats:
    """Of each history that stands alone."""
    entry = np.full(len(record.size), np.inf)
    np.minimum.at(entry, record.starts.unit, record.starts.origin + record.starts.age)
    return np.where(np.isfinite(entry), entry, 0.0)[: record.alone]


def few_from_new(record: Record) -> bool:
    """Whether under a tenth of the units that failed were watched from before their likely first failure."""
    failed = record.counts[: record.alone] > 0
    return bool((entry_ages(record)[failed] < mean_gap(record)).mean() < 0.1)


def rows_needed(record: Record) -> float:
    """About how much `average_over_pasts` would simulate. Zero where too few repairs are unknown to matter."""
    unknown = entry_ages(record) / mean_gap(record)
    if unknown @ record.size[: record.alone] < _NEGLIGIBLE * record.total:
        return 0.0
    return float(_PASTS * (2 + 2 * unknown + record.counts[: record.alone])[unknown > 0].sum())


def average_over_pasts(solved: Solved, seed: int) -> Solved | None:
    """The same form and record at the better estimate, or None where there is no such maximum."""
    theta, layout = solved.optimum.theta, solved.layout
    for _ in range(_MOST_ROUNDS):
        record = _with_pasts(
            solved.record, layout.split(theta), layout.form.kijima, np.random.default_rng(seed)
        )
        engine = FormLikelihood(
            replace(layout, segments=cut_record(record, layout.form.periods, at_repairs=True))
        )
        *others, whole, pasts = record.mixtures
        drawn = -engine.by_history(theta)[pasts.rows].reshape(-1, _PASTS)
        weighed = replace(record, mixtures=(*others, *_jackknifed(whole, drawn), *_jackknifed(pasts, drawn)))
        engine = FormLikelihood(replace(layout, segments=replace(engine.layout.segments, record=weighed)))
        before = engine.likelihood().at(theta)
        try:
            optimum = maximise(engine.likelihood(), theta)
        except EstimationError:
            return None
        theta = optimum.theta
        if optimum.log_likelihood - before < _SETTLED:
            break
    return Solved(solved.engine, optimum)


def _jackknifed(mixture: UnknownPasts, log_prior: Floats) -> list[UnknownPasts]:
    """The log of an average of few pasts runs low. Twice it, less the mean of that of its halves, does not."""
    halves = UnknownPasts(mixture.first, -np.repeat(mixture.units, 2) / 2, log_prior.reshape(-1, _PASTS // 2))
    return [UnknownPasts(mixture.first, 2 * mixture.units, log_prior), halves]


def _with_pasts(record: Record, values: Values, kijima: int, rng: np.random.Generator) -> Record:
    """The histories that did not enter late; then each that did with every past; then those pasts alone."""
    entry = entry_ages(record)
    late = np.flatnonzero(entry > 0)
    rest, copies = np.setdiff1d(np.arange(len(record.size)), late), np.repeat(late, _PASTS)
    source, first = np.r_[rest, copies, copies], len(rest)
    windows, owner = _repeat(record.starts.unit, np.r_[rest, copies])
    events, event_owner = _repeat(record.failures.unit, np.r_[rest, copies])
    marks, mark_owner = _repeat(record.overhauls.unit, source)
    # `_repeat` keeps each history's windows in order, so a copied window is found by its owner and its original.
    event_window = np.searchsorted(owner + 1j * windows, event_owner + 1j * record.event_window[events])

    overhauls = record.overhauls.take(marks)._replace(unit=mark_owner)
    own = (mark_owner >= first) & (mark_owner < first + len(copies))
    cycles = np.unique(np.r_[np.arange(len(copies)), mark_owner[own] - first + 1j * overhauls.origin[own]])
    cycles = cycles[cycles.imag < entry[copies[cycles.real.astype(np.int64)]]]
    past, origin = cycles.real.astype(np.int64), cycles.imag
    closes = np.where(past == np.r_[past[1:], -1], np.roll(origin, -1), entry[copies[past]])
    shape = values.coef[:, SHAPE]
    log_risk = values.coef[:, LEVEL:] @ record.basis[copies].T + values.log_levels[-1]
    rate = np.exp(log_risk) * record.exposure[copies] / (shape * record.model.reference**shape)[:, None]
    degrees, strata = 1 / max(float(values.variance), 1e-6), _PASTS // 2
    chances = (np.arange(len(copies)) % strata + rng.random(len(copies))) / strata
    rate *= gammaincinv(degrees, chances) / degrees
    lives = SimulatedLives(rate, shape, (values.effects[0], values.effects[1]), kijima, None)
    failed, age, _ = lives.run(entry[copies], past + 1j * closes, rng)
    cycle = np.searchsorted(cycles, failed + 1j * age) - 1

    twice = np.r_[first + past, first + len(copies) + past]
    starts = (
        record.starts.take(windows)
        ._replace(unit=owner)
        .join(Marks(twice, np.tile(origin, 2), np.zeros(len(twice))))
    )
    event_window = np.r_[event_window, len(windows) + cycle, len(windows) + len(cycles) + cycle]
    moved = [one._replace(first=one.first - len(late)) for one in record.mixtures]
    count, even = record.size[late], np.zeros((1, _PASTS))
    return replace(
        record,
        unit=record.unit[source],
        size=np.r_[record.size[rest], np.ones(2 * len(copies))],
        mixtures=(*moved, UnknownPasts(first, count, even), UnknownPasts(first + len(copies), -count, even)),
        starts=starts,
        end=np.r_[record.end[windows], np.tile(closes - origin, 2)],
        slack_days=np.r_[record.slack_days[windows], np.full(len(twice), _LONG_AGO)],
        per_day=np.r_[record.per_day[windows], np.full(len(twice), np.inf)],
        overhauls=starts.join(overhauls),
        event_window=event_window,
        event_age=np.r_[record.event_age[events], np.tile(age - origin[cycle], 2)],
        quantity=np.r_[record.quantity[events], np.ones(2 * len(age))],
        allowed=np.vstack(
            [record.allowed[events], np.ones((2 * len(age), record.allowed.shape[1]), dtype=bool)]
        ),
    )


def _repeat(owner: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """The rows of each `wanted` owner in turn, and the place in `wanted` that each is for."""
    order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=int(wanted.max()) + 1)
    place, number = spread(counts[wanted])
    return order[(np.cumsum(counts) - counts)[wanted][place] + number], place
