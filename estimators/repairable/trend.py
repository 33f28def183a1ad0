"""Tests that condition on each unit's count, and so hold whatever its frailty: trend, and equal shapes."""

import numpy as np
from scipy.special import chdtr, chdtrc, fdtr, fdtrc, ndtr

from prefect_reliability.estimators.core.arrays import Floats
from prefect_reliability.estimators.core.folding import sum_by
from prefect_reliability.estimators.core.result import Check
from prefect_reliability.estimators.repairable.fleet import Fleet
from prefect_reliability.estimators.repairable.modes import Modes

SIGNIFICANT = 0.05
_SLIGHT = 0.01
"""A mean position this close to the middle is that of a shape within about 4% of 1."""


def trend_checks(fleet: Fleet, modes: Modes) -> list[Check]:
    """The Laplace and MIL-HDBK-189 tests of a constant failure rate, overall and by mode. A trend is no misfit."""
    position, weight = _positions(fleet), fleet.events.quantity - fleet.closes_window
    bucket, count = modes.of_event + 1, len(modes.names)
    sums = np.array(
        [sum_by(bucket, weight * values, count + 1) for values in (1.0, position, -np.log(position))]
    )
    sums[:, 0] = sums.sum(axis=1)
    rows = []
    for mode, (events, total, depth) in zip(
        (None, *modes.names[: count * (count > 1)]), sums.T, strict=False
    ):
        if events < 3:
            continue
        lean = total / events - 0.5
        laplace = lean * np.sqrt(12 * events)
        military = 2 * min(chdtr(2 * events, 2 * depth), chdtrc(2 * events, 2 * depth))
        for name, statistic, p_value, rising in (
            ("laplace_trend", laplace, 2 * ndtr(-abs(laplace)), lean > 0),
            ("mil_hdbk_trend", 2 * depth, military, depth < events),
        ):
            slight = abs(lean) < _SLIGHT and abs(depth / events - 1) < 4 * _SLIGHT
            finding = f"The failure rate (ROCOF) {'rises' if rising else 'falls'} {'slightly ' * bool(slight)}with age."
            finding = finding if p_value < SIGNIFICANT else "There is no clear trend with age."
            rows.append(Check(mode, name, float(statistic), float(p_value), None, finding))
    return rows


def equal_shape_checks(fleet: Fleet, modes: Modes) -> list[Check]:
    """The F test for two modes, and Bartlett's for any number, on the events of known cause.

    They need every window to open at age zero and to be fully reported; otherwise there are none.
    """
    windows, delay, count = fleet.windows, fleet.delay, len(modes.names)
    late = (
        delay is not None and windows.slack_days is not None and (windows.slack_days < delay.days.max()).any()
    )
    if count < 2 or late or windows.start.any():
        return []
    weight, bucket = fleet.events.quantity - fleet.closes_window, modes.of_event + 1
    depth = sum_by(bucket, weight * np.log(windows.end[fleet.events.window] / fleet.events.age), count + 1)[
        1:
    ]
    events = sum_by(bucket, weight, count + 1)[1:]
    events, depth = events[depth > 0], depth[depth > 0]
    if len(events) < 2:
        return []
    means, total, degrees = depth / events, events.sum(), len(events) - 1
    bartlett = 2 * (total * np.log(depth.sum() / total) - events @ np.log(means))
    bartlett = max(bartlett, 0.0) / (1 + ((1 / events).sum() - 1 / total) / (6 * degrees))
    tests = [("equal_shapes_bartlett", bartlett, chdtrc(degrees, bartlett))]
    if len(events) == 2:
        ratio = means[0] / means[1]
        tests.append(("equal_shapes_f", ratio, 2 * min(fdtr(*2 * events, ratio), fdtrc(*2 * events, ratio))))
    return [Check(None, name, float(value), float(p), None, shape_finding(p)) for name, value, p in tests]


def shape_finding(p_value: float) -> str:
    return "The modes' shapes differ." if p_value < SIGNIFICANT else "One shape could serve every mode."


def _positions(fleet: Fleet) -> Floats:
    """The share of its window's reported exposure that lies before each event: uniform, if there is no trend."""
    windows, window, delay = fleet.windows, fleet.events.window, fleet.delay
    before, length = fleet.events.age - windows.start[window], (windows.end - windows.start)[window]
    if delay is None or windows.slack_days is None or windows.per_day is None:
        return before / length
    whole, part = np.zeros(len(windows.end)), before.copy()
    reach = (np.maximum(delay.days.max() - windows.slack_days, 0.0) * windows.per_day)[window]
    recent = np.flatnonzero(length - before < reach)
    recent_window, recent_before = window[recent], before[recent]
    for days, weight in zip(delay.days, delay.weights, strict=True):
        hidden = np.maximum(days - windows.slack_days, 0.0) * windows.per_day
        visible = np.maximum(windows.end - windows.start - hidden, 0.0)
        whole += weight * visible
        part[recent] -= weight * np.maximum(recent_before - visible[recent_window], 0.0)
    whole = whole[window]
    return np.where((whole > 0) & (part > 0), part / np.maximum(whole, 1e-300), before / length)
