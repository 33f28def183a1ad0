"""A finding that a person should look at."""

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from prefect_reliability.schemas.tables import TABLES


class Alert(NamedTuple):
    """One row of `alerts`. All but `reason` is its key, which stays the same while the finding stands."""

    model: str
    alert: str
    subject: str | None
    """What tells it from others of its kind: a source, a cohort, a forecast. Never a count or a sentence."""
    reason: str
    group: str | None = None
    mode: str | None = None


def alert_table(alerts: Iterable[Alert]) -> pl.DataFrame:
    return pl.DataFrame([alert._asdict() for alert in alerts], schema=TABLES["alerts"])
