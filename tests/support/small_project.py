"""A project on disk: ten units at each of two plants, all in service for 1,000 days on `AS_OF`."""

from datetime import date, timedelta

import polars as pl

from prefect_reliability.pipeline.stages import run_pipeline

START = date(2020, 1, 1)
AS_OF = START + timedelta(days=1000)
EXPOSURE = 10 * 1000
HEADER = "event_id,unit_id,date,action"

SOURCES = """
[sources.units]
kind = "units"
path = "inbox/units*.csv"

[sources.claims]
kind = "warranty"
path = "inbox/claims/*"
"""
RATE = """
[models.rate]
kind = "rate_kind:Rate"
group_by = ["plant"]
where = { source = "claims" }
"""


def claims(plant, count, first=0):
    """Rows spread over the plant's units, and over days up to `AS_OF`."""
    return [
        f"{plant}-{n},{plant}{n % 10},{START + timedelta(days=1 + (n * 379 + 990) % 999)},failure"
        for n in range(first, first + count)
    ]


class Project:
    def __init__(self, folder, top="", models=RATE, filled=True):
        self.folder = folder
        self.file = folder / "reliability.toml"
        self.latest = folder / "published" / "latest"
        (folder / "inbox" / "claims").mkdir(parents=True)
        self.configure(top, models)
        if filled:
            self.add_units("units.csv", "A", "B")
            self.deliver("first.csv", claims("A", 20) + claims("B", 30))

    def configure(self, top="", models=RATE):
        self.file.write_text(top + SOURCES + models)

    def add_units(self, name, *plants):
        rows = [f"{plant}{n},{START},{plant}" for plant in plants for n in range(10)]
        (self.folder / "inbox" / name).write_text("\n".join(["unit_id,in_service_date,plant", *rows, ""]))

    def deliver(self, name, rows, header=HEADER):
        path = self.folder / "inbox" / "claims" / name
        path.write_text("\n".join([header, *rows, ""]))
        return path

    def run(self, days_later=0):
        return run_pipeline(self.file, AS_OF + timedelta(days=days_later))

    def table(self, name):
        return pl.read_parquet(self.latest / f"{name}.parquet")

    def by_group(self, column, table="fits"):
        return dict(self.table(table).filter(model="rate").select("group", column).rows())

    def rates(self):
        return self.by_group("estimate", "parameters")

    def runs(self):
        return sorted((self.folder / "published" / "runs").glob("*"))
