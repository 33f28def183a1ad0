"""Finds the adapter for a model's `kind`."""

from pkgutil import resolve_name

from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.tasks.models.kind import ModelKind

_BUILT_IN = {
    "competing_risks": "prefect_reliability.tasks.models.competing_risks:CompetingRisksKind",
    "growth": "prefect_reliability.tasks.models.growth:GrowthKind",
    "life": "prefect_reliability.tasks.models.life:LifeKind",
    "srp": "prefect_reliability.tasks.models.srp:SrpKind",
    "time_scale": "prefect_reliability.tasks.models.time_scale:TimeScaleKind",
}


def model_kind(kind: str) -> ModelKind:
    """The adapter for a built-in kind, or for a user's own, named as `package.module:Class`."""
    try:
        adapter = resolve_name(_BUILT_IN.get(kind, kind))
    except (ImportError, AttributeError, ValueError) as error:
        if kind in _BUILT_IN:
            raise
        raise ConfigError(
            f"The model kind {kind!r} cannot be imported ({error}). Install its module, or put it on PYTHONPATH."
        ) from error
    if not (isinstance(adapter, type) and issubclass(adapter, ModelKind)):
        raise ConfigError(
            f"The model kind {kind!r} must be a subclass of prefect_reliability.tasks.ModelKind."
        )
    return adapter()
