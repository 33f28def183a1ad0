"""Sets odd meter readings aside, carries changed meters on, and says which rows those were.

Only the reading is set aside. Its row stays, and takes its place on the unit's path as a row with a blank would.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.warehouse.exposure.notes import Notes
from prefect_reliability.warehouse.exposure.odd_readings import Readings, Verdict, judge, usual_rates
from prefect_reliability.warehouse.exposure.paths import Floats, Ints, Mask, Paths, largest, pairs
from prefect_reliability.warehouse.exposure.rows import ModelRows
from prefect_reliability.warehouse.exposure.spans import Spans, numbers
from prefect_reliability.warehouse.exposure.usual_usage import SLACK_DAYS
from prefect_reliability.wording import brief

_NOT_READ, _SENTINEL = len(Verdict), len(Verdict) + 1
_FINDINGS = {
    Verdict.TOO_HIGH: "too_high",
    Verdict.TOO_LOW: "too_low",
    Verdict.REPLACED: "meter_replaced",
    Verdict.ROLLED_OVER: "meter_rolled_over",
    Verdict.TENFOLD: "tenfold",
    _NOT_READ: "not_read",
    _SENTINEL: "sentinel",
}
_ALL_NINES = [10.0**digits - last for digits in range(5, 11) for last in (1, 0.1, 0.01)]
_PATTERNS = [float(digit * length) for digit in "123456789" for length in range(4, 10)]
_PATTERNS += [float("123456789"[:length]) for length in range(4, 10)]
_NEXT_TO_NOTHING = 1e-3
_MATERIAL = 0.01
_SLIGHT_DAYS = 31
_FEWEST_FALLS = 20
_OPENING = -1


@dataclass(frozen=True, eq=False)
class Vetted:
    """The frames with one meter put right, and the `findings`: unit, time, record, finding, value."""

    units: pl.DataFrame
    events: pl.DataFrame
    findings: pl.DataFrame


def vet_meter(
    meter: str, rows: ModelRows, units: pl.DataFrame, events: pl.DataFrame, spans: Spans, notes: Notes
) -> Vetted:
    """Judge every reading of `meter`, the units file's included. Without days, nothing says what is usual."""
    if spans.scale != "days":
        return Vetted(units, events, pl.DataFrame())
    column = f"meter:{meter}"
    written = np.r_[numbers(events, column), numbers(units, column)]
    points, row = _points(written, meter, rows, units, events, spans)
    if not len(row):
        return Vetted(units, events, pl.DataFrame())
    renews = np.r_[events["action"].is_in(["failure", "preventive"]).to_numpy(), np.zeros(units.height, bool)]
    verdict, offset = _verdicts(points, row != _OPENING, renews[row], meter, rows.name, notes)
    if not verdict.any():
        return Vetted(units, events, pl.DataFrame())

    # A units file that events have passed has a note of its own.
    verdict[(row >= events.height) & (verdict == Verdict.TOO_LOW)] = Verdict.SOUND
    unused = np.isin(verdict, [Verdict.TOO_HIGH, Verdict.TOO_LOW, _NOT_READ, _SENTINEL])
    shift = np.zeros(len(written))
    shift[row[row != _OPENING]] = np.where(unused, np.nan, offset)[row != _OPENING]
    used = pl.Series(column, written + shift, nan_to_null=True)
    if (after := f"after:{meter}") in events.columns:
        events = events.with_columns(pl.col(after) + np.nan_to_num(shift[: events.height]))
    found = np.flatnonzero(verdict)
    findings = pl.DataFrame(
        {
            "unit": points.unit[found],
            "time": points.time[found],
            "record": pl.concat([events["record"], units["record"]]).gather(row[found]),
            "finding": pl.Series(verdict[found]).replace_strict({int(k): v for k, v in _FINDINGS.items()}),
            "value": points.value[found],
        }
    )
    return Vetted(
        units.with_columns(used[events.height :]), events.with_columns(used[: events.height]), findings
    )


def _points(
    written: Floats, meter: str, rows: ModelRows, units: pl.DataFrame, events: pl.DataFrame, spans: Spans
) -> tuple[Readings, Ints]:
    """The readings in order, and the place of each in `written`, or `_OPENING` for a unit's meter on day 0."""
    unit = np.r_[events["unit"].to_numpy(), np.arange(units.height)]
    time = np.r_[numbers(events, "time"), spans.read_at]
    # The members of a batch each have a meter of their own.
    row = np.flatnonzero(np.isfinite(written + time) & (numbers(units, "quantity") <= 1)[unit])
    read = np.flatnonzero(np.bincount(unit[row], minlength=units.height))
    opening = np.where(spans.start > 0, 0.0, np.nan_to_num(spans.entry[meter]))[read]
    if rows.ages == "first_record":
        opening[:] = np.nan
    unit, time, value = np.r_[read, unit[row]], np.r_[0.0 * read, time[row]], np.r_[opening, written[row]]
    row = np.r_[np.full(len(read), _OPENING), row]
    order = np.argsort(pairs(unit, np.where(row == _OPENING, -np.inf, time)), kind="stable")
    same = (np.diff(unit[order]) == 0) & (np.diff(time[order]) == 0) & (row[order][:-1] != _OPENING)
    if same.any():
        tied = np.r_[False, same] | np.r_[same, False]
        among = order[tied]
        order[tied] = among[np.lexsort((value[among], time[among], unit[among]))]
    # A units file that lags a little behind the events is common, and must not put them in doubt.
    this, last = value[order][1:], value[order][:-1]
    order = order[
        np.r_[True, (row[order][1:] < events.height) | ~((this < last) & (this > last / 2))][: len(order)]
    ]
    return Readings(unit[order], time[order], value[order]), row[order]


def _verdicts(
    points: Readings, real: Mask, renews: Mask, meter: str, model: str, notes: Notes
) -> tuple[Ints, Floats]:
    """What each point is found to be, and what earlier meters add to it."""
    verdict, offset = np.zeros(len(real), dtype=np.int8), np.zeros(len(real))
    verdict[real & _sentinels(points.value, real.sum())] = _SENTINEL
    rate = usual_rates(points.take(~real | ((verdict == 0) & (points.value > 0))), notes.group, notes.groups)
    verdict[real & (verdict == 0) & _not_read(points, renews, rate[notes.group[points.unit]])] = _NOT_READ
    if np.isnan(rate).any():
        return verdict, offset

    # Several rows of one visit repeat one reading, which is no further evidence for it.
    left = np.flatnonzero(verdict == 0)
    fresh = ~real[left]
    fresh[1:] |= (np.diff(points.time[left]) != 0) | (np.diff(points.value[left]) != 0)
    distinct, copy_of = points.take(left[fresh]), np.cumsum(fresh) - 1
    _require_running_total(distinct, meter, model)
    found, added = judge(distinct, notes.group, rate)
    verdict[left], offset[left] = found[copy_of], added[copy_of]
    return verdict, offset


def _sentinels(value: Floats, count: int) -> Mask:
    """Five or more nines, and any other pattern, such as 8888 or 12345, that is too common for chance."""
    typed, times = np.unique(value[np.isin(value, _PATTERNS)], return_counts=True)
    return np.isin(value, [*_ALL_NINES, *typed[times > 2 + count / 500]])


def _not_read(points: Readings, renews: Mask, rate: Floats) -> Mask:
    """Zeros, and on a repair next to nothing or a copy of the last repair's reading, that cannot be true."""
    unit, time, value = points.unit, points.time, points.value
    moved = -largest(unit[value > 0], -time[value > 0], unit.max() + 1)
    blank = (value == 0) & (time > moved[unit])
    blank |= renews & (time > SLACK_DAYS) & ((value == 0) | (value < _NEXT_TO_NOTHING * rate * time))
    repairs = np.flatnonzero(renews)
    run = np.r_[True, (np.diff(unit[repairs]) != 0) | (np.diff(value[repairs]) != 0)][: len(repairs)]
    since = time[repairs] - time[repairs][run][np.cumsum(run) - 1]
    blank[repairs[since > SLACK_DAYS]] = True
    return blank


def _require_running_total(points: Readings, meter: str, model: str) -> None:
    opens = points.opens()
    later = ~opens[1:] & ~opens[:-1]
    falls = int((np.diff(points.value)[later] < 0).sum())
    if falls >= _FEWEST_FALLS and falls > later.sum() / 3:
        raise InputError(
            f"models.{model}: {meter} falls at {falls:,} of the {later.sum():,} steps from one reading of a unit to "
            "its next, so it is not a running total. Check the sources' `meters`, and that all use one unit of measure."
        )


def note_findings(meter: str, vetted: Vetted, paths: Paths, notes: Notes) -> None:
    """Count and name the findings. Odd readings are a warning where, taken as written, they would matter."""
    if vetted.findings.is_empty():
        return
    unit, time = vetted.findings["unit"].to_numpy(), numbers(vetted.findings, "time")
    expected = paths.at(unit, time)
    findings = vetted.findings.with_columns(
        unit_id=vetted.units["unit_id"].gather(unit),
        measure=pl.lit(meter),
        expected=pl.Series(expected, nan_to_null=True),
        rate=np.nan_to_num(paths.rate[unit]),
        error=np.abs(numbers(vetted.findings, "value") - np.nan_to_num(expected)),
    ).sort("error", descending=True, maintain_order=True)

    def having(*names: str) -> pl.DataFrame:
        return findings.filter(pl.col("finding").is_in(names))

    def read(row: dict[str, Any]) -> str:
        return f"unit {row['unit_id']} reads {brief(row['value'])}"

    def against_path(row: dict[str, Any]) -> str:
        return read(row) + ("" if row["expected"] is None else f", taken as {brief(row['expected'])}")

    # Rounded readings, and dates known only to the month, put sound records slightly out of order.
    slight = pl.col("finding").is_in(["too_high", "too_low"]) & (
        pl.col("error") <= _SLIGHT_DAYS * pl.col("rate")
    )
    notes.count(
        f"readings_of_{meter}_out_of_order",
        f"Readings of {meter} that are out of order by under a month's use, and give way to those around them",
        notes.tally(findings.filter(slight)["unit"].to_numpy()),
    )
    odd = having("too_high", "too_low", "sentinel").filter(~slight)
    usage = notes.tally(np.arange(paths.units), np.nan_to_num(largest(paths.unit, paths.value, paths.units)))
    matters = notes.tally(odd["unit"].to_numpy(), numbers(odd, "error")) > _MATERIAL * usage
    text = f"Readings of {meter} not used, as they fit neither their unit's usage nor the fleet's"
    notes.doubt(f"odd_readings_of_{meter}", text, odd, against_path, matters)
    text = f"Readings of {meter} taken as not read, as they are at or near zero, or repeat the last repair's"
    notes.doubt(f"blank_readings_of_{meter}", text, having("not_read"), against_path, False)
    text = f"Readings of {meter} at which a replaced or rolled-over meter is carried on from the old one"
    changed = having("meter_replaced", "meter_rolled_over")
    # A lost digit looks just like a roll-over, unless a later reading bears one out on some unit of the group.
    last_read = largest(paths.unit, paths.time, paths.units)
    rolled = having("meter_rolled_over")
    on, borne_out = rolled["unit"].to_numpy(), numbers(rolled, "time") < last_read[rolled["unit"].to_numpy()]
    in_doubt = (notes.tally(on[borne_out]) == 0) & (
        notes.tally(on, numbers(rolled, "error")) > _MATERIAL * usage
    )
    notes.doubt(f"changed_meters_of_{meter}", text, changed, against_path, in_doubt)
    text = f"Readings of {meter} used as written, though from there on the unit's meter seems to be in tenths"
    notes.doubt(f"tenfold_readings_of_{meter}", text, having("tenfold"), read, True)
