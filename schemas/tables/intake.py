"""The tables that account for every input row."""

import polars as pl

from prefect_reliability.schemas.tables.common import COUNT, TEXT, Columns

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
        "read": COUNT,
        "loaded": COUNT,
        "duplicate": COUNT,
        "ignored": COUNT,
        "quarantined": COUNT,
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
