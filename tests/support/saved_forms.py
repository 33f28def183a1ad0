"""One simulated claims file, and the many ways in which people save it."""

import csv
import gzip
import io
import json
import random
from datetime import date, datetime, timedelta
from pathlib import Path

import polars as pl
import xlsxwriter

HEADER = ["Claim No", "VIN", "Repair Date", "Fault", "Status", "Cost", "Odometer", "Dealer"]
SOURCE = {
    "kind": "warranty",
    "columns": dict(zip(["event_id", "unit_id", "date", "mode", "action", "cost"], HEADER, strict=False)),
    "actions": {"failure": ["Paid out"], "ignore": ["Cancelled"]},
    "meters": {"miles": "Odometer"},
}
IN_SERVICE = date(2022, 1, 1)
UNITS = ["00123", "12E3", *map(str, range(7001, 7011))]


def _claims():
    rng = random.Random(8)
    for number in range(60):
        age = rng.randrange(1, 700)
        yield [
            f"C{number:03}",
            UNITS[number % len(UNITS)],
            IN_SERVICE + timedelta(age),
            rng.choice(["Oil leak", "Démarreur", "Brakes, front"]),
            "Cancelled" if number % 15 == 7 else "Paid out",
            None if number % 10 == 3 else rng.randrange(1000, 400000) / 100,
            age * 41,
            rng.choice(["Müller", 'The "Best" Garage']),
        ]


CLAIMS = list(_claims())


def text(
    sep=",", end="\n", header=HEADER, before=(), after=(), quoting=csv.QUOTE_MINIMAL, missing="", **writers
):
    """The claims as delimited text. `writers` may hold a function for day, cost, miles, mode, status or unit."""
    order = ("claim", "unit", "day", "mode", "status", "cost", "miles", "dealer")
    rows = [
        [
            missing if cell is None else writers.get(name, str)(cell)
            for name, cell in zip(order, row, strict=True)
        ]
        for row in CLAIMS
    ]
    out = io.StringIO()
    csv.writer(out, delimiter=sep, lineterminator=end, quoting=quoting).writerows(
        [*before, header, *rows, *after]
    )
    return out.getvalue()


def dated(form):
    return text(day=lambda day: day.strftime(form))


def european(number, pattern=",.2f"):
    return format(number, pattern).translate(str.maketrans(",.", ".,"))


def workbook(*, decorated=False, serials=False):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True, "default_date_format": "dd/mm/yy"}) as book:
        if decorated:
            book.add_worksheet("Read me").write(0, 0, "Simulated claims")
        sheet = book.add_worksheet("Claims")
        top, left = (3, 1) if decorated else (0, 0)
        sheet.write_row(top, left, HEADER)
        for at, (claim, unit, day, *rest) in enumerate(CLAIMS, top + 1):
            day = (day - date(1899, 12, 30)).days if serials else day
            sheet.write_row(at, left, [claim, int(unit) if unit[0] == "7" else unit, day, *rest])
        if decorated:
            sheet.merge_range(0, 1, 0, 5, "Claims report")
            sheet.write_row(at + 2, left, ["Total", None, None, None, None, 1234.5])
    return out.getvalue()


def frame():
    return pl.DataFrame(CLAIMS, schema=HEADER, orient="row")


def parquet(table):
    out = io.BytesIO()
    table.write_parquet(out)
    return out.getvalue()


def json_lines():
    records = [
        {key: cell for key, cell in zip(HEADER, row, strict=True) if cell is not None} for row in CLAIMS
    ]
    return "".join(json.dumps(record, default=str) + "\n" for record in records)


def _late_in_tokyo():
    stamps = [datetime(row[2].year, row[2].month, row[2].day, 1) for row in CLAIMS]
    return frame().with_columns(pl.Series("Repair Date", stamps).dt.replace_time_zone("Asia/Tokyo"))


FORMS = {
    "csv": text,
    "tsv": lambda: text("\t"),
    "semicolons": lambda: text(";"),
    "bars": lambda: text("|"),
    "declared separator": lambda: "sep=;\r\n" + text(";", "\r\n"),
    "all quoted": lambda: text(quoting=csv.QUOTE_ALL),
    "gzip": lambda: gzip.compress(text().encode()),
    "xls": (Path(__file__).parents[1] / "sources/data/claims.xls").read_bytes,
    "xlsx": workbook,
    "xlsx with title, totals and a second sheet": lambda: workbook(decorated=True),
    "xlsx with serials": lambda: workbook(serials=True),
    "parquet": lambda: parquet(frame()),
    "parquet with zoned timestamps": lambda: parquet(_late_in_tokyo()),
    "json lines": json_lines,
    "gzip of json lines": lambda: gzip.compress(json_lines().encode()),
    "utf-8 with a mark": lambda: text().encode("utf-8-sig"),
    "utf-16": lambda: text("\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda: text().encode("utf-16-be"),
    "windows-1252": lambda: text().encode("cp1252"),
    "crlf": lambda: text(end="\r\n"),
    "cr": lambda: text(end="\r"),
    "no last line end": lambda: text().rstrip(),
    "title rows": lambda: text(before=[["Claims report"], ["Date:", "2024-01-31"], []]),
    "title padded with commas": lambda: text(before=[["Claims report", *[""] * 7], [""] * 8]),
    "a row of units": lambda: text().replace("Dealer\n", "Dealer\n,,,,,$,(miles),\n"),
    "blank rows": lambda: text(end="\n\n"),
    "totals and footer": lambda: text(
        after=[["Grand Total", *[""] * 4, "9,876.50", "", ""], ["(60 rows affected)"]]
    ),
    "repeated header": lambda: text(after=[HEADER]),
    "trailing separators": lambda: text(end=",\n"),
    "other headers": lambda: text(header=[f" {name.upper().replace(' ', '_')} " for name in HEADER]),
    "padded cells": lambda: text(unit=lambda unit: f" {unit}\xa0", miles=lambda miles: f"  {miles} "),
    "decimal commas": lambda: text(";", cost=european, miles=lambda miles: european(miles, ",d")),
    "thousands": lambda: text(cost="{:,.2f}".format, miles="{:,d}".format),
    "spaced thousands": lambda: text(";", cost=lambda cost: european(cost).replace(".", "\u202f")),
    "dollars": lambda: text(cost="${:,.2f}".format),
    "euros": lambda: text(";", cost=lambda cost: f"{european(cost)} €").encode("cp1252"),
    "N/A": lambda: text(missing="N/A"),
    "NULL": lambda: text(missing="NULL"),
    "day first": lambda: dated("%d/%m/%Y"),
    "month first": lambda: text(day=lambda day: f"{day.month}/{day.day}/{day.year}"),
    "dotted two-digit years": lambda: dated("%d.%m.%y"),
    "month first, two-digit years": lambda: dated("%m/%d/%y"),
    "month names": lambda: dated("%d-%b-%y"),
    "long month names": lambda: dated("%A, %B %d, %Y"),
    "compact dates": lambda: dated("%Y%m%d"),
    "serials": lambda: text(day=lambda day: (day - date(1899, 12, 30)).days + 0.75),
    "timestamps": lambda: dated("%Y-%m-%dT23:30:00-08:00"),
    "american timestamps": lambda: dated("%m/%d/%Y 11:30 PM"),
    "actions in other case and spacing": lambda: text(status=lambda word: word.upper().replace(" ", "")),
    "ids through a float column": lambda: text(unit=lambda unit: f"{unit}.0" if unit[0] == "7" else unit),
    "ids guarded for excel": lambda: text(unit=lambda unit: f'="{unit}"'),
}


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
