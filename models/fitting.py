"""Fits groups, each on its own. Nothing here touches the warehouse or the disk, so it can run on any worker."""

import io
import json
import logging
import zipfile
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import polars as pl
from pydantic_core import from_json

from prefect_reliability.estimators.core.chart import Chart, Layer
from prefect_reliability.estimators.core.errors import EstimationError, NotIdentifiableError
from prefect_reliability.estimators.core.incomplete import ReportingDelay
from prefect_reliability.models.delay import reporting_delay
from prefect_reliability.models.fitted import FittedGroup, label
from prefect_reliability.models.influence import with_second_fit
from prefect_reliability.models.kind import ModelFit
from prefect_reliability.models.registry import model_kind
from prefect_reliability.progress import note
from prefect_reliability.schemas.errors import ReliabilityError
from prefect_reliability.schemas.model_input import GroupData
from prefect_reliability.schemas.tables import TABLES, conform

_FORMAT = 1
_SECOND_FIT = "without_outliers.zip"
_LOGGER = logging.getLogger("prefect_reliability.fitting")


@dataclass(frozen=True)
class Attempt:
    """How a fit ended: `content` for a fit or a reasoned refusal to give one, `error` for a failure."""

    content: bytes | None = None
    error: str | None = None


def fit_groups(groups: list[GroupData], seed: int, state_only: bool = False) -> list[FittedGroup]:
    """Fit one model's groups afresh, with no reuse and no held fit. A `state_only` fit serves forecasts alone."""
    delay = reporting_delay(groups)
    return [outcome(data, attempt(data, seed, delay, state_only=state_only), delay) for data in groups]


def attempt(
    data: GroupData,
    seed: int,
    delay: ReportingDelay | None,
    second_fit: bool = False,
    state_only: bool = False,
) -> Attempt:
    note(f"Fitting {label(data.name, data.group)}")
    if data.units.is_empty():
        return Attempt(_pack("No unit that this model covers was in service by the as-of date."))
    try:
        kind = model_kind(data.model.kind)
        fit = (kind._fit_state if state_only else kind.fit)(data, seed=seed, delay=delay)
        return Attempt(_pack(with_second_fit(fit, kind, data, seed, delay) if second_fit else fit))
    except NotIdentifiableError as error:
        return Attempt(_pack(str(error)))
    except (Exception, pl.exceptions.PanicException) as error:
        return Attempt(error=explain(error))


def explain(error: BaseException) -> str:
    """A fault as a published reason. One that nobody foresaw also leaves its traceback in the log."""
    if isinstance(error, EstimationError | ReliabilityError):
        return str(error)
    _LOGGER.warning("An unforeseen fault", exc_info=error)
    return f"{type(error).__name__}: {error}"


def outcome(
    data: GroupData, ended: Attempt, delay: ReportingDelay | None, reused: bool = False
) -> FittedGroup:
    """A fresh fit is read back from its stored form too, so that it cannot differ from a reused one."""
    if ended.content is None:
        return FittedGroup(data=data, fit=None, status="failed", reason=ended.error, delay=delay)
    fit = unpack(ended.content)
    if isinstance(fit, str):
        return FittedGroup(data=data, fit=None, status="skipped", reason=fit, reused=reused, delay=delay)
    warnings = " ".join(dict.fromkeys((*data.warnings, *fit.warnings)))
    return FittedGroup(
        data=data,
        fit=fit,
        status="warning" if warnings else "ok",
        reason=warnings or None,
        reused=reused,
        fitted_as_of=data.as_of,
        delay=delay,
    )


def _pack(fit: ModelFit | str) -> bytes:
    """A fit, or the reason for none, as a zip of JSON and Arrow."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        if isinstance(fit, str):
            document: dict[str, Any] = {"skipped": fit}
        else:
            document = {field.name: getattr(fit, field.name) for field in fields(fit)}
            document.update(tables=list(fit.tables), without_outliers=None)
            if fit.without_outliers:
                archive.writestr(_SECOND_FIT, _pack(fit.without_outliers))
            for name, frame in fit.tables.items():
                if "model" not in TABLES.get(name, ()) or name == "fits":
                    raise ValueError(f"A fit cannot add rows to a table called {name!r}.")
                conform(name, frame)
                table = io.BytesIO()
                frame.write_ipc_stream(table, compression="lz4", compat_level=pl.CompatLevel.oldest())
                archive.writestr(f"{name}.arrows", table.getvalue())
        text = json.dumps({"format": _FORMAT, **document}, default=_plain)
        archive.writestr("fit.json", text, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Chart | Layer):
        return vars(value)
    raise TypeError(f"A fit's state must be JSON, and a {type(value).__name__} is not.")


def unpack(content: bytes) -> ModelFit | str:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        document = from_json(archive.read("fit.json"))
        if "skipped" in document:
            return str(document["skipped"])
        document["tables"] = {
            name: pl.read_ipc_stream(archive.read(f"{name}.arrows")) for name in document["tables"]
        }
        if _SECOND_FIT in archive.namelist():
            document["without_outliers"] = unpack(archive.read(_SECOND_FIT))
    document["charts"] = [Chart.from_dict(chart) for chart in document["charts"]]
    stored = {field.name: document[field.name] for field in fields(ModelFit) if field.name in document}
    kept: dict[str, Any] = {
        name: tuple(one) if isinstance(one, list) else one for name, one in stored.items()
    }
    return ModelFit(**kept)
