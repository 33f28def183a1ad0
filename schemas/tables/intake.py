"""The tables that account for every input row."""

import polars as pl

from prefect_reliability.schemas.tables.common import COUNT, TEXT, Columns

ROW_COUNTS = ("read", "loaded", "duplicate", "ignored", "quarantined")
"""The rows of a delivery that were read, and then the four counts that add up to them."""
TABLES: dict[str, Columns] = {
    "quarantine": {"source": TEXT, "file": TEXT, "row": COUNT, "reason": TEXT, "content": TEXT},
    "doubtful_records": {
        "model": TEXT,
        "group": TEXT,
        "source": TEXT,
        "file": TEXT,
        "row": COUNT,
        "unit_id": TEXT,
        "finding": TEXT,
        "measure": TEXT,
        "value": pl.Float64(),
        "expected": pl.Float64(),
    },
    "loads": {
        "source": TEXT,
        "file": TEXT,
        "sha256": TEXT,
        "status": TEXT,
        "reason": TEXT,
        **dict.fromkeys(ROW_COUNTS, COUNT),
    },
    "expectations": {
        "source": TEXT,
        "file": TEXT,
        "expectation": TEXT,
        "column": TEXT,
        "success": pl.Boolean(),
        "checked": COUNT,
        "unexpected": COUNT,
    },
}


def loads_by_source(loads: pl.DataFrame) -> pl.DataFrame:
    """For each source, its `files`, how many were `refused`, and the sums of `ROW_COUNTS`."""
    refused = (pl.col("status") == "refused").sum()
    return loads.group_by("source", maintain_order=True).agg(
        pl.len().alias("files"), refused.alias("refused"), pl.col(ROW_COUNTS).sum()
    )
