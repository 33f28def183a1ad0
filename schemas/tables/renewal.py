"""The tables that only the life and SRP models fill."""

from prefect_reliability.schemas.tables.common import Columns

TABLES: dict[str, Columns] = {}
