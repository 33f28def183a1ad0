"""Each row's age and daily pace, where its meter may never have been read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from prefect_reliability.estimators.core.arrays import Bools, Floats
from prefect_reliability.models.state import FleetState, UsageRates
from prefect_reliability.planning.policies.rule import Standing

_Z = np.linspace(-5.0, 5.0, 41)


@dataclass(frozen=True, eq=False)
class Watch:
    """The ages in days between which each row of unknown usage was observed, and saw no event."""

    start_days: Floats
    end_days: Floats
    limit: Mapping[str, float] = field(default_factory=dict)
    """The meter readings at which observation ends."""


def standing_of(
    state: FleetState,
    log_no_event: Callable[[Floats, Floats], Floats],
    watch: Watch | None = None,
    delay_days: float = 0.0,
) -> Standing:
    """An unknown rate becomes its mean given the fleet's spread, and that the unit has had no event.

    Heavy users claim sooner, so a long time with no claim points to light use.
    """
    usage_rates = state.usage_rates
    per_day, watched = usage_rates.per_day(0, usage_rates.rates), np.zeros((len(state.age), 2))
    unknown = np.isnan(per_day) & np.isfinite(usage_rates.age_days)
    per_day = np.where(np.isfinite(usage_rates.age_days), per_day, np.nan)
    if unknown.any():
        rates = usage_rates.rates[unknown]
        meter, _, typical = usage_rates.unknown_meter()
        guess = np.tile(typical, (len(rates), 1))
        unknown_usage = np.isnan(state.age[unknown])
        if usage_rates.usage is not None and unknown_usage.any():
            spans = _spans(watch, unknown, delay_days)
            limit = watch.limit.get(usage_rates.meters[meter], np.inf) if watch else np.inf
            guess[:, meter] = _rate_given_no_event(usage_rates, typical, meter, spans, limit, log_no_event)
            spans = np.minimum(spans, limit / guess[:, [meter]])
            watched[unknown] = spans * unknown_usage[:, None]
        per_day[unknown] = usage_rates.per_day(0, np.where(np.isnan(rates), guess, rates))
        watched = np.nan_to_num(watched * per_day[:, None])
    age = np.where(np.isnan(state.age), per_day * usage_rates.age_days, state.age)
    return Standing(age, per_day, unknown & np.isfinite(per_day), watched, delay_days)


def _spans(watch: Watch | None, rows: Bools, delay_days: float) -> Floats:
    if watch is None:
        return np.zeros((int(rows.sum()), 2))
    start, end = np.nan_to_num(watch.start_days[rows]), np.nan_to_num(watch.end_days[rows])
    return np.column_stack([start, np.maximum(end - delay_days, start)])


def _rate_given_no_event(
    usage_rates: UsageRates,
    typical: Floats,
    meter: int,
    spans: Floats,
    limit: float,
    log_no_event: Callable[[Floats, Floats], Floats],
) -> Floats:
    assert usage_rates.usage is not None
    candidates = np.tile(typical, (len(_Z), 1))
    rates = candidates[:, meter] = np.exp(usage_rates.usage[0, 0] + usage_rates.usage[0, 1] * _Z)
    gain = usage_rates.per_day(0, candidates)
    distinct, index = np.unique(spans[:, 0] + 1j * spans[:, 1], return_inverse=True)
    start, end = (np.minimum(days[:, None], limit / rates) * gain for days in (distinct.real, distinct.imag))
    return (softmax(log_no_event(start, end) - _Z**2 / 2, axis=1) @ rates)[index]
