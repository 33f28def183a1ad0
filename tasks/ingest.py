"""Tasks that bring rows into the warehouse. Bad input is refused or quarantined, and never retried."""

from typing import Any

from prefect import task
from prefect.runtime import deployment

from prefect_reliability.pipeline import stages
from prefect_reliability.pipeline.inbox import wait_until_still
from prefect_reliability.pipeline.ingest import IngestResult, ingest_delivery
from prefect_reliability.pipeline.run import Run
from prefect_reliability.progress import note
from prefect_reliability.schemas.config.load import suggest
from prefect_reliability.schemas.errors import ConfigError
from prefect_reliability.schemas.events import REFUSED
from prefect_reliability.sources import DatabaseUnavailableError, read_frame
from prefect_reliability.tasks import events
from prefect_reliability.tasks.retries import RETRYING, tries_left
from prefect_reliability.tasks.secrets import read_secret


@task(name="ingest-sources", **RETRYING)
def ingest_sources(run: Run) -> IngestResult:
    """Load each source's new and changed files, or its query's new rows. A refusal is in the result, not raised."""
    if deployment.id:
        wait_until_still(run.config)
    result = stages.ingest_stage(run, read_secret)
    if result.retry and tries_left():
        raise DatabaseUnavailableError(" ".join(result.refused.values()))
    return _announced(run, result)


@task(name="ingest-frame", **RETRYING)
def ingest_frame(run: Run, source: str, frame: Any) -> IngestResult:
    """Load a polars or pandas frame as one delivery to `source`, through the same mapping and gate as a file.

    Raises `InputError` where the frame lacks a column that the source needs.
    """
    sources = run.config.sources
    if source not in sources:
        raise ConfigError(f"There is no source {source!r}. {suggest(source, sources)}")
    with run.stage("ingest", f"Loading a frame into {source}"):
        result = ingest_delivery(run.config, source, read_frame(frame, sources[source]))
    run.notices.extend(result.notices)
    return _announced(run, result)


def _announced(run: Run, result: IngestResult) -> IngestResult:
    note(f"Read {result.read:,} new rows: {result.loaded:,} loaded, {result.quarantined:,} quarantined")
    for source, reason in result.refused.items():
        events.emit(REFUSED, run.config, {"source": source, "reason": reason}, source=source)
    return result
