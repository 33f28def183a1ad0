"""The tables that only the time-scale models fill."""

from prefect_reliability.schemas.tables.common import Columns

TABLES: dict[str, Columns] = {}
