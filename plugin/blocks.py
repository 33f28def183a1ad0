"""Prefect blocks."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from prefect.blocks.core import Block
from pydantic import Field

# Prefect imports this module whenever it starts, so the heavy imports wait until they are needed.
if TYPE_CHECKING:
    import polars as pl

__all__ = ["ReliabilityWarehouse"]


class ReliabilityWarehouse(Block):
    """A prefect-reliability warehouse, for queries from your own flows.

    Example:
        ```python
        from prefect_reliability.blocks import ReliabilityWarehouse

        ReliabilityWarehouse.load("BLOCK_NAME").query("SELECT * FROM fit_history")
        ```
    """

    _block_type_name = "Reliability Warehouse"

    path: str = Field(
        description="The warehouse's file, as the machine that runs the flow sees it, or its URL."
    )

    def query(self, sql: str, parameters: Sequence[Any] | dict[str, Any] | None = None) -> "pl.DataFrame":
        """The rows of one SELECT, with `parameters` bound. It takes its turn with runs, and changes nothing."""
        from duckdb import StatementType

        from prefect_reliability.schemas.config.places import is_url
        from prefect_reliability.schemas.errors import WarehouseError
        from prefect_reliability.warehouse import Warehouse
        from prefect_reliability.warehouse.remote import copy_of
        from prefect_reliability.warehouse.sql import fetch

        with ExitStack() as stack:
            path = Path(self.path)
            if is_url(self.path):
                path = copy_of(
                    self.path, path, Path(stack.enter_context(TemporaryDirectory()), "copy.duckdb")
                ).path
            if not path.is_file():
                raise WarehouseError(f"There is no warehouse at {self.path}. The first run makes it.")
            connection = stack.enter_context(Warehouse(path).connect())
            if [one.type for one in connection.extract_statements(sql)] != [StatementType.SELECT]:
                raise WarehouseError("`query` takes one SELECT. Rows go in through the ingest tasks.")
            return fetch(connection, sql, parameters)
