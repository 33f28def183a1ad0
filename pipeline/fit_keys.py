"""Digests that say when two fits would be the same, and when they mean the same."""

import hashlib
import inspect
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

from prefect_reliability import constants, estimators, forecasting, models, pipeline, planning, wording
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.registry import model_kind
from prefect_reliability.schemas import dates
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.forecasts import ForecastConfig
from prefect_reliability.schemas.config.model import CustomModel, ModelConfig
from prefect_reliability.schemas.model_input import GroupData


@cache
def numerical_versions() -> dict[str, str]:
    """The packages that a figure depends on."""
    return {name: version(name) for name in ("prefect-reliability", "numba", "numpy", "polars", "scipy")}


def settings_key(model: ModelConfig) -> str:
    """Equal for fits that answer the same question. Defaults are left out, so that a new key changes nothing.

    So is `adapt`, which changes how the question is answered: a fit is held, and its history goes on, either way.
    """
    return _digest(model.model_dump(mode="json", exclude_defaults=True, exclude={"adapt"}))


def method_key(model: ModelConfig, seed: int, delay: ReportingDelay | None) -> str:
    """Covers all that a model's groups share: settings, seed, reporting delay and code."""
    return _digest(
        model.model_dump(mode="json"),
        seed,
        delay and (delay.days.tolist(), delay.weights.tolist()),
        numerical_versions(),
        _our_code(estimators, models),
        _users_code(model.kind) if isinstance(model, CustomModel) else None,
    )


def forecast_key(model: ModelConfig, settings: ForecastConfig, seed: int) -> str:
    """Equal for forecasts that would be the same on the same data."""
    return _digest(method_key(model, seed, None), settings.model_dump(mode="json"), _our_code(forecasting))


def fit_key(data: GroupData, method: str) -> str:
    """Equal for fits of the same data by the same method, on whatever date."""
    # A user's kind may read the date, and the units in service on it. The built-in ones do not.
    own = isinstance(data.model, CustomModel)
    today = (str(data.as_of) if data.dated else None, data.running.hash_rows().sum()) if own else None
    return _digest(method, data.name, data.group, data.fingerprint(), today)


def steps_key(config: Config, model: str, groups: int) -> str:
    """Covers the settings and the code of what follows the fits of a model's groups."""
    settings = [
        {name: one.model_dump(mode="json") for name, one in table.items() if one.model == model}
        for table in (config.policies, config.forecasts)
    ]
    code = _our_code(forecasting, planning, pipeline)
    return _digest(settings, config.schedule.model_dump(mode="json"), groups, code)


def work_key(data: GroupData, fit: str, steps: str) -> str:
    """Equal where a group's plans and expectations would be the same. They read more of its data than a fit does."""
    frames = (data.running, data.renewals, data.retirements, data.entries, data.work, data.spells)
    rows = [
        hashlib.sha256(one.hash_rows().to_numpy().tobytes()).hexdigest() if one.width else None
        for one in frames
    ]
    return _digest(fit, steps, str(data.as_of), str(data.observed_to), rows)


@cache
def _our_code(*packages: ModuleType) -> str:
    """Installs from a repository share a version number, and a corrected estimator must still refit."""
    folders = [Path(inspect.getfile(package)).parent for package in packages]
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    files += [Path(inspect.getfile(module)) for module in (constants, dates, wording)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@cache
def _users_code(kind: str) -> str:
    """A user's kind has no version, so an edit to its module must change the key."""
    try:
        return hashlib.sha256(Path(inspect.getfile(type(model_kind(kind)))).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return kind


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]
