"""The tables that every model fills."""

import polars as pl

TEXT, NUMBER, COUNT = pl.String(), pl.Float64(), pl.Int64()
Columns = dict[str, pl.DataType]

KEY: Columns = {"model": TEXT, "group": TEXT}
BOUNDS: Columns = {"lower": NUMBER, "upper": NUMBER}

TABLES: dict[str, Columns] = {
    "fits": {
        **KEY,
        "kind": TEXT,
        "scale": TEXT,
        "status": TEXT,
        "reason": TEXT,
        "units": COUNT,
        "events": COUNT,
        "log_likelihood": NUMBER,
        "reused": pl.Boolean(),
        "fitted_as_of": pl.Date(),
        "age_days": COUNT,
        "unknown_usage_units": COUNT,
        "notes": TEXT,
        "form": TEXT,
    },
    "parameters": {
        **KEY,
        "mode": TEXT,
        "parameter": TEXT,
        "estimate": NUMBER,
        "std_error": NUMBER,
        **BOUNDS,
        "level": NUMBER,
        "method": TEXT,
    },
    "metrics": {
        **KEY,
        "mode": TEXT,
        "metric": TEXT,
        "at": NUMBER,
        "estimate": NUMBER,
        **BOUNDS,
        "extrapolated": pl.Boolean(),
    },
    "curves": {
        **KEY,
        "mode": TEXT,
        "curve": TEXT,
        "at": NUMBER,
        "estimate": NUMBER,
        "std_error": NUMBER,
        **BOUNDS,
    },
    "checks": {
        **KEY,
        "mode": TEXT,
        "check": TEXT,
        "statistic": NUMBER,
        "p_value": NUMBER,
        "passed": pl.Boolean(),
        "finding": TEXT,
    },
    "effects": {
        **KEY,
        "mode": TEXT,
        "effect": TEXT,
        "at": NUMBER,
        "label": TEXT,
        "estimate": NUMBER,
        **BOUNDS,
        "used": pl.Boolean(),
        "finding": TEXT,
    },
    "alerts": {**KEY, "mode": TEXT, "alert": TEXT, "reason": TEXT, "subject": TEXT},
}
