"""The measures of a few rows, through the real ingest and warehouse, with no fit."""

from datetime import date

import polars as pl

from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.fitted import FittedGroup
from prefect_reliability.pipeline.ingest import ingest_sources
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.pipeline.measure import measure
from prefect_reliability.schemas.config import load_config

CONFIG = """
[sources.units]
kind = "units"
path = "units.csv"

[sources.log]
kind = "{kind}"
path = "log.csv"
max_rejected = 0.5
{source}

[kpis.all]
model = "log"

[models.log]
stale_after_days = 9999
{model}
"""


def write(folder, units, log, model="", source="", kind="maintenance"):
    """`units` and `log` are frames, or the text of CSV files."""
    for name, rows in (("units.csv", units), ("log.csv", log)):
        text = (
            rows.write_csv()
            if isinstance(rows, pl.DataFrame)
            else "\n".join(map(str.strip, rows.strip().splitlines()))
        )
        (folder / name).write_text(text)
    model = model if "kind" in model else f'kind = "competing_risks"\n{model}'
    (folder / "reliability.toml").write_text(CONFIG.format(kind=kind, source=source, model=model))
    return load_config(folder / "reliability.toml")


def unfitted(groups):
    delay = reporting_delay(groups)
    return [FittedGroup(data=data, fit=None, status="skipped", delay=delay) for data in groups]


def measures(config, as_of):
    assert ingest_sources(config).refused == {}
    output = measure(config, unfitted(read_model(config, "log", date.fromisoformat(as_of))[0]))
    assert output.failures == ()
    return output.tables


def rows(tables, month=None, mode=None, group=None):
    """One period's rows by their measure. With no `month`, the last twelve."""
    start = month and date.fromisoformat(f"{month}-01")
    wanted = {"period_start": start, "mode": mode, "group": group}
    found = tables["kpis"].filter(pl.col(name).eq_missing(value) for name, value in wanted.items())
    assert found["kpi"].is_unique().all()
    return {row["kpi"]: row for row in found.iter_rows(named=True)}


def figures(tables, month=None, mode=None, group=None):
    return {name: row["estimate"] for name, row in rows(tables, month, mode, group).items()}
