"""Tasks that bring rows into the warehouse. Bad input is refused or quarantined, and never retried."""


from prefect import task
from prefect.runtime import deployment

from prefect_reliability.tasks import events
from prefect_reliability.tasks.policy import PATIENT
from prefect_reliability.tasks.stages import pipeline
from prefect_reliability.tasks.stages.inbox import wait_until_still
from prefect_reliability.tasks.stages.ingest import IngestResult
from prefect_reliability.tasks.stages.run import Run


@task(name="ingest-sources", **PATIENT)
def ingest_sources(run: Run) -> IngestResult:
    """Load every new or changed file, and every query's new rows, of the sources in the config."""
    if deployment.id:
        wait_until_still(run.config)
    return _announced(run, pipeline.ingest_stage(run))


def _announced(run: Run, result: IngestResult) -> IngestResult:
    for source, reason in result.refused.items():
        events.emit(events.REFUSED, run.config, {"source": source, "reason": reason}, source=source)
    return result
