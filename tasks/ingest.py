"""Tasks that bring rows into the warehouse. Bad input is refused or quarantined, and never retried."""

from typing import Any

from prefect import task
from prefect.runtime import deployment

from prefect_reliability.pipeline import stages
from prefect_reliability.pipeline.inbox import wait_until_still
from prefect_reliability.pipeline.ingest import IngestResult, ingest_delivery
from prefect_reliability.pipeline.run import Run
from prefect_reliability.progress import note
from prefect_reliability.schemas.config.load import require_source
from prefect_reliability.schemas.events import REFUSED
from prefect_reliability.sources import DatabaseUnavailableError, read_frame
from prefect_reliability.tasks import events
from prefect_reliability.tasks.retries import RETRYING, tries_left
from prefect_reliability.tasks.secrets import read_secret


@task(name="ingest-sources", **RETRYING)
def ingest_sources(run: Run) -> IngestResult:
    """Load each source's new and changed files, or its query's new rows.

    Args:
        run: From `open_run`.

    Returns:
        The counts of rows `read`, `loaded`, `duplicate`, `ignored`, `quarantined` and `released`. A refused source
        raises no error: `refused` holds its message, by the source's name.

    Example:
        >>> from prefect_reliability import tasks
        >>> with tasks.open_run("steel/reliability.toml") as run:
        ...     print(tasks.ingest_sources(run).refused)
        {}
    """
    if deployment.id:
        wait_until_still(run.config)
    result = stages.ingest_stage(run, read_secret)
    if result.retry and tries_left():
        raise DatabaseUnavailableError(" ".join(result.refused.values()))
    return _announced(run, result)


@task(name="ingest-frame", **RETRYING)
def ingest_frame(run: Run, source: str, frame: Any) -> IngestResult:
    """Load a frame as one delivery to a source, through the same mapping and validation as a file.

    Args:
        run: From `open_run`.
        source: The name of a source in the config.
        frame: A polars or pandas frame.

    Returns:
        The same counts as `ingest_sources`.

    Raises:
        ConfigError: There is no such source.
        InputError: The frame lacks a column that the source needs.

    Example:
        >>> from pathlib import Path
        >>> import polars as pl
        >>> from prefect_reliability import tasks
        >>> from prefect_reliability.schemas.config import parse_config
        >>> config = parse_config('sources.cars.kind = "units"', Path("cars.toml").resolve())
        >>> with tasks.open_run(config) as run:
        ...     print(tasks.ingest_frame(run, "cars", pl.DataFrame({"unit_id": ["A", "B"]})).loaded)
        2
    """
    settings = require_source(run.config, source)
    with run.stage("ingest", f"Loading a frame into {source}"):
        result = ingest_delivery(run.config, source, read_frame(frame, settings))
    run.notices.extend(result.notices)
    return _announced(run, result)


def _announced(run: Run, result: IngestResult) -> IngestResult:
    note(f"Read {result.read:,} new rows: {result.loaded:,} loaded, {result.quarantined:,} quarantined")
    for source, reason in result.refused.items():
        events.emit(REFUSED, run.config, {"source": source, "reason": reason}, source=source)
    return result
