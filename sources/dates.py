"""Dates as people write them. Day or month first is settled for a whole column, never cell by cell."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import date, datetime
from typing import TypeVar

import polars as pl

from prefect_reliability.schemas.errors import InputError
from prefect_reliability.sources.grid import Grid
from prefect_reliability.sources.text import spread

Year = TypeVar("Year", int, pl.Expr)

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz mrz maerz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
NO_DATE = (
    r"^(0000-00-00|00000000|00[./]00[./]0000|9999-?12-?31|31[./]12[./]9999|12/31/9999|0001-01-01)([ T].*)?$"
)
"""What SAP and databases write for "not yet"."""
TIME_OF_DAY = r"^(?:(?:1899-12-3[01]|1900-01-00|1904-01-01)[ T])?\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?i: ?[ap]m)?$"
"""A time with no date. A spreadsheet keeps it as a fraction of its day zero."""
_DAY_ZERO = [date(1899, 12, 30), date(1899, 12, 31)]
_MAC_DAY_ZERO = date(1904, 1, 1)
"""Day zero of Excel's 1904 date system. At midnight it is also a real date, on which a pipe may have been laid."""

_TIME = (
    r"(?:(?:t|,? |_| at )\d{1,2}[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?"
    r"(?: ?[ap]\.?m\.?)?(?: ?[a-z]{1,5})?(?: ?[-+]\d\d?(?::?\d\d)?)?)?$"
)
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_GAP = r"(?:[-/.] ?| )"
_WHOLE_DATES = (
    rf"^(?<y>\d{{4}})(?:{_GAP}|年)(?<m>\d\d?|\p{{L}}{{3,}})(?:{_GAP}|月)(?<d>\d\d?)[日.]?{_TIME}",
    rf"^(?<y>\d{{4}})(?<m>\d\d)(?<d>\d\d)(?:\.0|t?\d{{6}}z?)?{_TIME}",
    rf"{_WEEKDAY}(?<d>\d\d?)(?:st|nd|rd|th|er)?(?: of | de |{_GAP})?(?<m>\p{{L}}{{3,}})\.?"
    rf"(?: de |, |{_GAP})?(?<y>\d{{4}}|\d\d)(?::\d\d:\d\d:\d\d)?{_TIME}",
    rf"{_WEEKDAY}(?<m>\p{{L}}{{3,}})\.?{_GAP}?(?<d>\d\d?)(?:st|nd|rd|th)?(?:, ?|{_GAP})"
    rf"(?:\d\d:\d\d:\d\d (?:[a-z]+ )?)?(?<y>\d{{4}}|\d\d){_TIME}",
)
_THREE_NUMBERS = rf"{_WEEKDAY}(?<a>\d\d?){_GAP}(?<b>\d\d?){_GAP}(?<c>\d{{4}}|\d\d){_TIME}"
_ORDERS = {"dmy": ("c", "b", "a"), "mdy": ("c", "a", "b"), "ymd": ("a", "b", "c")}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EXCEL_EPOCH = date(1899, 12, 30)


class DateOrderError(InputError):
    """The column does not show whether the day or the month comes first."""


def parse_dates(
    grid: Grid, wanted: Iterable[int], date_format: str | None, future: Collection[int] = ()
) -> dict[int, pl.Series]:
    """Each wanted column as Date, null where a cell is not a date. A timestamp keeps its date as written.

    A two-digit year is at most next year, or thirty years on in the `future` columns.
    """
    if re.match(r"%Y[-/.]%m[-/.]%d", date_format or ""):
        date_format = None  # Always understood, and it must not make 03/04/24 a day in 2003.
    given = _order_of(date_format)
    columns = {position: grid.column(position) for position in wanted}
    if given or not date_format:
        columns = {position: _without_times(column) for position, column in columns.items()}
    readings = {
        position: read_every_way(
            column.unique().drop_nulls().sort(), date_format, 30 if position in future else 1
        )
        for position, column in columns.items()
    }
    possible = {
        position: [given] if given else _possible_orders(grid, position, ways)
        for position, ways in readings.items()
    }
    proven = {orders[0] for orders in possible.values() if len(orders) == 1}
    parsed = {}
    for position, ways in readings.items():
        orders = possible[position]
        if len(orders) > 1 and len(proven) == 1 and proven <= set(orders):
            orders = list(proven)
        dates = [ways["sure"].fill_null(ways[order]) for order in orders]
        if any(not other.equals(dates[0]) for other in dates[1:]):
            raise _ambiguous(grid, position, ways, orders)
        if ways["numeric"].any():
            grid.notes.append(f"Column {grid.header[position]!r} is read {_ORDER_NAMES[orders[0]]}.")
            _refuse_half_converted(grid, position, ways, orders[0])
        days = dates[0].set(dates[0].is_in(_DAY_ZERO).fill_null(False), None)
        parsed[position] = spread(columns[position], ways["cell"], days)
        if (days == _MAC_DAY_ZERO).any():
            cells = grid.column(position)
            is_time = cells.str.contains(TIME_OF_DAY) & ~cells.str.contains(r"[ T]00:00(:00(\.0+)?)?$")
            parsed[position] = parsed[position].set(is_time.fill_null(False), None)
    return parsed


def full_year(two_digits: Year, years_ahead: int = 1) -> Year:
    """The latest year that ends in these digits and is at most `years_ahead` after this one."""
    latest = date.today().year + years_ahead
    return latest - (latest - two_digits) % 100


def read_every_way(cells: pl.Series, date_format: str | None = None, years_ahead: int = 1) -> pl.DataFrame:
    """For each `cell`, the date that it is for `sure`, or else what it would be in each order."""
    iso = cells.str.to_date("%Y-%m-%d", strict=False)
    if not date_format and not iso.null_count() and cells.str.contains(r"^[12]\d{3}-\d\d-\d\d$").all():
        nothing = pl.lit(None, pl.Date)
        return pl.DataFrame({"cell": cells, "sure": iso}).with_columns(
            numeric=False, **dict.fromkeys(_ORDERS, nothing)
        )
    cell = pl.col("cell")
    tidy = (
        cell.str.to_lowercase()
        .str.replace_all(r"\s+", " ")
        .str.replace(r"""^(?:="(.*)"|'(.*))$""", "${1}${2}")
    )
    frame = cells.alias("cell").to_frame().with_columns(text=pl.when(~cell.str.contains(NO_DATE)).then(tidy))
    text = pl.col("text")
    serial = text.str.extract(r"^([1-7]\d{4})(?:[.,]\d+)?$").cast(pl.Int32, strict=False)
    sure = frame.select(pl.lit(_EXCEL_EPOCH) + pl.duration(days=serial)).to_series()
    for pattern in _WHOLE_DATES:
        sure = sure.fill_null(
            _dates(frame["text"].str.extract_groups(pattern).struct.unnest(), "y", "m", "d", years_ahead)
        )
    if date_format and not _order_of(date_format):
        sure = pl.Series([_by_format(value, date_format) for value in cells], dtype=pl.Date).fill_null(sure)
    parts = frame["text"].str.extract_groups(_THREE_NUMBERS).struct.unnest()
    ways = {order: _dates(parts, *fields, years_ahead) for order, fields in _ORDERS.items()}
    return frame.select(cell, sure=sure, numeric=parts["a"].is_not_null() & sure.is_null(), **ways)


def _without_times(column: pl.Series) -> pl.Series:
    """Millions of timestamps hold only a few thousand dates."""
    if not column.head(100).str.contains(":", literal=True).any():
        return column
    if column.str.contains(r"^\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d").all():
        return column.str.head(10)
    return column.str.replace(r"^([\d./-]{6,10})[T ]\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?$", "${1}")


def _dates(parts: pl.DataFrame, year: str, month: str, day: str, years_ahead: int) -> pl.Series:
    digits = pl.col(year).cast(pl.Int32, strict=False)
    full = pl.when(pl.col(year).str.len_bytes() > 2).then(digits).otherwise(full_year(digits, years_ahead))
    number = pl.coalesce(
        pl.col(month).cast(pl.Int32, strict=False), pl.col(month).replace_strict(MONTHS, default=None)
    )
    written = pl.format("{}-{}-{}", full.cast(pl.String).str.zfill(4), number, day)
    return parts.select(pl.when(full > 0).then(written).str.to_date("%Y-%m-%d", strict=False)).to_series()


def _order_of(date_format: str | None) -> str:
    """The order of a format made of three numbers. It then holds for any separator and length of year."""
    found = re.fullmatch(r"%([dmyY])[-/. ]%([dm])[-/. ]%([dmyY])(?:[ T].*)?", date_format or "")
    order = "".join(found.groups()).lower() if found else ""
    return order if order in _ORDERS else ""


def _by_format(cell: str, date_format: str) -> date | None:
    with suppress(ValueError):
        return datetime.strptime(cell, date_format).date()
    return None


def _possible_orders(grid: Grid, position: int, ways: pl.DataFrame) -> list[str]:
    """The orders that the column's own values leave open."""
    ways = ways.filter("numeric")
    read = {order: ways[order].count() for order in _ORDERS}
    most = max(read["dmy"], read["mdy"])
    orders = [order for order in ("dmy", "mdy") if read[order] == most]
    if not most:
        return orders
    # Nearly any 31/01/24 is also a date year first, but one that scatters the column over decades.
    spans = ways.select(pl.col(*_ORDERS).max() - pl.col(*_ORDERS).min()).row(0, named=True)
    if read["ymd"] >= 0.9 * most and spans["ymd"] < spans[orders[0]]:
        return [*orders, "ymd"]
    day_only = ways.filter(pl.col("dmy").is_not_null(), pl.col("mdy").is_null())["cell"]
    month_only = ways.filter(pl.col("mdy").is_not_null(), pl.col("dmy").is_null())["cell"]
    fewer, more = sorted((day_only, month_only), key=len)
    if len(fewer) * 20 > len(more):
        raise InputError(
            f"{grid.place(position, fewer[0])}: {day_only[0]!r} has the day first and {month_only[0]!r} the month. "
            "Write the column one way, or set `date_format` to quarantine the dates that do not fit it."
        )
    return orders


def _ambiguous(grid: Grid, position: int, ways: pl.DataFrame, orders: list[str]) -> InputError:
    one = pl.col(orders[0])
    example = ways.filter(pl.any_horizontal(one.ne_missing(pl.col(order)) for order in orders[1:])).row(
        0, named=True
    )
    mark = next((sign for sign in example["cell"] if sign in "/.-"), "/")
    year = "%Y" if re.search(r"\d{4}", example["cell"]) else "%y"
    forms = [mark.join(year if part == "y" else f"%{part}" for part in order) for order in orders]
    choices = " or ".join(
        f'"{form}" ({_ORDER_NAMES[order]})' for form, order in zip(forms, orders, strict=True)
    )
    meanings = " or ".join(
        f"{day.day} {day:%B %Y}" for day in dict.fromkeys(example[order] for order in orders) if day
    )
    return DateOrderError(
        f"{grid.place(position, example['cell'])}: {example['cell']!r} could be {meanings}, and nothing in the "
        f"column says which. Set `date_format` to {choices}."
    )


def _refuse_half_converted(grid: Grid, position: int, ways: pl.DataFrame, order: str) -> None:
    """Excel in the wrong locale swaps day and month where it can, and leaves the other dates as text."""
    left, converted = ways.filter("numeric").drop_nulls(order), ways["sure"].drop_nulls()
    if (
        min(left.height, len(converted)) >= 4
        and (left[order].dt.day() > 12).all()
        and (converted.dt.day() <= 12).all()
    ):
        raise InputError(
            f"{grid.place(position, left['cell'][0])}: only the dates after the 12th of a month are written like "
            f"{left['cell'][0]!r}. A spreadsheet has probably swapped day and month in the others. "
            "Export the file again without opening it in one."
        )
