"""The warranty triangle ("Nevada chart"): shipments by month down the side, returns by month along the top.

Each count of returns becomes a batch of units that all fail within that month and leave the field. What is left
of a shipment becomes a batch that is observed to the chart's last day, and runs on.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

import polars as pl

from prefect_reliability.schemas.config.sources import SourceConfig
from prefect_reliability.schemas.errors import InputError
from prefect_reliability.schemas.rows import FIELDS, Delivery, header_key
from prefect_reliability.sources import text
from prefect_reliability.sources.dates import MONTHS, full_year, read_every_way
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.numbers import parse_numbers
from prefect_reliability.sources.shipments import Observed, Shipment, observe

_AGE = re.compile(r"(?:months?|mis|m|age|period)? ?(\d{1,3}) ?(?:months?|mis|m)?", re.IGNORECASE)
_SHIPPED = re.compile("ship|sold|sales|quantity|qty|units|volume|built|produced")
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Triangle:
    """Where a triangle's parts are. A month is 12 * year + (month - 1)."""

    label: int
    shipped: int
    months: list[int | None]
    """The month of each row's shipment."""
    returns: dict[int, int]
    """For each column of returns, its month; or, `by_age`, its months in service."""
    by_age: bool


def find_chart(grid: Grid, source: SourceConfig) -> Triangle:
    """Raises `InputError` if the grid is not laid out as a triangle."""
    given = {
        name: grid.require(header, f"columns.{name}")
        for name in source.columns
        for header in source.headers(name)
    }
    returns = {
        at: month for at, month in enumerate(_months(grid.header, source.date_format)) if month is not None
    }
    by_age = not returns
    if by_age:
        returns = {
            at: int(age[1]) for at, header in enumerate(grid.header) if (age := _AGE.fullmatch(header))
        }
    returns = {at: value for at, value in returns.items() if at not in given.values()}
    if not returns:
        raise InputError(
            f"{grid.name} has no columns of returns. {grid.listing()} Head each with its month, such as 2024-03, "
            "or with the months in service, such as 1, 2, 3. For dates that could be read two ways, set `date_format`."
        )
    for before, at in pairwise(returns):
        if returns[at] != returns[before] + 1:
            raise InputError(
                f"{grid.name}: column {grid.header[at]!r} does not follow {grid.header[before]!r} by one month. "
                "A triangle needs one column for every month, in order."
            )
    others = [at for at in range(len(grid.header)) if at not in returns and at not in given.values()]
    labels = {
        at: _months(grid.column(at).to_list(), source.date_format)
        for at in ([given["in_service_date"]] if "in_service_date" in given else others)
    }
    label = max(labels, key=lambda at: sum(month is not None for month in labels[at]), default=None)
    if label is None or not any(labels[label]):
        raise InputError(
            f"{grid.name} has no column with the month of each shipment, such as 2024-01. {grid.listing()} "
            "Set `columns.in_service_date` to it, and `date_format` if its dates could be read two ways."
        )
    counts = [at for at in others if at != label and at < min(returns)]
    named = [at for at in counts if _SHIPPED.search(header_key(grid.header[at]))]
    choices = [given["quantity"]] if "quantity" in given else named or counts
    if len(choices) != 1:
        raise InputError(
            f"{grid.name}: set `columns.quantity` to the column of units shipped. {grid.listing()}"
        )
    return Triangle(label, choices[0], labels[label], returns, by_age)


def expand_triangle(grid: Grid, source: SourceConfig) -> Delivery:
    """The triangle's units, or its events, as `source.kind` asks. A faulty line gives one row, with a problem."""
    chart = find_chart(grid, source)
    numbers = _counts(grid, [chart.shipped, *chart.returns], source.decimal)
    if chart.by_age and _steps_down(chart, numbers):
        first = min(month for month in chart.months if month is not None)
        chart = replace(chart, returns={at: first + age for at, age in chart.returns.items()}, by_age=False)
    others = [at for at in range(min(chart.returns)) if at not in (chart.label, chart.shipped)]
    attributes = {f"attr:{grid.header[at]}": text.attributes(grid.column(at)).to_list() for at in others}
    lines = [
        {
            (value + month if chart.by_age else value): numbers[at][index]
            for at, value in chart.returns.items()
        }
        if month is not None
        else {}
        for index, month in enumerate(chart.months)
    ]
    filled = [when for line in lines for when, n in line.items() if n is not None]
    last = max(filled, default=max(month or 0 for month in chart.months))
    # Zeros on the diagonal are mostly padding: only a return shows that units are in use in their first month.
    same_month = any(line.get(month or 0) for month, line in zip(chart.months, lines, strict=True))
    if chart.by_age:
        last = _last_month_by_age(chart, lines, last, bool(source.cumulative))
    if source.cumulative:
        lines = [{when: n for when, n in line.items() if when <= last} for line in lines]
    problems = [
        problem or _problem(grid, chart, index, numbers, lines[index], bool(source.cumulative))
        for index, problem in enumerate(grid.cells["problem"])
    ]
    sound = {
        index: Shipment(
            month,
            numbers[chart.shipped][index] or 0,
            {when: n for when, n in lines[index].items() if month <= when <= last},
        )
        for index, month in enumerate(chart.months)
        if month is not None and not problems[index]
    }
    observed, coverage_notes = observe(sound, source.cumulative)

    records, seen = [], dict[str, int]()
    for index, (row, raw) in enumerate(grid.cells.select("row", "raw").rows()):
        shared = {"row": row, "raw": raw, **{name: values[index] for name, values in attributes.items()}}
        month, shipped = chart.months[index], numbers[chart.shipped][index]
        problem = problems[index]
        if index in sound and index not in observed:
            problem = (
                "The returns begin after this shipment, so those of its first months are unknown. "
                "Add the earlier ones, or remove the row."
            )
        if problem or month is None or shipped is None:
            records.append({**shared, "problem": problem, "action": "failure", "quantity": 1.0})
            continue
        cohort = " ".join([_name(month), *(values[index] or "" for values in attributes.values())]).strip()
        if seen.setdefault(cohort, row) != row:
            raise InputError(
                f"{grid.name}, row {row}: the shipment {cohort} is on row {seen[cohort]} too. Add the two together, "
                "or tell them apart in a column before the returns."
            )
        start = _first_day(month) + 14 * _DAY if same_month else _last_day(month)
        batches = _batches(cohort, start, shipped, observed[index])
        records += [{**shared, **batch} for batch in batches]

    events = source.kind != "units"
    schema: dict[str, Any] = {
        "row": pl.Int64,
        **FIELDS[source.kind],
        **({"after_date": pl.Date} if events else {}),
    }
    if not events and any(one.first is not None for one in observed.values()):
        schema["entry:days"] = pl.Float64
    schema |= dict.fromkeys([*attributes, "raw", "problem"], pl.String)
    kept = [record for record in records if not events or "action" in record]
    rows = pl.DataFrame(
        [[record.get(name) for name in schema] for record in kept], schema=schema, orient="row"
    )
    fields = {"event_id", "unit_id", "date", "action", "quantity"} if events else set(FIELDS["units"])
    notes = (
        *grid.notes,
        f"A triangle of {len(seen)} shipments ({grid.header[chart.shipped]!r}, by {grid.header[chart.label]!r}), "
        f"with returns by {'months in service' if chart.by_age else 'calendar month'} up to {_name(last)}.",
        f"Units enter service {'on the 15th' if same_month else 'on the last day'} of the month of their shipment.",
        *(coverage_notes if events else ()),
    )
    return Delivery(grid.name, grid.header, frozenset(fields), rows, notes)


def _steps_down(chart: Triangle, numbers: dict[int, list[float | None]]) -> bool:
    """Whether numbered columns count calendar months, as Minitab's do: each row then starts further right."""
    months = {index: month for index, month in enumerate(chart.months) if month is not None}
    first, columns = min(months.values()), list(chart.returns)
    left = [numbers[at][index] for index, month in months.items() for at in columns[: month - first]]
    right = [numbers[at][index] for index, month in months.items() for at in columns[::-1][: month - first]]
    return not any(left) and (any(right) or left.count(None) > right.count(None))


def _last_month_by_age(
    chart: Triangle, lines: list[dict[int, float | None]], last: int, cumulative: bool
) -> int:
    """Zeros or repeated totals that pad a chart by age to a rectangle would claim months not yet observed."""
    returned = max(
        (
            when
            for line in lines
            for when, n in line.items()
            if n and not (cumulative and n == line.get(when - 1))
        ),
        default=0,
    )
    newest = max(month or 0 for month in chart.months)
    padded = all(n is not None for line in lines for n in line.values())
    return min(last, max(returned, newest + min(chart.returns.values()))) if padded else last


def _batches(cohort: str, start: date, shipped: float, observed: Observed) -> list[dict[str, Any]]:
    """One record for each batch, holding the fields of both its unit and its event."""
    batches: list[dict[str, Any]] = []
    for since, month, returned in observed.returns:
        name, end = f"{cohort} returned {_name(month)}", _last_day(month)
        after = max(start, _first_day(since) - _DAY)
        event = {"event_id": name, "action": "failure", "date": end, "after_date": after}
        batches.append({"unit_id": name, "quantity": returned, "retired_date": end, **event})
    if left := shipped - sum(batch["quantity"] for batch in batches):
        end = max(start, _last_day(observed.last))
        batches.append(
            {"unit_id": cohort, "quantity": left, "event_id": f"{cohort} end", "action": "end", "date": end}
        )
    entry = None if observed.first is None else float((_first_day(observed.first) - _DAY - start).days)
    return [{**batch, "in_service_date": start, "entry:days": entry} for batch in batches]


def _problem(
    grid: Grid,
    chart: Triangle,
    index: int,
    numbers: dict[int, list[float | None]],
    line: dict[int, float | None],
    cumulative: bool,
) -> str | None:
    month, shipped = chart.months[index], numbers[chart.shipped][index]
    if month is None:
        written = grid.column(chart.label)[index] or ""
        return f"{grid.header[chart.label]} {written!r} is not a month. Write it like 2024-01."
    for at, values in numbers.items():
        value = values[index]
        if (at == chart.shipped) if value is None else not (value >= 0 and value.is_integer()):
            return f"{grid.header[at]} {grid.column(at)[index] or ''!r} is not a count of units. Correct it."
    if early := [when for when, returned in line.items() if returned and when < month]:
        return f"There are returns in {_name(early[0])}, before the shipment in {_name(month)}. Is the row shifted?"
    counts = [returned for returned in line.values() if returned is not None]
    if cumulative and any(later < earlier for earlier, later in pairwise(counts)):
        return "The running total falls. Correct it, or leave the months that have not been observed blank."
    if (total := max(counts, default=0) if cumulative else sum(counts)) > (shipped or 0):
        remedy = "Correct the row." if cumulative else "If these are running totals, set `cumulative = true`."
        return f"{total:,.0f} units came back of {shipped:,.0f} shipped. {remedy}"
    return None


def _counts(grid: Grid, wanted: list[int], decimal: str | None) -> dict[int, list[float | None]]:
    """Each column's counts: None for a blank, and -1 for a cell that is not a number."""
    # Counts are whole, so 1,200 and 1.200 can only be thousands.
    cells = pl.col([str(at) for at in wanted])
    grouped = cells.str.contains(r"^[1-9]\d{0,2}([.,]\d{3})+$")
    whole = grid.cells.with_columns(pl.when(grouped).then(cells.str.replace_all("[.,]", "")).otherwise(cells))
    plain = Grid(grid.name, grid.header, whole, [], grid.separator, grid.typed)
    parsed = parse_numbers(plain, wanted, decimal)
    return {
        at: whole.select(pl.when(~text.is_missing(pl.col(str(at)))).then(parsed[at].fill_null(-1)))
        .to_series()
        .to_list()
        for at in wanted
    }


def _months(cells: Sequence[str | None], date_format: str | None) -> list[int | None]:
    """The month that each cell names. Of day first and month first, the reading with more distinct months wins."""
    ways = read_every_way(pl.Series(cells, dtype=pl.String).fill_null(""), date_format)
    readings = [
        [
            _month(cell or "") if day is None else day.year * 12 + day.month - 1
            for cell, day in zip(cells, ways["sure"].fill_null(ways[order]), strict=True)
        ]
        for order in (("mdy", "dmy") if (date_format or "").startswith("%m") else ("dmy", "mdy"))
    ]
    return max(readings, key=lambda months: len(set(months) - {None}))


def _month(cell: str) -> int | None:
    found = re.fullmatch(r"(?P<y>[12]\d{3})[-/. m]?(?P<m>\d\d?|[^\W\d]{3,})", cell.lower()) or re.fullmatch(
        r"(?P<m>\d\d?(?=\D\d{4})|[^\W\d]{3,})\.?[-/. ']{0,2}(?P<y>[12]\d{3}|\d\d)", cell.lower()
    )
    month = found and (int(found["m"]) if found["m"].isdecimal() else MONTHS.get(found["m"]))
    if not found or not month or month > 12:
        return None
    year = int(found["y"])
    return (year if year > 99 else full_year(year)) * 12 + month - 1


def _first_day(month: int) -> date:
    return date(month // 12, month % 12 + 1, 1)


def _last_day(month: int) -> date:
    return _first_day(month + 1) - _DAY


def _name(month: int) -> str:
    return f"{month // 12}-{month % 12 + 1:02}"
