"""Records that a person should check, and how a message names them by file and row."""

from collections.abc import Iterable, Mapping

import polars as pl

from prefect_reliability.schemas.tables import conform

ROW_BITS = 32
"""A `record` is its delivery's number, shifted left by this, plus its row there."""
MOST_NAMED = 10

Files = Mapping[int, tuple[str, str]]
"""The source and file of each delivery."""

DOUBTS = pl.Schema(
    {
        "record": pl.Int64(),
        "unit_id": pl.String(),
        "finding": pl.String(),
        "measure": pl.String(),
        "value": pl.Float64(),
        "expected": pl.Float64(),
    }
)


def file_and_row(record: int | None, files: Files) -> str:
    if record is None or record >> ROW_BITS not in files:
        return "an unknown row"
    return f"{files[record >> ROW_BITS][1]} row {record % 2**ROW_BITS}"


def naming(examples: Iterable[str], count: int) -> str:
    """A sentence that lists the first few of `count` records."""
    shown = list(examples)[:MOST_NAMED]
    more = f"; and {count - len(shown):,} more in `doubtful_records`" if count > len(shown) else ""
    return f"See {'; '.join(shown)}{more}."


def doubtful_records(doubts: pl.DataFrame, files: Files, model: str, group: str | None) -> pl.DataFrame:
    """`DOUBTS` as rows of the published table."""
    delivery = pl.col("record") // 2**ROW_BITS
    places = {
        name: delivery.replace_strict(
            {load: file[part] for load, file in files.items()}, default=None, return_dtype=pl.String
        )
        for part, name in enumerate(("source", "file"))
    }
    rows = doubts.with_columns(
        **places, row=pl.col("record") % 2**ROW_BITS, model=pl.lit(model), group=pl.lit(group, pl.String)
    )
    return conform("doubtful_records", rows.drop("record"))
