"""The tables of what is to come."""

import polars as pl

from prefect_reliability.schemas.tables.common import COUNT, NUMBER, TEXT, Columns


def amount_columns(prefix: str = "") -> tuple[tuple[str, str, str], tuple[str, str, str]]:
    """The names of an expected count and its bounds, and of the same for cost."""
    return (
        (f"{prefix}events", f"{prefix}lower", f"{prefix}upper"),
        (f"{prefix}cost", f"{prefix}cost_lower", f"{prefix}cost_upper"),
    )


def downtime_columns(prefix: str = "") -> tuple[str, str, str]:
    return f"{prefix}downtime_hours", f"{prefix}downtime_lower", f"{prefix}downtime_upper"


def _amounts(second: str) -> Columns:
    (events, cost), (more_events, more_cost) = amount_columns(), amount_columns(second)
    return dict.fromkeys((*events, *more_events, *cost, *more_cost, "level"), NUMBER)


_KEY: Columns = {"forecast": TEXT, "group": TEXT, "mode": TEXT}
_PERIOD: Columns = {"period_start": pl.Date(), "period_end": pl.Date()}
_SIZES: Columns = {"monthly_swing": NUMBER, "yearly_cost_drift": NUMBER, "yearly_cost_trend": NUMBER}
_WITH_WORK: Columns = {
    f"{prefix}{amount}_with_work": NUMBER for prefix in ("", "cumulative_") for amount in ("events", "cost")
}
_DOWNTIME: Columns = dict.fromkeys((*downtime_columns(), *downtime_columns("cumulative_")), NUMBER)
_SCORED_COST: Columns = dict.fromkeys((*amount_columns()[1], "actual_cost", "naive_cost"), NUMBER)
_LEFT_OUT: Columns = {"groups": COUNT, "groups_left_out": COUNT}

TABLES: dict[str, Columns] = {
    "forecast": {**_KEY, **_PERIOD, **_amounts("cumulative_"), **_SIZES, **_WITH_WORK, **_DOWNTIME},
    "forecast_total": {
        "forecast": TEXT,
        **_PERIOD,
        **_amounts("cumulative_"),
        **_LEFT_OUT,
        **_WITH_WORK,
        "at_recent_rate": NUMBER,
        **_DOWNTIME,
    },
    "risk": {
        "forecast": TEXT,
        "group": TEXT,
        "unit_id": TEXT,
        "expected_events": NUMBER,
        "failure_probability": NUMBER,
        "quantity": NUMBER,
    },
    "reserve": {**_KEY, **_amounts("unreported_"), **_SIZES, "cost_basis": TEXT},
    "reserve_total": {"forecast": TEXT, **_amounts("unreported_"), **_LEFT_OUT},
    "track_record": {
        "forecast": TEXT,
        "origin": pl.Date(),
        "period_end": pl.Date(),
        **dict.fromkeys((*amount_columns()[0], "actual", "naive"), NUMBER),
        "covered": pl.Boolean(),
        **_SCORED_COST,
        "cost_covered": pl.Boolean(),
        **dict.fromkeys(("level", "lean", "spread"), NUMBER),
    },
    "spares": {
        "spares": TEXT,
        "group": TEXT,
        "component": TEXT,
        "mode": TEXT,
        "lead_time_days": NUMBER,
        "service_level": NUMBER,
        "expected_demand": NUMBER,
        "stock": COUNT,
        "achieved_service_level": NUMBER,
        "planned_demand": NUMBER,
    },
    "cohorts": {
        "warning": TEXT,
        "group": TEXT,
        "mode": TEXT,
        "by": TEXT,
        "cohort": TEXT,
        "units": NUMBER,
        "events": NUMBER,
        "expected_events": NUMBER,
        "ratio": NUMBER,
        "evidence": NUMBER,
        "threshold": NUMBER,
        "alarm": pl.Boolean(),
    },
}

_ORIGIN: Columns = {"forecast": TEXT, "origin": pl.Date(), "group": TEXT}

BACKTEST_TABLES: dict[str, Columns] = {
    "backtest": {
        **_ORIGIN,
        **_PERIOD,
        **dict.fromkeys((*amount_columns()[0], "actual"), NUMBER),
        "covered": pl.Boolean(),
        **dict.fromkeys(("naive", "naive_lower", "naive_upper"), NUMBER),
        **dict.fromkeys((*amount_columns("cumulative_")[0], "cumulative_actual"), NUMBER),
        "cumulative_covered": pl.Boolean(),
        **_SCORED_COST,
    },
    "backtest_summary": {
        **_ORIGIN,
        "periods": COUNT,
        **dict.fromkeys((*amount_columns()[0], "actual"), NUMBER),
        "covered": pl.Boolean(),
        **dict.fromkeys(
            ("naive", "period_coverage", "mean_absolute_error", "naive_mean_absolute_error"), NUMBER
        ),
        **dict.fromkeys(
            ("interval_score", "naive_interval_score", "on_riskiest_tenth", "on_oldest_tenth"), NUMBER
        ),
        "on_most_failed_tenth": NUMBER,
        "tenth_of": TEXT,
        **_SCORED_COST,
        "reason": TEXT,
    },
}
"""Written by a backtest, not by a run."""
