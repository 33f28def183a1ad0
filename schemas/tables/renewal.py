"""The tables that only the life and SRP models fill."""

import polars as pl

from prefect_reliability.schemas.tables.common import KEY, NUMBER, TEXT, Columns

TABLES: dict[str, Columns] = {
    "distributions": {
        **KEY,
        "distribution": TEXT,
        "log_likelihood": NUMBER,
        "aic": NUMBER,
        "aic_weight": NUMBER,
        "chosen": pl.Boolean(),
    },
}
