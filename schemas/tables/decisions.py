"""The tables of planned work."""

import polars as pl

from prefect_reliability.schemas.tables.common import COUNT, NUMBER, TEXT, Columns


def _bounded(name: str) -> Columns:
    return dict.fromkeys((name, f"{name}_lower", f"{name}_upper"), NUMBER)


TABLES: dict[str, Columns] = {
    "policies": {
        "policy": TEXT,
        "group": TEXT,
        "kind": TEXT,
        "interval": NUMBER,
        "scale": TEXT,
        **_bounded("cost_rate"),
        "run_to_failure_cost_rate": NUMBER,
        **_bounded("saving"),
        "current_interval": NUMBER,
        "current_cost_rate": NUMBER,
        **_bounded("saving_on_current"),
        "cost_basis": TEXT,
        "reason": TEXT,
        "replacement_age": NUMBER,
        "replacement_cost_rate": NUMBER,
    },
    "cost_curves": {"policy": TEXT, "group": TEXT, "interval": NUMBER, "cost_rate": NUMBER},
    "schedule": {
        "policy": TEXT,
        "group": TEXT,
        "unit_id": TEXT,
        "component": TEXT,
        "position": TEXT,
        "action": TEXT,
        "status": TEXT,
        "due_date": pl.Date(),
        "ideal_date": pl.Date(),
        "due_at": NUMBER,
        "scale": TEXT,
        "age": NUMBER,
        "interval": NUMBER,
        "failure_probability": NUMBER,
        "risk_window": NUMBER,
        "expected_saving": NUMBER,
        "delay_cost_per_day": NUMBER,
        "planned_cost": NUMBER,
        "quantity": NUMBER,
        "parts": NUMBER,
        "depot": TEXT,
        "last_renewed": pl.Date(),
        "reason": TEXT,
    },
    "workload": {
        "depot": TEXT,
        "week_start": pl.Date(),
        "capacity": NUMBER,
        "booked": NUMBER,
        "jobs": COUNT,
        "method": TEXT,
        "gap": NUMBER,
    },
}
