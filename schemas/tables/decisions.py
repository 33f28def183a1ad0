"""The tables of planned work."""

import polars as pl

from prefect_reliability.schemas.tables.common import NUMBER, TEXT, Columns

TABLES: dict[str, Columns] = {
    "policies": {
        "policy": TEXT,
        "group": TEXT,
        "kind": TEXT,
        "interval": NUMBER,
        "scale": TEXT,
        "cost_rate": NUMBER,
        "run_to_failure_cost_rate": NUMBER,
        "reason": TEXT,
    },
    "schedule": {
        "policy": TEXT,
        "unit_id": TEXT,
        "component": TEXT,
        "position": TEXT,
        "action": TEXT,
        "due_date": pl.Date(),
        "due_at": NUMBER,
        "scale": TEXT,
        "failure_probability": NUMBER,
        "expected_saving": NUMBER,
        "planned_cost": NUMBER,
        "reason": TEXT,
    },
}
