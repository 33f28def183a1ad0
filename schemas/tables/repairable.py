"""The tables that only the repairable-system models fill."""

from prefect_reliability.schemas.tables.common import Columns

TABLES: dict[str, Columns] = {}
