"""A dry run of the ingest and of each model's input, on a copy of the warehouse that is then thrown away."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from prefect_reliability.pipeline.ingest import Intake
from prefect_reliability.pipeline.inputs import read_model
from prefect_reliability.schemas.config import Config
from prefect_reliability.schemas.errors import ConfigError, InputError
from prefect_reliability.warehouse import Warehouse, ledger
from prefect_reliability.warehouse.columns import Columns
from prefect_reliability.warehouse.records import commonest_causes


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
    groups: tuple[tuple[str | None, int, int], ...] = ()
    """Each group's name, units under observation, and failures."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class CheckResult:
    files: list[FileCheck]
    other_columns: dict[str, list[str]]
    """Each source's own columns, which `where` and `group_by` can name."""
    skipped: list[str]
    """The sources whose URL only a flow can read."""
    models: list[ModelCheck]
    notices: tuple[str, ...]

    @property
    def exit_status(self) -> int:
        errors = [model.error for model in self.models if model.error]
        if any(isinstance(error, ConfigError) for error in errors):
            return 2
        return int(bool(errors) or any(file.load.status == "refused" for file in self.files))


def check_inputs(config: Config, as_of: date, progress: Callable[[str], None] | None = None) -> CheckResult:
    """What a run would make of the sources and models. The project's folder is left as it was."""
    sources = list(config.sources)
    skipped = [name for name, source in config.sources.items() if source.url_block]
    with tempfile.TemporaryDirectory(prefix="reliability-check-") as folder:
        warehouse = Warehouse(config.warehouse_path).copy_to(Path(folder) / "check.duckdb")
        intake = Intake(config, warehouse, progress)
        intake.sources(leave=skipped)
        notices = intake.result().notices
        with warehouse.connect() as db:
            counts = {row["load_id"]: row for row in ledger.loads_table(db, sources).iter_rows(named=True)}
            held, columns = ledger.quarantine_table(db, sources), Columns.read(db)
            loads = ledger.read_loads(db, sources)
        files = [
            FileCheck(
                load,
                load.load_id in intake.entered,
                {
                    name: counts[load.load_id][name]
                    for name in ("loaded", "duplicate", "ignored", "quarantined")
                },
                commonest_causes(held.filter(load_id=load.load_id)),
            )
            for load in loads
        ]
        waiting = [name for name in skipped if not any(load.source == name for load in loads)]
        models = [_check_model(warehouse, config, name, as_of, bool(waiting)) for name in config.models]
    own = {
        name: [label for key, label in columns.of([name]).items() if key.startswith("attr:")]
        for name in sources
    }
    return CheckResult(files, own, skipped, models, notices)


def _check_model(warehouse: Warehouse, config: Config, name: str, as_of: date, waiting: bool) -> ModelCheck:
    try:
        groups, alerts = read_model(config, name, as_of, warehouse)
    except (ConfigError, InputError) as error:
        return ModelCheck(name, notes=(f"Not checked. {error}",)) if waiting else ModelCheck(name, error)
    sizes = []
    notes = {reason: [data.group for data in groups] for reason in alerts["reason"]}
    for data in groups:
        units = data.units["quantity"].gather(data.windows["unit"].unique()).sum()
        sizes.append(
            (data.group, round(units), round(data.events.filter(action="failure")["quantity"].sum()))
        )
        for text in (*data.warnings, *data.notes):
            notes.setdefault(text, []).append(data.group)
    return ModelCheck(
        name,
        groups=tuple(sizes),
        notes=tuple(
            text
            if len(named) == len(groups)
            else f"{', '.join(map(str, named[:5]))}{', ...' * (len(named) > 5)}: {text}"
            for text, named in notes.items()
        ),
    )
