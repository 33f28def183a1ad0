"""Prefect tasks, one for each stage, and the types that a user's own model kind needs.

Names are imported when first used, so that a model kind can be written without importing Prefect.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "tasks.decide": ["forecast_events", "measure_kpis", "plan_maintenance"],
    "tasks.ingest": ["ingest_frame", "ingest_sources"],
    "models.kind": ["GroupData", "ModelFit", "ModelKind"],
    "tasks.publish": ["publish_results"],
    "tasks.refit": ["refit_models"],
    "pipeline.publish": ["RunResult"],
    "tasks.secrets": ["open_run"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"prefect_reliability.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
