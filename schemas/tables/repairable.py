"""The tables that only the repairable-system models fill."""

import polars as pl

from prefect_reliability.schemas.tables.common import BOUNDS, COUNT, KEY, NUMBER, TEXT, Columns

TABLES: dict[str, Columns] = {
    "contrasts": {
        **KEY,
        "mode": TEXT,
        "other_mode": TEXT,
        "parameter": TEXT,
        "estimate": NUMBER,
        "std_error": NUMBER,
        **BOUNDS,
        "level": NUMBER,
        "method": TEXT,
    },
    "frailties": {
        **KEY,
        "unit_id": TEXT,
        "events": COUNT,
        "expected_events": NUMBER,
        "frailty": NUMBER,
        **BOUNDS,
    },
    "masked_events": {
        **KEY,
        "unit_id": TEXT,
        "date": pl.Date(),
        "age": NUMBER,
        "candidates": TEXT,
        "mode": TEXT,
        "probability": NUMBER,
    },
    "mode_members": {**KEY, "mode": TEXT, "code": TEXT, "events": COUNT},
}
