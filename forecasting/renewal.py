"""The failures to come of parts with a life distribution, and of the parts that replace them."""

from functools import cache

import numpy as np

from prefect_reliability.estimators.core.arrays import Bools, Floats, Ints
from prefect_reliability.forecasting.fleet import (
    COVER_END,
    HORIZON,
    NOW,
    Cover,
    Detail,
    Gains,
    UsagePaths,
    by_span,
    span_slices,
)
from prefect_reliability.models.life import Life
from prefect_reliability.models.state import RenewalState


class RenewalProcess:
    """A part expects F(x) + ∫ M(x − u) dF(u) failures, F being its own remaining life and M the renewals.

    A part with no reported failure is only known to have run up to the delay ago, so its life is counted
    from then. The slots of a row of unknown usage stay together, since they share that usage.
    """

    fixed_rates = False

    def __init__(self, state: RenewalState, fleet: Cover, unknown: Bools) -> None:
        self.state, self.delay = state, fleet.delay
        self.modes: tuple[str | None, ...] = tuple(state.causes) or (None,)
        self.draws, self.row, self.age = state.draws, state.part_row, state.part_age
        self.slots = np.where(unknown[self.row] & (state.part_count > 0), state.part_count, 1.0)
        self.per_unit = state.part_count / self.slots
        self.count = self.per_unit * fleet.quantity[self.row]
        alone = np.ones(len(self.row), dtype=bool) if fleet.batch is None else ~fleet.batch[self.row]
        self.renews = (alone & state.renews).astype(float)
        self.excess_power = 1 if self.renews.any() else 2

    def features(self) -> list[Floats]:
        age = np.where(np.isnan(self.age), -self.state.usage_rates.age_days[self.row], self.age)
        return [age, self.slots, self.renews, self.state.life.stretch(self.row)]

    def gains(self, items: Ints, draws: Ints, paths: UsagePaths, days: Floats, detail: bool) -> Gains:
        state, slots = self.state, self.slots[items, None]
        life = state.life.take(draws, self.row[items])
        ages, recorded = paths.ahead(days), paths.behind(self.delay.days)
        log_alive = life.log_survival(recorded)
        top = log_alive.max(axis=-1, keepdims=True)
        log_quiet = np.minimum(top + np.log(np.exp(log_alive - top) @ self.delay.weights)[..., None], 0.0)
        log_left = np.minimum(life.log_survival(ages) - log_quiet, 0.0)
        first = events = -np.expm1(log_left)
        spread = None
        renews = self.renews[items, None, None]
        if renews.any():
            later, squares = np.zeros_like(first), np.zeros_like(first)
            for share, weight in _failure_quantiles(6 if detail else 3):
                with np.errstate(divide="ignore"):
                    since = ages - life.age_at(log_quiet + np.log1p(-share * first))
                renewals = life.renewals(since)
                later += weight * renewals
                if detail:
                    squares += weight * (life.renewals(since, variance=True) + renewals * (renewals + 1))
            events = first * (1 + later * renews)
            if detail:
                spread = self._renewing(life, ages, log_left, events, first * squares, items)
        elif detail:
            with np.errstate(divide="ignore"):
                log_none = np.log1p(first[0, ..., NOW] - first[0, ..., HORIZON])
            spread = Detail(np.broadcast_to(-1 / slots, log_none.shape), slots * log_none)
        log_start = life.log_survival(paths.behind(np.array([np.inf])))
        by_mode = events[:, None]
        if state.causes:
            causes = [cause.take(draws, self.row[items]) for cause in state.causes.values()]
            by_mode = self._split(
                life, causes, (recorded @ self.delay.weights)[..., None], ages, first, events
            )
        return Gains(by_mode * slots[..., None], slots * (log_quiet - log_start)[..., 0], spread)

    def _renewing(
        self, life: Life, ages: Floats, log_left: Floats, events: Floats, pairs: Floats, items: Ints
    ) -> Detail:
        """`pairs` is the mean of N(N − 1) up to each day. Within a period, failures are taken to fall evenly."""
        slots, renews = self.slots[items, None], self.renews[items, None]
        (each, cumulative), spans = span_slices(ages.shape[-1] - 2), by_span(events)
        gain, within = np.diff(ages[..., :COVER_END]), spans[..., each]
        rare = sum(life.renewals(gain * (0.5 + side / np.sqrt(12))) for side in (-1, 1))
        in_period = within * rare
        if np.max(rare) > 1:
            frequent = within * (within - 1) + life.renewals(gain, variance=True)
            in_period = np.where(rare > 1, frequent, in_period)
        to_date = pairs[..., 1:-1] * (spans[..., cumulative] / np.maximum(events[..., 1:-1], 1e-300)) ** 2
        in_period[..., 0] = to_date[..., 0]
        every = np.concatenate([in_period, to_date, pairs[..., [NOW, COVER_END]]], axis=-1)[0]
        # A part that has already failed unreported has a successor, which is about new.
        successor = renews * life.log_survival(ages[..., HORIZON] - ages[..., NOW])
        with np.errstate(divide="ignore"):
            log_none = np.logaddexp(
                log_left[..., HORIZON], np.log(-np.expm1(log_left[..., NOW])) + successor
            )[0]
        every *= (slots * renews)[..., None]
        return Detail(np.broadcast_to(-1 / slots, log_none.shape), slots * log_none, every)

    def _split(
        self, life: Life, causes: list[Life], recorded: Floats, ages: Floats, first: Floats, events: Floats
    ) -> Floats:
        """Divides each step's failures among the causes, as their hazards rise over the ages concerned."""
        steps = np.concatenate([recorded, ages], axis=-1)
        since = np.clip(steps[..., 1:] - steps[..., :1], 0, life.quantile(np.full((1, 1, 1, 1), 0.63)))
        own = -np.diff(np.stack([cause.log_survival(steps) for cause in causes], axis=1))
        new = -np.stack([cause.log_survival(since) for cause in causes], axis=1)
        own, new = (np.maximum(rise, 1e-300) for rise in (own, new))
        split = own / own.sum(axis=1, keepdims=True) * np.diff(first, prepend=0)[:, None]
        split += new / new.sum(axis=1, keepdims=True) * np.diff(events - first, prepend=0)[:, None]
        return np.cumsum(split, axis=-1)


@cache
def _failure_quantiles(count: int) -> list[tuple[float, float]]:
    """Gauss's points and weights on (0, 1), drawn towards both ends, where a quantile function is steep."""
    points, weights = np.polynomial.legendre.leggauss(count)
    place = (points + 1) / 2
    return list(zip(place**2 * (3 - 2 * place), 3 * place * (1 - place) * weights, strict=True))
