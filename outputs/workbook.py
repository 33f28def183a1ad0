"""The main tables as one Excel workbook, in which nothing is a formula or a link."""

import io
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime
from math import isfinite
from typing import Any

import polars as pl
from xlsxwriter import Workbook
from xlsxwriter.worksheet import Worksheet

SHEETS = {
    "alerts": "Findings that a person should look at",
    "kpis": "Maintenance measures by month. A row with no period is the last twelve months",
    "pareto": "Failures, cost and downtime by mode and component",
    "worst_units": "The units with the most failures, cost or downtime",
    "warranty_rates": "Claims per thousand and cost per unit, by cohort and months in service",
    "forecast_total": "Forecasts by period, over all groups and modes",
    "forecast": "Forecasts by group, mode and period. A row with no mode is all modes together",
    "track_record": "Past forecasts against what happened",
    "reserve_total": "The warranty reserve, over all groups and modes",
    "reserve": "The warranty reserve by group and mode",
    "risk": "Each unit's expected failures, the highest first",
    "spares": "The stock to hold",
    "policies": "Each policy's interval, cost and saving",
    "schedule": "Each unit's next jobs, the soonest first",
    "workload": "Booked work and capacity, by depot and week",
    "effects": "Seasons, cohorts and other departures from the plain model",
    "fits": "Each model's status and form",
    "parameters": "Each fit's parameters",
    "metrics": "Figures drawn from each fit, such as MTBF and B10 life",
    "loads": "Each file that was delivered, and what became of its rows",
    "quarantine": "Input rows that were set aside",
}
MOST_CELLS, MOST_CELLS_IN_ALL = 200_000, 500_000
"""In one sheet, and in the workbook. Excel's own limit of 1,048,576 rows would take minutes to write."""
_LONGEST_TEXT = 32_767
_FIRST_DAY = date(1900, 3, 1)
"""Excel has no dates before 1900, and miscounts the first two months of that year."""
_DAY_ZERO = date(1899, 12, 30).toordinal()


def workbook(tables: Mapping[str, pl.DataFrame], about: Sequence[tuple[str, str]], as_of: date) -> bytes:
    """A sheet for each main table that has rows, after one that lists them. `about` heads that first sheet."""
    frames = {name: tables[name] for name in SHEETS if name in tables and tables[name].height}
    frames = {name: frame.select(one for one in frame if one.count()) for name, frame in frames.items()}
    most_cells = _cells_per_sheet([frame.height * frame.width for frame in frames.values()])
    shown = {name: _first_rows(name, frame, most_cells // frame.width) for name, frame in frames.items()}
    file = io.BytesIO()
    with Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"created": datetime(as_of.year, as_of.month, as_of.day)})
        writer = _SheetWriter(book)
        writer.contents(about, [(name, shown[name].height, frame.height) for name, frame in frames.items()])
        for name, frame in shown.items():
            writer.table(name if frame.height == frames[name].height else f"{name} (part)", frame)
    return file.getvalue()


def _cells_per_sheet(sizes: list[int]) -> int:
    """Small tables stay whole, and the large ones share what is left."""
    left = MOST_CELLS_IN_ALL
    for place, size in enumerate(sorted(min(size, MOST_CELLS) for size in sizes)):
        if size > (share := left // (len(sizes) - place)):
            return share
        left -= size
    return MOST_CELLS


def _first_rows(name: str, frame: pl.DataFrame, most: int) -> pl.DataFrame:
    if name == "risk" and "expected_events" in frame.columns:
        return (
            frame.lazy()
            .sort("expected_events", descending=True, nulls_last=True, maintain_order=True)
            .head(most)
            .collect()
        )
    totals = [pl.col(one).is_not_null() for one in ("group", "mode") if one in frame.columns]
    if frame.height > most and totals and name in ("kpis", "warranty_rates", "pareto", "forecast", "reserve"):
        frame = frame.sort(totals, maintain_order=True)
    return frame.head(most)


class _SheetWriter:
    def __init__(self, book: Workbook) -> None:
        self.book = book
        self.heading = book.add_format({"bold": True, "bg_color": "#f4f6f8", "bottom": 1})
        self.day = book.add_format({"num_format": "yyyy-mm-dd"})
        # Without the prefix, Excel would take such text for a formula once someone edited its cell.
        self.quoted = book.add_format({"quote_prefix": True})
        self.whole, self.decimal = (book.add_format({"num_format": one}) for one in ("#,##0", "#,##0.00"))

    def contents(self, about: Sequence[tuple[str, str]], sheets: list[tuple[str, int, int]]) -> None:
        sheet = self.book.add_worksheet("About")
        sheet.set_column(0, 0, 16)
        sheet.set_column(1, 1, 76)
        sheet.set_column(2, 3, 12, self.whole)
        for row, (label, text) in enumerate(about):
            sheet.write_string(row, 0, label)
            self._text(sheet, row, 1, text)
        sheet.write_row(
            len(about) + 1, 0, ["Sheet", "Holds", "Rows here", "Rows in all", "Note"], self.heading
        )
        for row, (name, shown, total) in enumerate(sheets, len(about) + 2):
            note = f"Cut short. Every row is in {name}.csv and {name}.parquet." if shown < total else "Whole"
            sheet.write_row(row, 0, [name, SHEETS[name], shown, total, note])

    def table(self, name: str, frame: pl.DataFrame) -> None:
        sheet = self.book.add_worksheet(name)
        sheet.write_row(0, 0, frame.columns, self.heading)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, frame.height, frame.width - 1)
        for place, column in enumerate(frame):
            longest = column.str.len_chars().max() if column.dtype == pl.String else 10
            sheet.set_column(place, place, min(max(len(column.name), int(str(longest or 0))) + 3, 60))
            write = self._writer_of(column)
            for row, value in enumerate(column.to_list(), 1):
                if value is not None:
                    write(sheet, row, place, value)

    def _writer_of(self, column: pl.Series) -> Callable[[Worksheet, int, int, Any], object]:
        if column.dtype == pl.Boolean:
            return Worksheet.write_boolean
        if column.dtype == pl.Date:
            return self._date
        return self._number if column.dtype.is_numeric() else self._text

    def _text(self, sheet: Worksheet, row: int, column: int, text: str) -> None:
        # Excel counts in UTF-16, where some characters take two places.
        if len(text) > _LONGEST_TEXT // 2 and len(wide := text.encode("utf-16-le")) > 2 * _LONGEST_TEXT:
            text = wide[: 2 * _LONGEST_TEXT - 2].decode("utf-16-le", "ignore") + "…"
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would write this as its own XML, unescaped. In pieces it is text.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:])
        else:
            sheet.write_string(row, column, text, self.quoted if text.lstrip()[:1] in tuple("=+-@") else None)

    def _number(self, sheet: Worksheet, row: int, column: int, value: float) -> None:
        if not isfinite(value):
            self._text(sheet, row, column, str(value))
        else:
            size = abs(value)
            style = (
                self.whole
                if 1000 <= size < 1e15
                else self.decimal
                if 1 <= size < 1000 and value % 1
                else None
            )
            sheet.write_number(row, column, value, style)

    def _date(self, sheet: Worksheet, row: int, column: int, day: date) -> None:
        if day < _FIRST_DAY:
            sheet.write_string(row, column, day.isoformat())
        else:
            sheet.write_number(row, column, day.toordinal() - _DAY_ZERO, self.day)
