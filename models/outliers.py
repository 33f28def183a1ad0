"""The few records of a group that stand far apart from the rest, and the group without them.

Nothing here knows a kind of model. It reads only `GroupData`, in a few passes over each column.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from prefect_reliability.estimators.core.arrays import Floats, Ints
from prefect_reliability.estimators.core.tails import FEWEST, Tail, standing_apart
from prefect_reliability.models.common import attribute_numbers, floats
from prefect_reliability.schemas.model_input import GroupData

Finding = Literal["early_failure", "great_age", "odd_usage", "large_quantity", "large_value", "large_cost"]
Frame = Literal["units", "windows", "events", "renewals"]

_FALSE_ALARM = 0.005
"""For each end of each measure."""
_SUSPECT = 0.2
"""Ages that chance puts so far out less often than this are outliers only if they move the fit a long way."""
_SUSPECT_USAGE = 1.0
"""Slips among rates come in larger sets, whose chance is overstated, and sound rates move a fit little."""
_AGES_APART, _AMOUNTS_APART = 1.5, 3.0
_LEAST_PULL = 0.25
"""In standard errors. Records that could not move a fit this far are not worth a second fit."""
_LEVERAGE = {"young": 1.0, "old": 1.3, "usage": 0.8}
"""How far the outermost sound record on each measure moves a fit, beside the youngest failure."""
_LEAST_COST_SHARE = 0.1
_MOST_MODES = 30


@dataclass(frozen=True, eq=False)
class Outliers:
    """Rows of one frame of `GroupData`, their values on one measure, and the nearest value among the rest."""

    finding: Finding
    measure: str
    frame: Frame
    rows: Ints
    values: Floats
    nearest: float
    chance_move: float = 0.0
    """The standard errors by which as many sound records might move a fit. 0 where they are plainly not sound."""


def find_outliers(data: GroupData) -> list[Outliers]:
    """Those that could move a fit: on an age, a rate of use, a quantity, or a column that the model reads."""
    failed = pl.col("quantity").filter(pl.col("action") == "failure").sum()
    failures = float(data.events.select(failed).item()) if data.events.height else 0
    if not failures:
        return []
    found = [*_early(data), *_old(data, failures), *_odd_usage(data, failures), *_large(data, failures)]
    found = [one for one in found if len(one.rows)]
    return [one for one in found if not one.chance_move] or found


def find_cost_outliers(data: GroupData) -> list[Outliers]:
    """Recorded costs that make up much of their total. They bear on policies, and not on the fit."""
    found = []
    frames: dict[Frame, pl.DataFrame] = {"events": data.events, "renewals": data.renewals}
    for name, frame in frames.items():
        cost = floats(frame, "cost")
        each = cost / np.fmax(floats(frame, "quantity"), 1)
        rows, nearest, _ = _largest(each, np.ones(len(each)))
        if len(rows) and cost[rows].sum() >= _LEAST_COST_SHARE * np.nansum(cost):
            found.append(Outliers("large_cost", "cost", name, rows, each[rows], nearest))
    return found


def _early(data: GroupData) -> Iterator[Outliers]:
    """Among the failures of each common mode, since a mode can have figures of its own, and among the rest."""
    events = data.events.select("action", "mode").with_row_index("row").filter(action="failure")
    modes = events.drop_nulls("mode").group_by("mode").agg("row").filter(pl.col("row").list.len() >= FEWEST)
    modes = modes.sort(pl.col("row").list.len(), "mode", descending=True).head(_MOST_MODES)
    samples = [(rows.to_numpy(), modes.height) for rows in modes["row"] if len(rows) < events.height]
    # A process has a shape for each mode, so one mode's early failures are no outliers among another's.
    if samples and data.model.windows() == "process":
        events = events.filter(~pl.col("mode").is_in(modes["mode"].implode()).fill_null(False))
    samples.append((events["row"].to_numpy(), 1 + len(samples) * (data.model.windows() == "process")))
    count = floats(data.events, "quantity")
    for scale in data.model.age_scales():
        every = floats(data.events, f"age:{scale}")
        for among, looks in samples:
            age = every[among]
            if found := _odd_ages(age, count[among], count[among].sum(), high=False, looks=looks):
                (rows, nearest, _), chance_move = found
                yield Outliers("early_failure", scale, "events", among[rows], age[rows], nearest, chance_move)


def _old(data: GroupData, failures: float) -> Iterator[Outliers]:
    """Ends of windows and ages of events are one sample, so an old unit that failed along the way is no outlier."""
    windows, events = data.windows, data.events
    calendar = [] if windows["usage_known"].all() or "days" not in data.scales else ["days"]
    for scale in dict.fromkeys([*data.model.age_scales(), *calendar]):
        end, age = floats(windows, f"end:{scale}"), floats(events, f"age:{scale}")
        inside = age < end[events["window"].to_numpy()]
        ages, count = np.r_[end, age], np.r_[floats(windows, "quantity"), inside]
        if found := _odd_ages(ages, count, failures, high=True):
            (rows, nearest, _), chance_move = found
            ended, beyond = rows[rows < len(end)], np.flatnonzero(age > nearest)
            yield Outliers("great_age", scale, "windows", ended, end[ended], nearest, chance_move)
            yield Outliers("great_age", scale, "events", beyond, age[beyond], nearest, chance_move)


def _odd_usage(data: GroupData, failures: float) -> Iterator[Outliers]:
    """A unit read only once can have a digit too many or too few, and yet an age like that of other units."""
    unit, quantity = data.windows["unit"].to_numpy(), floats(data.windows, "quantity")
    count = floats(data.units, "quantity") * (np.bincount(unit, minlength=data.units.height) > 0)
    for meter in (scale for scale in data.model.age_scales() if scale != "days"):
        rate, end = floats(data.units, f"per_day:{meter}"), floats(data.windows, f"end:{meter}")
        with np.errstate(divide="ignore"):
            sides = (rate, 1 / rate)
        for side in sides:
            tail = standing_apart(side, count, high=True, false_alarm=_SUSPECT_USAGE, least_ratio=_AGES_APART)
            if not len(tail.rows):
                continue
            chance_move = _chance_move(tail, count, failures, _LEVERAGE["usage"])
            own = np.flatnonzero(np.isin(unit, tail.rows) & (end > 0))
            if _pull(end, quantity, own, failures) >= max(_LEAST_PULL, chance_move):
                nearest = tail.nearest if side is rate else 1 / tail.nearest
                yield Outliers("odd_usage", meter, "units", tail.rows, rate[tail.rows], nearest, chance_move)


def _odd_ages(
    ages: Floats, count: Floats, failures: float, *, high: bool, looks: int = 1
) -> tuple[Tail, float] | None:
    """The ages that stand apart and could matter, with their `Outliers.chance_move`."""
    tail = standing_apart(ages, count, high=high, false_alarm=_SUSPECT / looks, least_ratio=_AGES_APART)
    if not len(tail.rows):
        return None
    chance_move = _chance_move(tail, count, failures, _LEVERAGE["old" if high else "young"], looks)
    worth_a_fit = _pull(ages, count, tail.rows, failures) >= max(_LEAST_PULL, 0.7 * chance_move)
    return (tail, chance_move) if worth_a_fit else None


def _chance_move(tail: Tail, count: Floats, failures: float, leverage: float, looks: int = 1) -> float:
    """The shortest of n Weibull lives has a score of about log n, and seldom 4 more. Each further one adds less.

    benchmarks/bad_records.py measures how often sound fleets pass this.
    """
    if tail.chance < _FALSE_ALARM / looks:
        return 0.0
    return float(
        leverage * (np.log(failures * looks) + 4) * count[tail.rows].sum() ** 0.7 / np.sqrt(failures)
    )


def _large(data: GroupData, failures: float) -> Iterator[Outliers]:
    """A batch may well fail in numbers, so only the quantities on single units are compared."""
    quantity = floats(data.events, "quantity")
    single = floats(data.windows, "quantity")[data.events["window"].to_numpy()] == 1
    rows, nearest, _ = _largest(quantity, single.astype(float))
    if quantity[rows].sum() >= _LEAST_PULL * np.sqrt(failures):
        yield Outliers("large_quantity", "quantity", "events", rows, quantity[rows], nearest)
    watched = np.bincount(data.windows["unit"].to_numpy(), minlength=data.units.height) > 0
    for name in data.model.attributes():
        if name in getattr(data.model, "categorical", ()) or f"attr:{name}" not in data.units.columns:
            continue
        value = attribute_numbers(data, name)
        count = watched * floats(data.units, "quantity")
        rows, nearest, _ = _largest(value, count)
        if len(rows) and _pull(value, count, rows, failures) >= _LEAST_PULL:
            yield Outliers("large_value", name, "units", rows, value[rows], nearest)


def _largest(amounts: Floats, count: Floats) -> Tail:
    return standing_apart(amounts, count, high=True, false_alarm=_FALSE_ALARM, least_ratio=_AMOUNTS_APART)


def _pull(values: Floats, count: Floats, rows: Ints, failures: float) -> float:
    """Roughly how many standard errors `rows` could move a fit, erring high.

    It is their score for the shape of a Weibull that has the others' spread, over the root of the information.
    """
    rest = (values > 0) & (values < np.inf) & (count > 0)
    rest[rows] = False
    logs = np.log(values[rest])
    centre = np.average(logs, weights=count[rest])
    spread = np.sqrt(np.average((logs - centre) ** 2, weights=count[rest]))
    shape = np.clip(np.pi / np.sqrt(6) / max(spread, 1e-9), 1, 20)
    z, others = (np.minimum(shape * (one - centre), 300) for one in (np.log(values[rows]), logs))
    expected = failures * np.exp(z) / (count[rest] @ np.exp(others))
    return float(count[rows] @ ((1 + expected) * (1 + np.abs(z))) / np.sqrt(failures))


def without(data: GroupData, outliers: list[Outliers]) -> GroupData:
    """The group less these records. A window that ran too long ends at its last other event, if it has one."""

    def marked(frame: Frame, *, cost: bool = False) -> np.ndarray:
        mask = np.zeros(getattr(data, frame).height, dtype=bool)
        for one in outliers:
            if one.frame == frame and (one.finding == "large_cost") == cost:
                mask[one.rows] = True
        return mask

    def unpriced(frame: Frame) -> pl.DataFrame:
        rows, dear = getattr(data, frame), marked(frame, cost=True)
        return rows.with_columns(pl.when(pl.Series(~dear)).then("cost")) if dear.any() else rows

    windows, events = data.windows, unpriced("events")
    window, odd_event, too_long = events["window"].to_numpy(), marked("events"), marked("windows")
    dropped = marked("units")[windows["unit"].to_numpy()]
    if data.model.windows() == "lives":
        dropped[window[odd_event]] = True
    last = np.full(windows.height, -1)
    np.maximum.at(last, window[~odd_event], np.flatnonzero(~odd_event))
    dropped |= too_long & ((last < 0) | (data.model.windows() == "lives"))
    if len(cut := np.flatnonzero(too_long & ~dropped)):
        if data.dated:
            sooner = np.zeros(windows.height)
            sooner[cut] = floats(windows, "end:days")[cut] - floats(events, "age:days")[last[cut]]
            windows = windows.with_columns(pl.col("slack_days") + sooner)
        windows = windows.with_columns(
            windows[f"end:{scale}"].clone().scatter(cut, events[f"age:{scale}"].gather(last[cut]))
            for scale in data.scales
        )
    number = pl.Series("window", np.where(dropped, np.nan, np.cumsum(~dropped) - 1), nan_to_null=True)

    def renumbered(frame: pl.DataFrame) -> pl.DataFrame:
        if "window" not in frame.columns:
            return frame
        return frame.with_columns(number.gather(frame["window"]).cast(pl.Int64))

    readings = data.readings
    if readings.height:
        readings = renumbered(readings.filter(~too_long[readings["window"].to_numpy()])).drop_nulls("window")
    return replace(
        data,
        windows=renumbered(windows).drop_nulls("window"),
        events=renumbered(events.filter(~odd_event)).drop_nulls("window"),
        readings=readings,
        running=renumbered(data.running),
        renewals=unpriced("renewals"),
    )
