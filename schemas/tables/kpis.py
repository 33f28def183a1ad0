"""The tables of what has happened."""

import polars as pl

from prefect_reliability.schemas.tables.common import BOUNDS, COUNT, NUMBER, TEXT, Columns

_KEY: Columns = {"kpis": TEXT, "group": TEXT}
_AMOUNTS = ("events", "cost", "downtime_hours")


def _numbers(*names: str) -> Columns:
    return dict.fromkeys(names, NUMBER)


TABLES: dict[str, Columns] = {
    "kpis": {
        **_KEY,
        "mode": TEXT,
        "period_start": pl.Date(),
        "period_end": pl.Date(),
        "kpi": TEXT,
        "estimate": NUMBER,
        **BOUNDS,
        **_numbers("level", "planned", "unreported"),
        "complete": pl.Boolean(),
        "reason": TEXT,
    },
    "warranty_rates": {
        **_KEY,
        "mode": TEXT,
        "cohort": pl.Date(),
        "months_in_service": COUNT,
        **_numbers("units", "claims"),
        **_numbers(
            *(
                name + end
                for name in ("claims_per_thousand", "cost_per_unit")
                for end in ("", "_lower", "_upper")
            )
        ),
        **_numbers("reported_share", "level"),
        "reason": TEXT,
    },
    "pareto": {
        **_KEY,
        "by": TEXT,
        "value": TEXT,
        **_numbers(*_AMOUNTS),
        **_numbers(*(f"{way}{of}share" for of in ("", "cost_", "downtime_") for way in ("", "cumulative_"))),
        **_numbers(*(f"recent_{name}" for name in _AMOUNTS)),
    },
    "worst_units": {
        **_KEY,
        "unit_id": TEXT,
        **_numbers("events", "expected_events", "cost", "downtime_hours", "availability"),
        **dict.fromkeys(("events_rank", "cost_rank", "downtime_rank"), COUNT),
        "last_failure": pl.Date(),
    },
}
