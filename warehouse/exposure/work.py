"""The planned work on a model's units, whether or not it renewed anything."""

import polars as pl

from prefect_reliability.schemas.rows import OUTAGE


def planned_work(events: pl.DataFrame, fixed: dict[str, list[str]], own_sources: list[str]) -> pl.DataFrame:
    """The preventive work and inspections, less those on parts that the model does not follow."""
    action = pl.col("action")
    work = events.filter((action == "inspection") | ((action == "preventive") & pl.col("chosen")))
    for part in {"component", "position"} & fixed.keys():
        work = work.filter(pl.col(part).cast(pl.String).is_in(fixed[part]).fill_null(True))
    return work.select(
        pl.col("unit").cast(pl.Int64),
        pl.col("action").cast(pl.String),
        "date",
        "cost",
        "quantity",
        "record",
        OUTAGE,
        own_source=pl.col("source").cast(pl.String).is_in(own_sources),
    )
