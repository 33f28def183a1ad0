"""DuckDB: the load ledger, the quarantine, the fit history, and each model's input."""

from prefect_reliability.warehouse.database import Warehouse as Warehouse
