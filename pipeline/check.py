"""A dry run of the ingest and of each model's input, on a copy of the warehouse that is then thrown away."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from prefect_reliability.pipeline.ingest import Intake
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.pipeline.overview import (
    GroupOverview,
    SourceOverview,
    group_overview,
    late_rows,
    source_overview,
)
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.config.places import is_url
from prefect_reliability.schemas.config.questions import OpenQuestion
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.schemas.tables.intake import ROW_COUNTS
from prefect_reliability.warehouse import Warehouse, ledger
from prefect_reliability.warehouse.records import commonest_causes
from prefect_reliability.warehouse.remote import copy_of


@dataclass(frozen=True)
class FileCheck:
    load: ledger.Load
    new: bool
    counts: dict[str, int]
    causes: pl.DataFrame
    """Why rows would be quarantined: how many `rows`, and the first such `row` with its `reason`."""


@dataclass(frozen=True)
class ModelCheck:
    name: str
    error: ConfigError | InputError | None = None
    groups: tuple[GroupOverview, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class CheckResult:
    files: list[FileCheck]
    sources: dict[str, SourceOverview]
    skipped: list[str]
    """The sources whose URL only a flow can read."""
    models: list[ModelCheck]
    notices: tuple[str, ...]
    questions: tuple[OpenQuestion, ...]

    @property
    def warnings(self) -> int:
        """How many things would not stop a run, but put its figures in doubt."""
        parts: list[SourceOverview | ModelCheck] = [*self.sources.values(), *self.models]
        return len(self.notices) + sum(len(part.warnings) for part in parts)

    @property
    def exit_status(self) -> int:
        errors = [model.error for model in self.models if model.error]
        if self.questions or any(isinstance(error, ConfigError) for error in errors):
            return 2
        return int(bool(errors) or any(file.load.status == "refused" for file in self.files))


def check_inputs(config: Config, as_of: date, progress: Callable[[str], None] | None = None) -> CheckResult:
    """What a run would make of the sources and models. The project's folder is left as it was."""
    sources = list(config.sources)
    skipped = [
        name
        for name, source in config.sources.items()
        if source.url_block or (config.storage_block and is_url(source.path))
    ]
    kept = "" if config.storage_block else config.warehouse
    with tempfile.TemporaryDirectory(prefix="reliability-check-") as folder:
        warehouse = copy_of(kept, config.warehouse_path, Path(folder) / "check.duckdb")
        intake = Intake(config, warehouse, progress)
        intake.sources(leave=skipped)
        notices = intake.result().notices
        with warehouse.connect() as db:
            counts = {row["load_id"]: row for row in ledger.loads_table(db, sources).iter_rows(named=True)}
            held = ledger.quarantine_table(db, sources)
            overviews = {name: source_overview(db, config, name) for name in sources}
            loads = ledger.read_loads(db, sources)
        files = [
            FileCheck(
                load,
                load.load_id in intake.entered,
                {name: counts[load.load_id][name] for name in ROW_COUNTS if name != "read"},
                commonest_causes(held.filter(load_id=load.load_id)),
            )
            for load in loads
        ]
        waiting = [name for name in skipped if not any(load.source == name for load in loads)]
        models = [_check_model(warehouse, config, name, as_of, bool(waiting)) for name in config.models]
    return CheckResult(files, overviews, skipped, models, notices, config.open_questions)


def _check_model(warehouse: Warehouse, config: Config, name: str, as_of: date, waiting: bool) -> ModelCheck:
    try:
        groups, alerts = read_model(config, name, as_of, warehouse)
    except (ConfigError, InputError) as error:
        return ModelCheck(name, warnings=(f"Not checked. {error}",)) if waiting else ModelCheck(name, error)
    overviews = tuple(map(group_overview, groups))
    warnings = [*alerts["reason"], *late_rows(groups[0])]
    if not any(overview.failures for overview in overviews):
        warnings.append("It has no failures, so it cannot be fitted.")
    own = {data.group: (*data.warnings, *one.warnings) for data, one in zip(groups, overviews, strict=True)}
    notes = _once_each({data.group: data.notes for data in groups})
    return ModelCheck(name, None, overviews, (*warnings, *_once_each(own)), notes)


def _once_each(messages: dict[str | None, tuple[str, ...]]) -> tuple[str, ...]:
    """Each message once, after the names of its groups unless it is about them all."""
    groups: dict[str, list[str | None]] = {}
    for group, texts in messages.items():
        for text in texts:
            groups.setdefault(text, []).append(group)
    return tuple(
        text
        if len(named) == len(messages)
        else f"{', '.join(map(str, named[:5]))}{', ...' * (len(named) > 5)}: {text}"
        for text, named in groups.items()
    )
