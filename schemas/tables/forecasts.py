"""The tables of what is to come."""

import polars as pl

from prefect_reliability.schemas.tables.common import NUMBER, TEXT, Columns

_AMOUNTS = (
    *("events", "lower", "upper", "cumulative_events", "cumulative_lower", "cumulative_upper"),
    *(
        "cost",
        "cost_lower",
        "cost_upper",
        "cumulative_cost",
        "cumulative_cost_lower",
        "cumulative_cost_upper",
    ),
)

TABLES: dict[str, Columns] = {
    "forecast": {
        "forecast": TEXT,
        "group": TEXT,
        "mode": TEXT,
        "period_start": pl.Date(),
        "period_end": pl.Date(),
        **dict.fromkeys(_AMOUNTS, NUMBER),
    },
    "risk": {
        "forecast": TEXT,
        "group": TEXT,
        "unit_id": TEXT,
        "expected_events": NUMBER,
        "failure_probability": NUMBER,
    },
}
