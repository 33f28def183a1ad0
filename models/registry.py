"""Finds the adapter for a model's `kind`."""

from pkgutil import resolve_name

from prefect_reliability.models.kind import ModelKind
from prefect_reliability.schemas.errors import ConfigError

_BUILT_IN = {
    "competing_risks": "prefect_reliability.models.kinds.competing_risks:CompetingRisksKind",
    "growth": "prefect_reliability.models.kinds.growth:GrowthKind",
    "life": "prefect_reliability.models.kinds.life:LifeKind",
    "srp": "prefect_reliability.models.kinds.srp:SrpKind",
    "time_scale": "prefect_reliability.models.kinds.time_scale:TimeScaleKind",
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
