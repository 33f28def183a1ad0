"""Which months of each shipment a triangle has observed, and how many units came back in them.

Many charts leave a month without returns blank. So a blank is a zero, unless the chart writes its zeros, or a run
of blanks at the start or end of the lines would be too unlikely beside the returns next to it.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from math import exp

from prefect_reliability.constants import MONTH_DAYS
from prefect_reliability.schemas.rows import WARNING
from prefect_reliability.wording import counted

_UNLIKELY = 0.01
_VERY_UNLIKELY = 1e-6
"""For what is tried on every line, or goes against zeros that the chart itself has written."""
_MOST_MISSED = 0.05
"""The largest share of a shipment that may have come back before the records begin. Those units still count."""
_FEWEST_RISES = 6


@dataclass(frozen=True)
class Shipment:
    """A line of the chart. Months are numbered through the years, and `cells` is None where it is blank."""

    month: int
    shipped: float
    cells: dict[int, float | None]

    def filled(self) -> list[int]:
        return [when for when, returned in self.cells.items() if returned is not None]


@dataclass(frozen=True)
class Observed:
    first: int | None
    """The first month observed, where the records begin after the shipment."""
    last: int
    returns: list[tuple[int, int, float]]
    """The first and last month in which a batch can have come back, and its size."""


def observe(shipments: dict[int, Shipment], cumulative: bool | None) -> tuple[dict[int, Observed], list[str]]:
    """What is known of each shipment, and notes. One that lost too much before the records begin is left out."""
    lines = list(shipments.values())
    began = min((when for line in lines for when in line.filled()), default=0)
    if cumulative:
        observed = {index: _from_totals(line, began) for index, line in shipments.items()}
        return observed, ["The cells are running totals.", *_cover_warnings(shipments, observed, None)]
    notes = [
        f"{WARNING}The counts never decrease along a row of the triangle, so they may be running totals. "
        "They are read as monthly returns. Set `cumulative` to true if they are totals, or to false if not."
    ] * (cumulative is None and _only_rises(lines))
    written = _writes_zeros(lines)
    cover = _cover(lines, written)
    rates = _rates(lines, began)
    late = [line for line in lines if line.month + 1 < began]
    blanks = sum(
        line.shipped * rates.get(when - line.month, 0) for line in late for when in line.cells if when < began
    )
    if not written and exp(-blanks) > _UNLIKELY:
        began = min((when for line in lines for when in line.cells), default=0)
    missed = {line.month: sum(rates.get(age, 1) for age in range(1, began - line.month)) for line in late}
    observed = {}
    for index, line in shipments.items():
        is_late = line.month + 1 < began
        if is_late and missed[line.month] > _MOST_MISSED:
            continue
        returns = [(when, when, returned) for when, returned in line.cells.items() if returned]
        observed[index] = Observed(began if is_late else None, _last_month(line, cover, written), returns)
    if entering := sum(one.first is not None for one in observed.values()):
        notes.append(
            f"The records begin after {counted(entering, 'shipment')}, which are observed only from then on "
            "(left truncation). "
            "The few of their units that came back earlier still count as in the field."
        )
    return observed, notes + _cover_warnings(shipments, observed, cover)


def _from_totals(line: Shipment, began: int) -> Observed:
    """A total after blanks holds the returns of all those months. Blanks before the first, once records began, are 0."""
    returns, filled = [], line.filled()
    total, since = 0.0, filled[0] if filled and began <= line.month + 1 else line.month
    for when in filled:
        if (now := line.cells[when] or 0) > total:
            returns.append((since, when, now - total))
        total, since = now, when + 1
    return Observed(None, max(filled or line.cells, default=line.month), returns)


def _only_rises(lines: list[Shipment]) -> bool:
    steps = [
        (line.cells[later] or 0) - (line.cells[earlier] or 0)
        for line in lines
        for earlier, later in pairwise(line.filled())
        if line.cells[earlier] and any(returned for when, returned in line.cells.items() if when >= later)
    ]
    return sum(step > 0 for step in steps) >= _FEWEST_RISES and min(steps) >= 0


def _writes_zeros(lines: list[Shipment]) -> bool:
    """Whether months without returns are written as 0, and never left blank between two others."""
    gaps = any(later - earlier > 1 for line in lines for earlier, later in pairwise(line.filled()))
    return not gaps and any(n == 0 for line in lines for when, n in line.cells.items() if when > line.month)


def _rates(lines: list[Shipment], began: int) -> dict[int, float]:
    """The share of units that came back at each age, in the months since the records began."""
    returned, exposed = _by_age((line, when) for line in lines for when in line.cells if when >= began)
    return {age: returned[age] / units for age, units in exposed.items() if units}


def _by_age(cells: Iterable[tuple[Shipment, int]]) -> tuple[Counter[int], Counter[int]]:
    """The returns, and the units shipped, of these cells at each age in months."""
    returned, exposed = Counter[int](), Counter[int]()
    for line, when in cells:
        returned[when - line.month] += int(line.cells[when] or 0)
        exposed[when - line.month] += int(line.shipped)
    return returned, exposed


def _chance_of_none_after(oldest: int, returned: Counter[int], exposed: Counter[int]) -> float:
    """The chance that all returns of the last ages fell up to `oldest` and none beyond, if the rate went on."""
    beyond = sum(units for age, units in exposed.items() if age > oldest)
    chance, count, units = 1.0, 0, 0
    for age in range(oldest, oldest // 2, -1) if beyond else ():
        count, units = count + returned[age], units + exposed[age]
        chance = min(chance, (units / (units + beyond)) ** count)
    return chance


def _cover(lines: list[Shipment], written: bool) -> int | None:
    """The age in months past which the chart is blank, where those blanks are not zeros."""
    oldest = max((when - line.month for line in lines for when in line.filled()), default=0)
    returned, exposed = _by_age((line, when) for line in lines for when in line.cells)
    if max(exposed, default=0) <= oldest:
        return None
    return oldest if written or _chance_of_none_after(oldest, returned, exposed) < _UNLIKELY else None


def _last_month(line: Shipment, cover: int | None, written: bool) -> int:
    """Where a line's observation ends. Its own cover may be shorter than that of the others."""
    last, filled = max(line.cells, default=line.month), line.filled()
    if cover is not None:
        last = min(last, line.month + cover)
    if filled and filled[-1] < last:
        counts = _by_age((line, when) for when in line.cells if when <= last)
        if written or _chance_of_none_after(filled[-1] - line.month, *counts) < _VERY_UNLIKELY:
            return filled[-1]
    return last


def _cover_warnings(
    shipments: dict[int, Shipment], observed: dict[int, Observed], cover: int | None
) -> list[str]:
    short = [index for index, one in observed.items() if one.last < max(shipments[index].cells, default=0)]
    ages = [observed[index].last - shipments[index].month for index in short]
    if ages:
        months = max(ages) if cover is None else cover
        return [
            f"{WARNING}{counted(len(short), 'line')} of the triangle end in blanks, after at most "
            f"{counted(months, 'month')} in service. Those months are taken as not observed. If the cover ends "
            f"there, {_limit(months)}, or forecasts will count returns beyond it."
        ]
    returned, exposed = Counter[int](), Counter[int]()
    for index, one in observed.items():
        line = shipments[index]
        exposed.update(
            dict.fromkeys(
                range((one.first or line.month) - line.month, one.last - line.month + 1), int(line.shipped)
            )
        )
        for _, when, count in one.returns:
            returned[when - line.month] += int(count)
    oldest = max(returned, default=0)
    if _chance_of_none_after(oldest, returned, exposed) >= _VERY_UNLIKELY:
        return []
    return [
        f"{WARNING}No unit of the triangle came back after {counted(oldest, 'month')} in service, though many did "
        f"just before. If the cover ends there, {_limit(oldest)}, or the failure rate will seem to fall."
    ]


def _limit(months: int) -> str:
    return f"set the model's `limit = {{ days = {round(months * MONTH_DAYS)} }}`"
