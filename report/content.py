"""What the report is made from."""

from dataclasses import dataclass, field
from datetime import date

import polars as pl

from prefect_reliability.estimators.core.chart import Chart


@dataclass(frozen=True)
class FitStory:
    """What one fit has to show beyond its rows in the tables."""

    model: str
    group: str | None
    summary: str
    charts: tuple[Chart, ...]


@dataclass(frozen=True, kw_only=True)
class ReportContent:
    title: str
    run_id: str
    as_of: date
    tables: dict[str, pl.DataFrame]
    """Every published table of this run."""
    problems: tuple[str, ...] = ()
    """A line for each refused source, failed or held fit, and figure that a fault kept from being computed."""
    stories: tuple[FitStory, ...] = ()
    previous: dict[str, pl.DataFrame] = field(default_factory=dict)
    """The last publication's `fits`, `schedule`, `forecast`, `alerts` and `loads`; empty on a first run."""
    history: pl.DataFrame | None = None
    """Key metrics of this run and earlier ones, oldest first:
    run_id, as_of, model, group, mode, metric, at, estimate, lower, upper."""
