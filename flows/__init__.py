"""The Prefect flows. Each takes the path of a config."""

from prefect_reliability.flows.backtesting import backtest
from prefect_reliability.flows.pipeline import IncompleteRunError, ingest, publish, refit, refresh

__all__ = ["IncompleteRunError", "backtest", "ingest", "publish", "refit", "refresh"]
