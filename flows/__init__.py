"""The Prefect flows. Each takes the path of a config."""

from prefect_reliability.flows.pipeline import IncompleteRunError, ingest, publish, refit, refresh

__all__ = ["IncompleteRunError", "ingest", "publish", "refit", "refresh"]
