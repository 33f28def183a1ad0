"""Reads a model's input, for `run`, `check` and `backtest` alike."""

from datetime import date

import polars as pl

from prefect_reliability.monitoring.freshness import guard_stale
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.model import ModelConfig
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.warehouse import Warehouse


def read_model(
    config: Config, name: str, as_of: date, warehouse: Warehouse | None = None, share: float = 1.0
) -> tuple[list[GroupData], pl.DataFrame]:
    """A model's groups from the warehouse, guarded against stale sources, and rows for `alerts`.

    With a `share` below 1, they hold a fixed sample of the units.
    """

    def read(model: ModelConfig) -> list[GroupData]:
        patched = config.model_copy(update={"models": {**config.models, name: model}})
        return (warehouse or Warehouse(config.warehouse_path)).model_input(patched, name, as_of, share)

    return guard_stale(read(config.models[name]), read)
