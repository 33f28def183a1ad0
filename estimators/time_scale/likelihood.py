"""The likelihood of lives on a blended scale, and its maximum.

The parameters are the scale's splits, then mu and log sigma of the log age as a multiple of the centre's,
then the covariates' coefficients, then those of the usage distribution where it is estimated.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.distributions import LifeDistribution
from prefect_reliability.estimators.core.folding import fold_alike
from prefect_reliability.estimators.core.optimise import Derivatives, Likelihood, climb
from prefect_reliability.estimators.time_scale.lives import Rows, UnknownUsageRows, UsageLives
from prefect_reliability.estimators.time_scale.paths import clock_reading, stretches
from prefect_reliability.estimators.time_scale.scale import Scale
from prefect_reliability.estimators.time_scale.terms import Mixture, Plain, Trial, Turn

LikelihoodTerm = Plain | Turn | Mixture
_BATCH = 16384
"""Lives to a term, so that its working arrays stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class ScaleModel:
    """Lives, a form of scale and a life distribution."""

    lives: UsageLives
    scale: Scale
    life: LifeDistribution
    terms: tuple[LikelihoodTerm, ...]
    exact_failures: float
    constant: float

    @classmethod
    def of(cls, lives: UsageLives, scale: Scale, life: LifeDistribution) -> "ScaleModel":
        rows, paths = lives.rows, stretches(lives)
        exact, usage_rates = rows.failed & ~rows.bracketed, paths.usage_rates[:, paths.last]
        clock = clock_reading(rows.end, lives.clock)
        bent = exact & (np.abs(usage_rates * clock - rows.end) > 1e-9 * rows.end).any(axis=0)
        terms = list(_known_terms(lives, scale))
        if bent.any():
            lifted = replace(scale, form="linear").features
            terms.append(Turn(lifted(usage_rates[:, bent]), lifted(rows.end[:, bent]), rows.count[bent]))
        failures = float(rows.count @ exact)
        constant = -float(rows.count[exact & ~bent] @ np.log(clock[exact & ~bent]))
        if lives.unknown_usage is not None:
            terms += [
                *_usage_terms(lives.unknown_usage, scale),
                *_entry_terms(lives, lives.unknown_usage, scale),
            ]
            unknown_usage = lives.unknown_usage.rows
            timed = unknown_usage.failed & ~unknown_usage.bracketed
            failures += float(unknown_usage.count @ timed)
            constant -= float(unknown_usage.count[timed] @ np.log(lives.unknown_usage.usage.end_days[timed]))
        return cls(lives, scale, life, tuple(terms), failures, constant)

    @property
    def size(self) -> int:
        """The number of splits."""
        return len(self.scale.names) - 1

    @property
    def _others(self) -> Floats:
        """Starting values of the coefficients and the usage parameters."""
        unknown = self.lives.unknown_usage
        return np.append(np.zeros(len(self.lives.rows.design)), unknown.usage.start if unknown else [])

    def trial(self, theta: Floats) -> Trial:
        mu, log_sigma = theta[self.size : self.size + 2]
        shares = self.scale.shares(theta[: self.size])
        coef, free = np.split(theta[self.size + 2 :], [len(self.lives.rows.design)])
        return Trial(self.scale, self.life, shares, mu, np.exp(log_sigma), coef, free)

    def typical(self, theta: Floats) -> Floats:
        """A point on the path of a unit with the median rate of each measure."""
        point, unknown_usage = self.scale.centre.copy(), self.lives.unknown_usage
        if unknown_usage:
            point[unknown_usage.meter] = (
                np.exp(unknown_usage.usage.fleet(self.trial(theta).free)[0]) * point[self.lives.clock]
            )
        return point

    def value(self, theta: Floats) -> float:
        trial = self.trial(theta)
        total = sum(term.value(trial) for term in self.terms) - self.exact_failures * theta[self.size + 1]
        if self.lives.unknown_usage is not None:
            total += self.lives.unknown_usage.usage.seen_derivatives(trial.free)[0]
        return float(total + self.constant - self.lives.without_failures @ trial.coef**2 / 2)

    def derivatives(self, theta: Floats) -> Derivatives:
        trial, measures, size = self.trial(theta), self.size + 1, len(theta) + 1
        value = self.constant - self.exact_failures * theta[measures]
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        gradient[measures + 1] = -self.exact_failures
        pieces = [(0, term.derivatives(trial)) for term in self.terms]
        if self.lives.unknown_usage is not None:
            pieces.append(
                (size - len(trial.free), self.lives.unknown_usage.usage.seen_derivatives(trial.free))
            )
        # A coefficient with no failure behind it has no maximum, and gets a standard normal prior.
        prior = self.lives.without_failures.astype(float)
        pieces.append((measures + 2, (-prior @ trial.coef**2 / 2, -prior * trial.coef, -np.diag(prior))))
        for first, (height, slope, bend) in pieces:
            span = slice(first, first + len(slope))
            value += height
            gradient[span] += slope
            hessian[span, span] += bend
        slopes, bends = self.scale.share_slopes(theta[: self.size])
        chain = np.eye(size)[1:]
        chain[: self.size, :measures] = slopes
        hessian = chain @ hessian @ chain.T
        hessian[: self.size, : self.size] += bends @ gradient[:measures]
        return float(value), chain @ gradient, hessian

    def likelihood(self, splits: Floats | None = None) -> Likelihood:
        """The likelihood within its bounds, or with the scale held at `splits`."""
        rest = np.full(2 + len(self._others), np.inf)
        low, high = (np.zeros(self.size), np.ones(self.size)) if splits is None else (splits, splits)
        return Likelihood(
            self.value, derivatives=self.derivatives, lower=np.append(low, -rest), upper=np.append(high, rest)
        )

    def start(self) -> Floats:
        """Equal shares, and an exponential life with the right number of failures."""
        shares, rows = np.full(self.size + 1, 1 / (self.size + 1)), self.lives.rows
        exposure = rows.count @ (self.scale.age(shares, rows.end) - self.scale.age(shares, rows.start))
        mean = max(exposure * self.lives.units / rows.count.sum() / self.lives.events, 0.1)
        return np.concatenate([self.scale.splits(shares), [np.log(mean), 0.0], self._others])

    def best_at(self, shares: Floats, near: Floats) -> tuple[Floats, float]:
        """The best parameters for these shares, and their log-likelihood."""
        splits = self.scale.splits(shares)
        starts = (np.append(splits, theta[self.size :]) for theta in (near, self.start()))
        held = self.likelihood(splits)
        theta, (value, _, _) = climb(held, max(starts, key=held.at))
        return theta, value


@dataclass(frozen=True, eq=False)
class Summit:
    """The highest point found, not yet verified, and the log-likelihood of each measure alone."""

    model: ScaleModel
    theta: Floats
    log_likelihood: float
    alone: tuple[float, ...]


def find_summit(model: ScaleModel) -> Summit:
    """Climb from equal shares, and again from any single measure that does better."""
    theta, (value, _, _) = climb(model.likelihood(), model.start())
    corners = [model.best_at(shares, theta) for shares in np.eye(model.size + 1)]
    corner, height = max(corners, key=lambda top: top[1])
    if height > value:
        theta, value = corner, height
    shares = model.trial(theta).shares
    if model.size > 1:
        model = replace(model, scale=model.scale.ending_with(int(np.argmax(shares))))
    start = np.append(model.scale.splits(shares), theta[model.size :])
    theta, (value, _, _) = climb(model.likelihood(), start)
    return Summit(model, theta, value, tuple(height for _, height in corners))


def _known_terms(lives: UsageLives, scale: Scale) -> Iterator[LikelihoodTerm]:
    def features(of: Rows, *cases: Floats) -> Floats:
        return np.vstack([scale.features(np.hstack(cases)), np.tile(of.design, len(cases))])

    for first in range(0, len(lives.rows), _BATCH):
        rows = lives.rows.take(slice(first, first + _BATCH))
        waiting = (rows.visible < 1).any(axis=0)
        if len(exact := rows.take(rows.failed & ~rows.bracketed)):
            yield Plain(features(exact, exact.end), exact.count, density=True)
        running, late = rows.take(~rows.failed & ~waiting), rows.take(rows.start.any(axis=0))
        if len(running) or len(late):
            points = np.hstack([features(running, running.end), features(late, late.start)])
            yield Plain(points, np.append(running.count, -late.count))
        if len(found := rows.take(rows.bracketed)):
            yield Mixture(
                features(found, found.after, found.end),
                np.outer([1.0, -1.0], np.ones(len(found))),
                found.count,
            )
        if len(recent := rows.take(waiting)):
            mix = np.array([recent.chance, 1 - recent.chance])
            yield Mixture(features(recent, *map(recent.along, recent.visible)), mix, recent.count)


def _usage_terms(unknown_usage: UnknownUsageRows, scale: Scale) -> Iterator[LikelihoodTerm]:
    """Each unread life averaged over the usage rate, and watched only until it would pass the meter's limit."""
    rows, usage = unknown_usage.rows, unknown_usage.usage
    start, end = usage.start_days, usage.end_days
    origin, copies = (np.broadcast_to(column, len(rows)) for column in (usage.origin_days, usage.copies))
    copies = np.where(rows.failed, 1.0, copies)
    daily = np.nan_to_num(rows.end / end)
    with np.errstate(all="ignore"):
        after = np.fmax.reduce(rows.after / daily, axis=0)
    waiting = (rows.visible < 1).any(axis=0)
    low, high = start + rows.visible * (end - start)
    low = np.where(rows.bracketed, after, low)
    # The lower end is folded as a gap, which keeps a narrow bracket's width.
    columns = np.array(
        [start, origin, copies, high, np.maximum(high - low, 0.0), rows.chance, *daily, *np.exp(rows.design)]
    )
    kinds = {
        "timed": rows.failed & ~rows.bracketed,
        "bracketed": rows.bracketed,
        "running": ~rows.failed & ~waiting,
        "waiting": waiting,
    }
    for kind, chosen in kinds.items():
        if chosen.any():
            yield from _in_batches(
                kind, columns[:, chosen], (rows.count / copies)[chosen], unknown_usage, scale
            )
    if unknown_usage.truncated and (late := start > 0).any():
        columns[3:6] = 0.0  # Only the entry matters now, so more rows fold.
        yield from _in_batches("entered", columns[:, late], (rows.count / copies)[late], unknown_usage, scale)


def _entry_terms(
    lives: UsageLives, unknown_usage: UnknownUsageRows, scale: Scale
) -> Iterator[LikelihoodTerm]:
    """A read unit's rate is evidence on the fleet's only given that it, of all units, lived to enter."""
    sampled = lives.rows.original & ~np.isin(lives.rows.number, unknown_usage.apart)
    rows = lives.rows.take(sampled & (lives.rows.start[lives.clock] > 0))
    if unknown_usage.truncated and len(rows):
        yield Plain(np.vstack([scale.features(rows.start), rows.design]), rows.count)
        start, daily = rows.start[lives.clock], rows.start / rows.start[lives.clock]
        daily[unknown_usage.meter] = 0.0
        zeros = np.zeros(len(rows))
        yield from _in_batches(
            "entered",
            np.array([start, zeros, zeros + 1, zeros, zeros, zeros, *daily, *np.exp(rows.design)]),
            rows.count,
            unknown_usage,
            scale,
        )


def _in_batches(
    kind: str, columns: Floats, count: Floats, unknown_usage: UnknownUsageRows, scale: Scale
) -> Iterator[LikelihoodTerm]:
    folded, count = fold_alike(columns, count)
    for first in range(0, len(count), step := _BATCH // len(unknown_usage.usage.rates)):
        yield _over_rates(
            kind, folded[:, first : first + step], count[first : first + step], unknown_usage, scale
        )


def _over_rates(
    kind: str, columns: Floats, count: Floats, unknown_usage: UnknownUsageRows, scale: Scale
) -> Mixture:
    (start, origin, copies, end, gap, chance), usage = columns[:6], unknown_usage.usage
    rates, ones = usage.rates[:, None], np.ones(len(count))
    cover = usage.meter_limit / rates - origin
    ends, mix = [end], np.ones((len(rates), len(count)))
    if kind == "timed":
        # The failure was seen, so the rate was low enough to keep it under the limit.
        room = np.log(usage.meter_limit / rates / (origin + end)) / np.log(rates[1] / rates[0])
        mix, cover = np.clip(room + 0.5, 1e-200, 1.0), np.full_like(cover, np.inf)
    elif kind == "entered":
        ends, count = [start], -count
    elif kind != "running":
        ends = [end - gap, end]
        mix = np.repeat([ones, -ones] if kind == "bracketed" else [chance, 1 - chance], len(rates), axis=0)
    rate = np.tile(np.arange(len(rates)), len(ends))
    measures, factors = np.split(columns[6:], [len(scale.names)])  # Covariates are folded as factors.
    daily, design = np.repeat(measures[:, None, :], len(rate), axis=1), np.tile(np.log(factors), len(rate))
    daily[unknown_usage.meter] = rates[rate]
    # A unit whose cover ended before it entered is known to have lasted only until then.
    entered = np.clip(cover, 0.0, start) if unknown_usage.truncated else np.broadcast_to(start, cover.shape)
    days = np.vstack([np.maximum(np.minimum(one, cover), entered) for one in ends])
    # A case that left cover before it entered has a ratio of one, and two vast hazards would not quite cancel.
    watched = (days > start) | (kind == "timed") | unknown_usage.truncated

    def features(at: Floats) -> Floats:
        points = (daily * np.where(watched, at, 0.0)).reshape(len(daily), -1)
        return np.vstack([scale.features(points), design])

    entry = features(np.tile(entered, (len(ends), 1))) if start.any() else None
    return Mixture(
        features(days), mix, count, kind == "timed", entry, copies, usage, rate, not unknown_usage.truncated
    )
